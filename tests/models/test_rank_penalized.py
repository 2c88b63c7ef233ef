import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import survaft as sa

import twins
from common import make_problem

pytestmark = pytest.mark.filterwarnings("ignore:The times are rounded")

KINDS = ["smooth", "tied", "duplicates", "binary", "everything", "wide"]


@pytest.mark.parametrize("name", twins.PENALTIES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("standardize", [True, False])
def test_path_equals_clarabel(name, kind, standardize):
    time, event, exog = make_problem(kind, n=30, seed=KINDS.index(kind))
    penalty, spelt = twins.penalty_cases(exog.shape[1])[name]
    model = sa.RankAFT(time, event, exog)
    path = model.fit_path(penalty, n_alphas=3, standardize=standardize)
    scale = exog.std(axis=0, ddof=1) if standardize else 1
    b = cp.Variable(exog.shape[1])
    loss = twins.gehan_expression(np.log(time) - exog / scale @ b, event)
    for k, alpha in enumerate(path.alphas):
        objective = loss + alpha * twins.penalty_expression(b, **spelt)
        optimum = twins.clarabel(objective)
        b.value = path.params.iloc[k].to_numpy() * scale
        assert_allclose(path.objective[k], objective.value, rtol=1e-10)
        # The gap is a certificate: it covers the true excess.
        assert -1e-8 <= objective.value / optimum - 1 <= path.gap[k] + 1e-8
        assert path.gap[k] <= 1e-6


@pytest.mark.parametrize("name", ["lasso", "weighted lasso", "group", "sparse group"])
@pytest.mark.parametrize("kind", KINDS)
def test_grid_starts_where_the_first_column_enters(name, kind):
    time, event, exog = make_problem(kind, n=30, seed=1)
    penalty, spelt = twins.penalty_cases(exog.shape[1])[name]
    path = sa.RankAFT(time, event, exog).fit_path(penalty, n_alphas=2)
    assert set(path.at(path.alphas[0]).selected) <= set(penalty.unpenalized)
    b = cp.Variable(exog.shape[1])
    loss = twins.gehan_expression(np.log(time) - exog / exog.std(axis=0, ddof=1) @ b, event)
    norm = path.alphas[0] * twins.penalty_expression(b, **spelt)
    assert_allclose(twins.clarabel(loss + norm), path.objective[0], rtol=1e-8)
    assert twins.clarabel(loss + 0.999 * norm) < path.objective[0] * (1 - 1e-8)


def test_nki70_reaches_the_certified_optima():
    optima = Path(__file__).parents[2] / "benchmarks" / "gehan_optima.json"
    expected = json.loads(optima.read_text())["nki70"]
    genes = sa.datasets.load_nki70().select_dtypes("number")
    path = sa.rank_aft("Surv(time, event) ~ .", genes).fit_path(alphas=expected["alphas"])
    assert_allclose(path.objective, expected["objective"], rtol=1e-6)


def test_lasso_lands_on_the_vertex_that_highs_finds():
    time, event, exog = make_problem("wide")
    fit = sa.RankAFT(time, event, exog).fit_regularized(0.05, standardize=False, tol=1e-9)
    coef = twins.gehan_lasso_highs(time, event, exog, 0.05)[1]
    assert_allclose(fit.params, coef, atol=1e-8)
    assert np.array_equal(fit.params != 0, np.abs(coef) > 1e-12)


def test_elastic_net_with_many_more_active_columns_than_rows():
    time, event, exog = make_problem(n=15, p=300)
    fit = sa.RankAFT(time, event, exog).fit_regularized(1, L1_wt=0.002, standardize=False)
    b = cp.Variable(300)
    loss = twins.gehan_expression(np.log(time) - exog @ b, event)
    optimum = twins.clarabel(loss + twins.penalty_expression(b, 0.002, 0.998))
    assert len(fit.selected) > 150
    assert_allclose(fit.objective, optimum, rtol=1e-6)


def test_at_solves_between_grid_points():
    time, event, exog = make_problem()
    path = sa.RankAFT(time, event, exog).fit_path(n_alphas=3, standardize=False)
    alpha = path.alphas[1] * 0.7
    optimum = twins.gehan_lasso_highs(time, event, exog, alpha)[0]
    assert_allclose(path.at(alpha).objective, optimum, rtol=1e-6)
    assert np.array_equal(path.at(path.alphas[1]).params, path.params.iloc[1])
    assert_allclose(path.at(0).params, path.model.fit().params)


@pytest.mark.parametrize("name", twins.PENALTIES)
def test_units_and_row_order_change_nothing(name):
    time, event, exog = make_problem()
    penalty = twins.penalty_cases(6)[name][0]
    unit, rows = 10.0 ** np.array([-6, 6, 0, 3, -3, 1]), np.random.default_rng(0).permutation(40)
    one = sa.RankAFT(time, event, exog).fit_regularized(0.03, penalty, tol=1e-10)
    other = sa.RankAFT(365 * time[rows], event[rows], (exog[rows] + 1e3) * unit)
    assert_allclose(
        other.fit_regularized(0.03, penalty, tol=1e-10).params * unit, one.params, atol=2e-5
    )


@pytest.mark.parametrize("name", twins.PENALTIES)
@pytest.mark.parametrize("column", [0, 2])
def test_a_constant_column_gets_zero(name, column):
    time, event, exog = make_problem()
    exog[:, column] = 0.1
    path = sa.RankAFT(time, event, exog).fit_path(twins.penalty_cases(6)[name][0], n_alphas=5)
    assert not path.params.iloc[:, column].any()
    assert path.params.iloc[-1].any()


def test_bad_arguments_are_named():
    model = sa.RankAFT(*make_problem())
    for call, message in [
        (lambda: model.fit_regularized(-1), "alpha must be"),
        (lambda: model.fit_regularized(0.1, "laso"), "penalty must be one of 'lasso'"),
        (lambda: model.fit_regularized(0.1, "ridge", L1_wt=0.5), "L1_wt"),
        (lambda: model.fit_path(alphas=[0.1, 0]), "alphas must be positive"),
        (lambda: model.fit_path(alpha_min_ratio=2), "alpha_min_ratio"),
        (lambda: model.fit_path(sa.Lasso(weights=np.zeros(6))), "No penalized column"),
        (lambda: model.fit("robust"), "cov_type must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
