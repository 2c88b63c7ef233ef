from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import survaft as sa
from survaft.models import rank

import twins
from common import make_problem

pytestmark = pytest.mark.filterwarnings("ignore:The times are rounded")

KINDS = ["smooth", "tied", "duplicates", "binary", "everything", "wide"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_exact_path_equals_highs(kind, seed):
    time, event, exog = make_problem(kind, n=48, seed=seed)
    rng = np.random.default_rng(seed)
    n, p = exog.shape
    l1 = np.r_[0, rng.uniform(0.5, 2, p - 1)] if seed % 2 else np.ones(p)
    options = {"weights": rng.integers(1, 4, n), "strata": np.arange(n) % 2} if seed > 1 else {}
    if kind == "binary":
        exog[:, -1] = exog[:, -2]
    model = sa.RankAFT(time, event, exog, **options)
    path = model.fit_exact_path(sa.Lasso(weights=l1), alpha_min_ratio=0, standardize=False)
    assert path.alphas[-1] == 0
    assert (np.diff(path.alphas) < 0).all()
    assert (np.diff(path.l1_norms) > 0).all()
    for alpha in path.alphas[0] * np.r_[1.01, 0, rng.random(3) ** 2]:
        fit = path.at(alpha)
        reached = twins.gehan_loss(fit.resid.to_numpy(), event, **options)
        reached += alpha * l1 @ abs(fit.params)
        optimum = twins.gehan_lasso_highs(time, event, exog, alpha * l1, **options)[0]
        assert_allclose([reached, fit.objective], optimum, rtol=1e-8, atol=1e-10)


def test_reading_by_norm_solves_the_constrained_problem():
    time, event, exog = make_problem("tied")
    path = sa.RankAFT(time, event, exog).fit_exact_path(standardize=False)
    b = twins.cp.Variable(6)
    loss = twins.gehan_expression(np.log(time) - exog @ b, event)
    for norm in np.array([0, 0.13, 0.5, 0.91, 2]) * path.l1_norms[-1]:
        fit = path.at_norm(norm)
        assert abs(fit.params).sum() <= norm + 1e-12
        optimum = twins.clarabel(loss, [twins.cp.norm1(b) <= norm])
        assert_allclose(twins.gehan_loss(fit.resid.to_numpy(), event), optimum, rtol=1e-7)


@pytest.mark.parametrize("penalty", ["lasso", "adaptive_lasso"])
def test_many_columns_agree_with_the_default_solver(penalty):
    model = sa.RankAFT(*make_problem(n=40, p=400))
    exact, grid = model.fit_exact_path(penalty), model.fit_path(penalty, tol=1e-9)
    assert_allclose(exact.alphas[[0, -1]], grid.alphas[[0, -1]], rtol=1e-6)
    assert_allclose([exact.at(a).objective for a in grid.alphas], grid.objective, rtol=1e-8)
    assert "entering" in str(exact.summary())


def test_knots_are_judged_at_the_default_gap(monkeypatch):
    solve = rank.exact_path

    def blurred(*args):
        knots = solve(*args)
        return replace(knots, bounds=knots.bounds * (1 - 1e-7))

    monkeypatch.setattr(rank, "exact_path", blurred)
    path = sa.RankAFT(*make_problem()).fit_exact_path()
    assert path.gap.max() > 1e-8
    assert path.converged.all()


def test_a_long_table_is_sparse_and_the_same(monkeypatch):
    path = sa.RankAFT(*make_problem()).fit_exact_path()
    dense = path.params
    monkeypatch.setattr("survaft.results.exact_path._DENSE_CELLS", 0)
    assert path.params.sparse.to_dense().equals(dense)


def test_limits_point_to_the_grid():
    model = sa.RankAFT(*make_problem())
    with pytest.warns(sa.ConvergenceWarning, match="after 10 knots.*fit_path"):
        path = model.fit_exact_path(max_knots=10)
    assert not path.complete
    with pytest.raises(ValueError, match="stops at alpha"):
        path.at(1e-4)
    with pytest.raises(ValueError, match="fit_path"):
        model.fit_exact_path("scad")
    with pytest.raises(ValueError, match="needs rank_weights='gehan'"):
        sa.RankAFT(*make_problem(), rank_weights="logrank").fit_exact_path()


@pytest.mark.parametrize("name", twins.PENALTIES)
@pytest.mark.parametrize("kind", ["tied", "wide"])
def test_admm_agrees_with_the_default_solver(name, kind):
    time, event, exog = make_problem(kind)
    options = {"weights": np.linspace(1, 2, len(time)), "strata": np.arange(len(time)) % 2}
    model = sa.RankAFT(time, event, exog, **(options if kind == "tied" else {}))
    penalty = twins.penalty_cases(exog.shape[1])[name][0]
    newton = model.fit_path(penalty, n_alphas=4, alpha_min_ratio=0.2, tol=1e-9)
    admm = model.fit_path(penalty, n_alphas=4, alpha_min_ratio=0.2, solver="admm", tol=1e-6)
    assert_allclose(admm.alphas, newton.alphas)
    assert_allclose(admm.objective, newton.objective, rtol=1e-4)
    assert (1 - newton.objective / admm.objective <= admm.gap + 1e-8).all()


def test_admm_refuses_pairs_that_do_not_fit(monkeypatch):
    monkeypatch.setattr(sa.limits, "memory_gb", 4)
    model = sa.RankAFT(*make_problem(n=30_000, p=3))
    with pytest.raises(ValueError, match=r"pairs.*limit is 4 GB.*default solver"):
        model.fit_regularized(0.1, solver="admm")
