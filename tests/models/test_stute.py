import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survaft as sa

import twins
from common import PBC_FORMULA, make_problem, reference

pytestmark = pytest.mark.filterwarnings("ignore::survaft.ModelWarning")


def pbc_in_years():
    return sa.datasets.load_pbc().assign(time=lambda d: np.ceil(d.time / 365.25))


def test_weights_equal_the_jumps_of_survfit():
    expected, data = reference("least_squares.json"), pbc_in_years()
    model = sa.stute(PBC_FORMULA, data, tail="none")
    assert_allclose(model.km_weights.groupby(data.time).sum(), expected["jumps"], atol=1e-14)
    assert_allclose(model.tail_mass, 1 - sum(expected["jumps"]))
    efron = sa.stute(PBC_FORMULA, data).km_weights
    assert_allclose(efron, twins.kaplan_meier_jumps(model.endog, model.event), atol=1e-14)


def test_elastic_net_equals_glmnet():
    expected = reference("least_squares.json")
    data = pbc_in_years().assign(time=lambda d: d.time ** (1 / expected["spread"]))
    # glmnet divides by the sum of the weights.
    fit = sa.stute(PBC_FORMULA, data, tail="none").fit_regularized(
        0.05 * sum(expected["jumps"]), L1_wt=0.5, standardize=False, tol=1e-10
    )
    assert_allclose(fit.params, expected["glmnet"], atol=1e-7)


def test_plain_fits_equal_statsmodels():
    time, event, exog = make_problem("tied", n=80)
    weights, design = np.linspace(1, 3, 80), sm.add_constant(exog)
    jumps = twins.kaplan_meier_jumps(time, event, weights)
    fit = sa.StuteAFT(time, event, exog, weights=weights).fit()
    assert_allclose(fit.params, sm.WLS(np.log(time), design, jumps).fit().params, atol=1e-9)
    assert_allclose(fit.effective_nobs, 1 / (jumps @ jumps))
    synthetic = np.log(time) * 80 * twins.kaplan_meier_jumps(time, event)
    model, ols = (
        sa.StuteAFT(time, event, exog, weighting="synthetic"),
        sm.OLS(synthetic, design).fit(),
    )
    assert_allclose(model.fit().params, ols.params, atol=1e-9)
    path = model.fit_path(n_alphas=5)
    rss = ((synthetic - path.params.to_numpy() @ design.T) ** 2).sum(axis=1)
    assert_allclose(path.information("cp"), rss / ols.scale - 80 + 2 * (path.n_selected + 1))
    uncensored = sa.StuteAFT(time, np.ones(80), exog).fit()
    hc3 = sm.OLS(np.log(time), design).fit(cov_type="HC3")
    assert_allclose(uncensored.bse, hc3.bse * np.sqrt(80 / 73))


@pytest.mark.parametrize("name", twins.PENALTIES)
@pytest.mark.parametrize("kind", ["everything", "wide", "very wide"])
@pytest.mark.parametrize("strength", [0, 2])
def test_path_equals_clarabel(name, kind, strength):
    time, event, exog = make_problem(kind, **({"n": 25, "p": 150} if kind == "very wide" else {}))
    penalty, spelt = twins.penalty_cases(exog.shape[1])[name]
    model = sa.StuteAFT(time, event, exog, censoring_penalty=strength)
    path = model.fit_path(penalty, n_alphas=2, alpha_min_ratio=0.01, standardize=False)
    b, a = cp.Variable(exog.shape[1]), cp.Variable()
    resid = np.log(time) - a - exog @ b
    objective = twins.kaplan_meier_jumps(time, event) @ cp.square(resid) / 2
    objective += strength / (2 * len(time)) * cp.sum_squares(cp.pos(resid[~event]))
    objective += path.alphas[-1] * twins.penalty_expression(b, **spelt)
    optimum = twins.clarabel(objective)
    a.value, b.value = path.params.iloc[-1, 0], path.params.iloc[-1, 1:].to_numpy()
    assert_allclose([objective.value, path.objective[-1]], optimum, rtol=1e-6)
    assert path.gap.max() <= 1e-6


@pytest.mark.parametrize("kind", [sa.AdaptiveElasticNet, sa.WeightedElasticNet])
def test_constrained_forms_equal_the_papers_quadratic_program(kind):
    time, event, exog = make_problem(n=80, p=8)
    exog = (exog - exog.mean(axis=0)) / exog.std(axis=0, ddof=1)
    model, penalty = (
        sa.StuteAFT(time, event, exog, censoring_penalty=1.8),
        kind(lambda2=0.6, rescale=False),
    )
    fit = model.fit_regularized(0.02, penalty, tol=1e-10)
    kappa, excluded = (
        fit.penalty_weights.replace(np.inf, 1).to_numpy(),
        np.isinf(fit.penalty_weights),
    )
    plus, minus, slack = (cp.Variable(k, nonneg=True) for k in (8, 8, int((~event).sum())))
    a, b, y = cp.Variable(), plus - minus, np.log(time)
    ridge = cp.multiply(kappa if kind is sa.WeightedElasticNet else 1, b)
    squares = twins.kaplan_meier_jumps(time, event) @ cp.square(y - a - exog @ b)
    twins.clarabel(
        squares + 0.6 * cp.sum_squares(ridge) + 1.8 / 80 * cp.sum_squares(slack),
        [
            kappa @ (plus + minus) <= kappa @ abs(fit.params[1:]),
            y[~event] <= a + exog[~event] @ b + slack,
            cp.multiply(excluded.to_numpy() * 1.0, b) == 0,
        ],
    )
    assert_allclose(fit.params, np.r_[a.value, b.value], atol=1e-6)
    free = sa.StuteAFT(time, event, exog).fit_regularized(0.02, penalty)
    assert abs(free.params - fit.params).max() > 0.01


def test_the_rescale_and_its_intercept():
    time, event, exog = make_problem(n=80)
    model = sa.StuteAFT(time, event, exog)
    naive = model.fit_regularized(0.2, sa.AdaptiveElasticNet(0.25, rescale=False))
    fit = model.fit_regularized(0.2, sa.AdaptiveElasticNet(0.25))
    assert fit.selected
    assert_allclose(fit.params[1:], 1.15 * naive.params[1:])
    assert abs(model.km_weights @ fit.resid) < 1e-12
    with pytest.raises(ValueError, match="subsample"):
        model.fit_regularized(0.2, sa.AdaptiveElasticNet(), cov_type="sandwich")


def test_the_sources_of_the_weights():
    time, event, exog = make_problem(n=80)
    model = sa.StuteAFT(time, event, exog)
    errors = sa.RankAFT(time, event, exog).fit("sandwich").bse * exog.std(axis=0)
    weights = model.fit_regularized(0.1, sa.WeightedElasticNet(1)).penalty_weights
    assert_allclose(weights, errors / np.sqrt(np.mean(errors**2)), rtol=1e-4)
    once, twice = (model.fit_regularized(0.1, sa.AdaptiveElasticNet(1, gamma=g)) for g in (1, 2))
    assert_allclose(twice.penalty_weights, once.penalty_weights**2)
    time, event, exog = make_problem("wide")
    forward, backward = (
        sa.StuteAFT(time[::way], event[::way], exog[::way]).fit_regularized(
            0.1, "weighted_elastic_net"
        )
        for way in (1, -1)
    )
    assert_allclose(forward.penalty_weights, backward.penalty_weights, rtol=1e-2)


@pytest.mark.parametrize("method", ["AEnet", "WEnetCC"])
def test_the_papers_tuning(method):
    data, _ = sa.datasets.simulate_khan_shaw(seed=1)
    model = sa.stute("Surv(time, event) ~ .", data)
    fit = model.fit_khan_shaw(method, lambda2s=[0, 1], censoring_penalties=[1, 2], seed=0)
    assert {f"x{j}" for j in range(1, 6)} <= set(fit.selected)
    assert fit.censoring_penalty == (fit.tuning["aicc"].idxmin() if "CC" in method else 0)


@pytest.mark.parametrize("options", [{}, {"censoring_penalty": 2}, {"weighting": "synthetic"}])
def test_influence_terms_equal_derivatives_in_the_sampling_weights(options):
    time, event, exog = make_problem("tied", n=60, p=3)
    model = sa.StuteAFT(time, event, exog, **options)
    fit, design = model.fit(), model.exog
    slope, influence = model._estimator.sandwich(model.data.sample, exog, fit.resid.to_numpy())
    curvature = model._estimator._loss(model.data.sample).evaluate(fit.fittedvalues.to_numpy())[2]
    leverage = curvature * np.diag(design @ np.linalg.solve(slope, design.T))
    for row in range(0, 60, 5):
        moved = sa.StuteAFT(time, event, exog, weights=1 + 1e-4 * (np.arange(60) == row), **options)
        expected = (moved.fit("none").params - fit.params) / 1e-4
        assert_allclose(
            np.linalg.solve(slope, influence[row]) * (1 - leverage[row]), expected, atol=2e-5
        )


def test_short_follow_up_is_reported():
    with pytest.warns(sa.ModelWarning, match="35% of subjects outlive.*worth only 7.7.*rank_aft"):
        fit = sa.stute(PBC_FORMULA, sa.datasets.load_pbc()).fit()
    assert fit.summary().facts["Mass in the tail"] == "35.4%"


@pytest.mark.parametrize("penalty", [sa.AdaptiveElasticNet, sa.WeightedElasticNet])
def test_a_fixed_lambda2_stays_at_alpha_zero(penalty):
    data, _ = sa.datasets.simulate_khan_shaw(seed=0)
    model, net = sa.stute("Surv(time, event) ~ x1 + x2 + x3", data), penalty(lambda2=2.0)
    at_zero, nearby = (model.fit_regularized(alpha, net).params for alpha in (0, 1e-9))
    assert_allclose(at_zero, nearby, rtol=1e-3)
