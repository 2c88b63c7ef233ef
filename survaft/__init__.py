"""Semiparametric accelerated failure time regression, plain and penalized."""

from survaft import datasets, losses, metrics
from survaft._limits import limits
from survaft._version import __version__ as __version__
from survaft.exceptions import (
    ConvergenceWarning,
    ExtrapolationWarning,
    InferenceWarning,
    MisfitWarning,
    ModelWarning,
    SurvaftWarning,
    UnboundedEstimateWarning,
)
from survaft.models.buckley_james import BuckleyJames, buckley_james
from survaft.models.flexible import FlexibleAFT, flexible_aft
from survaft.models.nested import nested_cv
from survaft.models.partial_rank import PartialRank, partial_rank
from survaft.models.rank import RankAFT, rank_aft
from survaft.models.screening import screen
from survaft.models.stability import stability_selection
from survaft.models.stute import StuteAFT, stute
from survaft.penalties.adaptive import AdaptiveElasticNet, AdaptiveLasso, WeightedElasticNet
from survaft.penalties.concave import MCP, SCAD
from survaft.penalties.grouped import GroupLasso, SparseGroupLasso
from survaft.penalties.overlapping import OverlappingGroupLasso
from survaft.penalties.separable import ElasticNet, Lasso, Ridge
from survaft.results.pooled import pool
from survaft.results.reports.anova import anova
from survaft.saving.files import load

__all__ = [
    "MCP",
    "SCAD",
    "AdaptiveElasticNet",
    "AdaptiveLasso",
    "BuckleyJames",
    "ConvergenceWarning",
    "ElasticNet",
    "ExtrapolationWarning",
    "FlexibleAFT",
    "GroupLasso",
    "InferenceWarning",
    "Lasso",
    "MisfitWarning",
    "ModelWarning",
    "OverlappingGroupLasso",
    "PartialRank",
    "RankAFT",
    "Ridge",
    "SparseGroupLasso",
    "StuteAFT",
    "SurvaftWarning",
    "UnboundedEstimateWarning",
    "WeightedElasticNet",
    "anova",
    "buckley_james",
    "datasets",
    "flexible_aft",
    "limits",
    "load",
    "losses",
    "metrics",
    "nested_cv",
    "partial_rank",
    "pool",
    "rank_aft",
    "screen",
    "stability_selection",
    "stute",
]
