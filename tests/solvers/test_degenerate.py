import numpy as np
import pytest
from numpy.testing import assert_allclose

import survaft as sa
from survaft.solvers import newton

import twins
from common import make_problem
from degenerate import fit_beside_highs, trial


@pytest.fixture
def only_the_fallback(monkeypatch):
    class Idle(newton.Lagrangian):
        def run(self, step, tol, floor, max_steps, lead):
            super().run(step, tol, floor, 0)

    monkeypatch.setattr(newton, "Lagrangian", Idle)


@pytest.mark.filterwarnings("ignore::survaft.UnboundedEstimateWarning")
def test_one_closing_date_needs_no_fallback(monkeypatch):
    monkeypatch.setattr(newton, "cutting_planes", None)
    fit = sa.RankAFT(*trial(1, 500, 0.7)).fit("none")
    assert_allclose([fit.params.item(), fit.objective], [1.779, 0.018709], rtol=3e-4)
    for seed in range(2, 60):
        assert sa.RankAFT(*trial(seed, 500, 0.7)).fit("none").gap < 1e-8


@pytest.mark.parametrize("seeds", [range(60), range(60, 120), [543]])
def test_random_degenerate_problems_equal_highs(seeds):
    for seed in seeds:
        fit, excess = fit_beside_highs(seed)
        assert fit.converged and abs(excess) < (1e-6 if seed % 2 else 1e-8), seed


def test_the_fallback_alone_equals_highs(only_the_fallback):
    for seed in range(12):
        fit, excess = fit_beside_highs(seed)
        assert fit.converged and abs(excess) < 1e-6, seed


@pytest.mark.parametrize("name", ["elastic net", "sparse group"])
def test_the_fallback_takes_every_convex_penalty(name, request):
    model, penalty = sa.RankAFT(*make_problem("duplicates")), twins.penalty_cases(6)[name][0]
    usual = model.fit_regularized(0.01, penalty)
    request.getfixturevalue("only_the_fallback")
    fit = model.fit_regularized(0.01, penalty)
    assert_allclose(fit.objective, usual.objective, rtol=2e-6)
    assert np.array_equal(fit.params == 0, usual.params == 0)
