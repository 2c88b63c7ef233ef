"""Semiparametric accelerated failure time regression, plain and penalized."""

from survaft import datasets
from survaft._limits import limits
from survaft.exceptions import (
    ConvergenceWarning,
    InferenceWarning,
    SurvaftWarning,
    UnboundedEstimateWarning,
)
from survaft.models.rank import RankAFT, rank_aft
from survaft.penalties.adaptive import AdaptiveLasso
from survaft.penalties.concave import MCP, SCAD
from survaft.penalties.grouped import GroupLasso, SparseGroupLasso
from survaft.penalties.separable import ElasticNet, Lasso, Ridge

__version__ = "0.1.0"

__all__ = [
    "MCP",
    "SCAD",
    "AdaptiveLasso",
    "ConvergenceWarning",
    "ElasticNet",
    "GroupLasso",
    "InferenceWarning",
    "Lasso",
    "RankAFT",
    "Ridge",
    "SparseGroupLasso",
    "SurvaftWarning",
    "UnboundedEstimateWarning",
    "datasets",
    "limits",
    "rank_aft",
]
