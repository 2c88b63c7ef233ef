import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import survaft as sa

import twins
from common import make_problem

SLOPES = {
    "scad": lambda size, alpha: alpha if size <= alpha else max(3.7 * alpha - size, 0) / 2.7,
    "mcp": lambda size, alpha: max(alpha - size / 3, 0),
}


@pytest.mark.parametrize("name", SLOPES)
@pytest.mark.parametrize("standardize", [True, False])
def test_concave_fits_are_stationary_and_beat_the_lasso(name, standardize):
    time, event, exog = make_problem(n=60)
    scale = exog.std(axis=0, ddof=1) if standardize else np.ones(6)
    model = sa.RankAFT(time, event, exog)

    def objective(fit):
        penalty = [
            quad(SLOPES[name], 0, size, (fit.alpha,), points=fit.alpha * np.array([1, 3, 3.7]))[0]
            for size in abs(fit.params * scale)
        ]
        return twins.gehan_loss(fit.resid.to_numpy(), event) + sum(penalty)

    for alpha in (0.12, 0.05):
        fit = model.fit_regularized(alpha, name, standardize=standardize, tol=1e-9)
        assert_allclose(fit.objective, objective(fit), rtol=1e-6)
        assert fit.objective < objective(model.fit_regularized(alpha, standardize=standardize))
        slopes = np.array([SLOPES[name](size, alpha) for size in abs(fit.params * scale)])
        assert_allclose(
            fit.params, twins.gehan_lasso_highs(time, event, exog, slopes * scale)[1], atol=1e-6
        )


def test_adaptive_weights_come_from_the_plain_fit():
    time, event, exog = make_problem(n=60)
    model = sa.RankAFT(time, event, exog)
    pilot = twins.gehan_lasso_highs(time, event, exog, 0)[1]
    fit = model.fit_regularized(0.01, "adaptive_lasso")
    assert_allclose(fit.penalty_weights, 1 / abs(pilot * exog.std(axis=0, ddof=1)), rtol=1e-6)
    optimum = twins.gehan_lasso_highs(time, event, exog, 0.01 / abs(pilot))[0]
    assert_allclose(fit.objective, optimum, rtol=1e-6)


def test_the_pilot_is_ridge_where_there_is_no_plain_fit():
    time, event, exog = make_problem("wide")
    model = sa.RankAFT(time, event, exog)
    ridge = model.fit_path("ridge", n_alphas=3, alpha_min_ratio=0.01).params.iloc[-1]
    weights = model.fit_regularized(0.01, "adaptive_lasso").penalty_weights
    assert_allclose(1 / weights, abs(ridge * exog.std(axis=0, ddof=1)))


def test_pilots_and_refits_never_see_the_held_out_rows():
    time, event, exog = make_problem(n=90)
    labels = np.arange(90) % 3
    for refit in (False, True):
        cv = sa.RankAFT(time, event, exog).fit_cv(
            "adaptive_lasso", labels, alphas=[0.02], criterion="gehan", refit=refit, tol=1e-10
        )
        scores = []
        for fold in range(3):
            train = labels != fold
            model = sa.RankAFT(time[train], event[train], exog[train])
            fit = model.fit_regularized(0.02, "adaptive_lasso", refit=refit, tol=1e-10)
            scores.append(
                twins.gehan_loss((np.log(time) - exog @ fit.params)[~train], event[~train])
            )
        assert_allclose(cv.scores["mean"].item(), np.mean(scores), rtol=1e-6)


def test_noise_and_information_criteria_find_the_true_columns():
    model = sa.RankAFT(*make_problem(n=300, p=12))
    truth = ["x1", "x2", "x3"]
    fit = model.fit_noise(n_noise=50, seed=0)
    assert fit.selected[:3] == truth
    assert len(fit.selected) <= 4  # 9 useless columns against 50 of noise
    assert fit.alpha == model.fit_noise(n_noise=50, seed=0, n_jobs=2).alpha
    assert fit.alpha > model.fit_noise(n_noise=1, seed=0).alpha
    assert set(truth) <= set(model.fit_noise(sa.GroupLasso(np.arange(12) // 3), seed=0).selected)
    assert model.fit_path("scad").select("bic").selected == truth
