"""The ways of long data give what the ways of short data give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import survaft as sa
from survaft.data import implicit
from survaft.estimators import rank
from survaft.losses.ordering import ordered
from survaft.losses.rank_weights import BlurredDual, RankDual, rank_subgradient
from survaft.losses.risk_sets import RiskSets
from survaft.losses.smoothed_ranks import GridSums, PairSums
from survaft.solvers import many_rows
from survaft.solvers.near_pairs import pairs_within

import twins
from common import make_problem

pytestmark = pytest.mark.filterwarnings(
    "ignore::survaft.InferenceWarning", "ignore:The times are rounded"
)
KINDS = ["smooth", "tied", "binary", "duplicates", "everything"]


def row_options(n):
    rng = np.random.default_rng(1)
    return {"weights": rng.uniform(0.5, 3, n), "strata": rng.integers(3, size=n)}


def as_if_short(monkeypatch):
    monkeypatch.setattr(rank, "has_many_pairs", lambda sample, plain: False)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rich", [False, True])
def test_plain_fits_stay_exact(kind, rich, monkeypatch):
    data, options = make_problem(kind, 15_000, 4), row_options(15_000) if rich else {}
    model = sa.RankAFT(*data, **options)
    assert many_rows.has_many_pairs(model.data.sample, plain=True)
    found = model.fit("none")
    as_if_short(monkeypatch)
    expected = sa.RankAFT(*data, **options).fit("none")
    assert found.converged and found.gap <= 1e-8
    assert_allclose(found.objective, expected.objective, rtol=1e-11)
    assert_allclose(found.params, expected.params, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty", ["lasso", "ridge", sa.SparseGroupLasso(np.arange(8) // 2, 0.5)])
def test_the_certified_gap_is_true(kind, penalty, monkeypatch):
    data, options = make_problem(kind, 5000, 8), row_options(5000)
    found = sa.RankAFT(*data, **options).fit_path(penalty, n_alphas=5, alpha_min_ratio=0.02)
    as_if_short(monkeypatch)
    best = sa.RankAFT(*data, **options).fit_path(penalty, found.alphas, tol=1e-9).objective
    assert found.gap.max() <= 1e-6
    assert np.all(found.objective >= best * (1 - 1e-8))
    assert np.all(found.objective * (1 - found.gap) <= best * (1 + 1e-10))


def test_a_long_lasso_equals_highs(monkeypatch):
    monkeypatch.setattr(many_rows, "_FOR_PATHS", 0)
    monkeypatch.setattr(many_rows, "_FOR_A_COLUMN", 1)
    data = make_problem(n=150)
    fit = sa.RankAFT(*data).fit_regularized(0.02, standardize=False)
    assert_allclose(fit.objective, twins.gehan_lasso_highs(*data, 0.02)[0], rtol=1e-6)


@pytest.mark.parametrize("kind", ["smooth", "binary"])
def test_log_rank_paths_agree(kind, monkeypatch):
    data = make_problem(kind, 2500, 5)
    model = sa.RankAFT(*data, rank_weights="logrank")
    found = model.fit_path(n_alphas=4)
    assert found.converged.all()
    monkeypatch.setattr(rank, "ScoreProblem", rank.ReweightedGehan)
    expected = model.fit_path("lasso", found.alphas)
    assert (abs(found.params - expected.params) / model.fit().bse).to_numpy().max() < 0.1


def test_a_wide_log_rank_fit_is_nearly_a_fixed_point():
    time, event, exog = make_problem(n=100, p=200)
    path = sa.RankAFT(time, event, exog, rank_weights="logrank").fit_path(
        n_alphas=8, alpha_min_ratio=0.3, standardize=False
    )
    fit = path.at(path.alphas[-1])
    resid = fit.resid.to_numpy()
    assert path.converged.all() and path.n_selected[-1] > 10
    psi = 1 / (resid >= resid[:, None] - 1e-4).mean(axis=1)
    value = twins.gehan_loss(resid, event, event_weights=psi) + fit.alpha * abs(fit.params).sum()
    optimum, _ = twins.gehan_lasso_highs(time, event, exog, fit.alpha, event_weights=psi)
    assert optimum <= value < 1.001 * optimum


@pytest.mark.parametrize("kind", ["smooth", "binary", "tied"])
@pytest.mark.parametrize("weighted", [False, True])
def test_binned_errors_equal_the_rows_own(kind, weighted, monkeypatch):
    data = make_problem(kind, 100_000, 3)
    weights = row_options(100_000)["weights"] if weighted else None
    model = sa.RankAFT(*data, weights=weights)
    assert model.data.sample.pilot_whitening is not None
    found = model.fit()
    monkeypatch.setattr(implicit, "_MANY_ROWS", np.inf)
    expected = sa.RankAFT(*data, weights=weights).fit()
    assert_allclose(found.params, expected.params, atol=1e-6)
    assert_allclose(found.bse, expected.bse, rtol=2e-3)


@pytest.mark.parametrize("stratified", [False, True])
def test_the_order_of_values_that_differ_in_their_last_bits(stratified):
    rng = np.random.default_rng(0)
    for crowd in (1, 3, 200):
        values = rng.normal(size=6000 // crowd).repeat(crowd) * (
            1 + 1e-15 * rng.integers(9, size=6000)
        )
        strata = rng.integers(1 + 299 * stratified, size=6000)
        order, found = ordered(values, strata if stratified else None)
        assert np.array_equal(found, values[np.lexsort((values, strata))])
        assert np.array_equal(found, values[order]) and len(set(order)) == 6000


@pytest.mark.parametrize("rho", [None, 0.0, 0.5, 1.0])
def test_the_quick_dual_equals_that_of_the_risk_sets(rho):
    sample = sa.RankAFT(*make_problem("tied", 300), **row_options(300)).data.sample
    expected = rank_subgradient(RiskSets(sample, sample.log_time), rho)
    assert_allclose(RankDual(sample, rho)(sample.log_time), expected, atol=1e-15)


def test_the_blurred_dual_is_a_plane_just_below_the_loss():
    time, event, exog = make_problem(n=300)
    options, rng = row_options(300), np.random.default_rng(0)
    sample = sa.RankAFT(time, event, exog, **options).data.sample
    resid = sample.log_time - sample.log_time.mean()
    dual, loss = (
        BlurredDual(sample, resid.std(), 300)(resid),
        twins.gehan_loss(resid, event, **options),
    )
    assert (1 - 1e-3) * loss < dual @ resid < loss
    for other in resid + 0.01 * rng.normal(size=(20, 300)):
        assert dual @ other <= twins.gehan_loss(other, event, **options)


def test_near_pairs_are_all_found():
    rng = np.random.default_rng(0)
    strata, resid = np.arange(200) // 50, np.sort(rng.normal(size=(4, 50))).ravel()
    near = np.triu((resid - resid[:, None] < 0.1) & (strata == strata[:, None]), 1)
    assert sorted(pairs_within(resid, strata, 0.1, 10**6).T.tolist()) == np.argwhere(near).tolist()
    assert pairs_within(resid, strata, 0.1, near.sum() - 1) is None


@pytest.mark.parametrize("spread", [0.3, 10, 1e5])
def test_the_grid_equals_the_sums_over_pairs(spread):
    time, event, exog = make_problem("tied", 400, 3)
    weights, rank_of = row_options(400)["weights"] / 700, np.unique(time, return_inverse=True)[1]
    score = spread * exog[:, 0].round(1) + exog[:, 1]
    grid, pairs = (
        kind(rank_of, weights, weights * event, lambda: None) for kind in (GridSums, PairSums)
    )
    for found, expected in [
        *zip(grid.evaluate(score), pairs.evaluate(score), strict=True),
        (grid.hessian(score, exog), pairs.hessian(score, exog)),
        (grid.influence(score, exog), pairs.influence(score, exog)),
    ]:
        assert_allclose(found, expected, atol=2e-4 * np.abs(expected).max())


def days(n, p, seed):
    rng = np.random.default_rng(seed)
    time, limit = 1100 * rng.exponential(size=n), rng.uniform(0, 4000, n)
    return np.ceil(np.minimum(time, limit)), time <= limit, rng.normal(size=(n, p))


@pytest.mark.parametrize("seed", range(3))
def test_a_path_on_whole_days_starts_empty(seed):
    path = sa.RankAFT(*days(2000, 5, seed)).fit_path(n_alphas=2)
    assert path.n_selected[0] == 0 < path.n_selected[1] and path.gap.max() <= 1e-6


def test_a_log_rank_path_settles_on_the_jumps_of_a_coarse_score():
    rng = np.random.default_rng(0)
    exog = 1.0 * (rng.random((3000, 4)) < 0.4)
    time = np.ceil(4 * np.exp(exog @ [0.3, -0.2, 0.1, 0]) * rng.exponential(size=3000))
    model = sa.RankAFT(np.minimum(time, 12), time <= 12, exog, rank_weights="logrank")
    assert model.fit_path(alpha_min_ratio=0.01).converged.all()


def test_a_huge_ridge_is_refused_before_it_starts(monkeypatch):
    exog = sparse.random(20_000, 2000, density=0.002, random_state=np.random.default_rng(0))
    model = sa.RankAFT(*days(20_000, 1, 0)[:2], exog)
    monkeypatch.setattr(sa.limits, "memory_gb", 0.1)
    with pytest.raises(ValueError, match="2,000 columns at once"):
        model.fit_regularized(1, "ridge")
    assert (
        sa.RankAFT(*days(20_000, 1, 0)[:2], exog, rank_weights="logrank")
        .fit_path(n_alphas=2, alpha_min_ratio=0.8)
        .converged.all()
    )


@pytest.mark.filterwarnings("ignore::survaft.UnboundedEstimateWarning")
@pytest.mark.parametrize("seed", [1, 4, 7])
def test_partial_rank_does_not_follow_its_grid_along_flat_directions(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    exog = np.c_[rng.normal(size=(1200, 2)), np.eye(1200, 12)]
    time = np.exp(exog[:, 0] + 0.5 * exog[:, 1] + rng.normal(size=1200))
    model = sa.PartialRank(time, rng.random(1200) < 0.5, exog)
    fit = model.fit("none")
    assert fit.converged
    assert fit.n_iter < 15
    monkeypatch.setattr("survaft.losses.smoothed_ranks._MANY_ROWS", np.inf)
    assert fit.params["x2"] == pytest.approx(model.fit("none").params["x2"], abs=1e-4)
