import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import survaft as sa

import twins
from common import PBC_FORMULA, make_problem

CHOICES = [({"rank_weights": "logrank"}, 0), ({"rank_weights": "prentice"}, 1)]
CHOICES += [({"rank_weights": "g-rho", "rho": 0.5}, 0.5)]


def literal_factors(resid, event, rho, weights, strata):
    """Each row's Kaplan-Meier weight, and the share of the sample that is at risk there."""
    resid, w = np.round(resid, 7), weights / weights.sum()
    same = strata[:, None] == strata
    at_risk = (same & (resid >= resid[:, None])) @ w
    survival = np.ones(len(resid))
    for stratum, value in set(zip(strata[event], resid[event], strict=True)):
        here = (strata == stratum) & (resid == value)
        survival[(strata == stratum) & (resid > value)] *= (
            1 - w[here & event].sum() / at_risk[here][0]
        )
    return survival**rho, at_risk


def weighted_problem(n, p):
    options = {"weights": np.linspace(1, 3, n), "strata": np.arange(n) % 2}
    return *make_problem(n=n, p=p, seed=2), options


@pytest.mark.parametrize(("choice", "rho"), CHOICES)
def test_the_root_is_a_fixed_point_of_weighted_gehan_fits_by_highs(choice, rho):
    time, event, exog, options = weighted_problem(150, 3)
    fit = sa.RankAFT(time, event, exog, **choice, **options).fit(method="exact")
    survival, at_risk = literal_factors(fit.resid.to_numpy(), event, rho, **options)
    again = twins.gehan_lasso_highs(
        time, event, exog, 0, event_weights=survival / at_risk, **options
    )
    assert (abs(fit.params - again[1]) < 0.1 * fit.bse).all()


@pytest.mark.parametrize(("choice", "rho"), CHOICES)
def test_penalized_fits_are_fixed_points_too(choice, rho):
    time, event, exog, options = weighted_problem(60, 6)
    path = sa.RankAFT(time, event, exog, **choice, **options).fit_path(
        n_alphas=6, standardize=False
    )
    assert path.n_selected[0] == 0 < path.n_selected[1]
    settled = [fit for fit in map(path.at, path.alphas) if fit.status == "converged"]
    assert len(settled) > 3
    for fit in settled:
        survival, at_risk = literal_factors(fit.resid.to_numpy(), event, rho, **options)
        optimum, _ = twins.gehan_lasso_highs(
            time, event, exog, fit.alpha, event_weights=survival / at_risk, **options
        )
        assert_allclose(fit.objective, optimum, rtol=1e-6)


@pytest.mark.parametrize(("choice", "rho"), [({}, None), *CHOICES])
def test_the_smoothed_estimate_solves_the_literal_equation(choice, rho):
    time, event, exog, options = weighted_problem(80, 3)
    model = sa.RankAFT(time, event, exog, **choice, **options)
    exact, smoothed = model.fit("sandwich"), model.fit(method="smoothed")
    dx = exog[:, None] - exog
    width = np.sqrt(np.einsum("ijk,kl,ijl->ij", dx, exact.cov_params(), dx))
    w = options["weights"]

    def score(resid):
        above = norm.cdf((resid - resid[:, None]) / (width + np.eye(80))) + np.eye(80) / 2
        above *= w * (options["strata"][:, None] == options["strata"])
        a = w * event
        if rho is not None:
            a = a * literal_factors(exact.resid.to_numpy(), event, rho, **options)[0] / above.sum(1)
        return np.linalg.norm(np.einsum("i,ij,ijk->k", a, above, dx))

    assert score(smoothed.resid.to_numpy()) < 1e-3 * score(exact.resid.to_numpy())


# SurPyval 0.30: RankAFT.fit(time, exog, c=1 - event, rank_weights=weights), signs reversed.
SURPYVAL = {
    "gehan": [[-0.0259, -0.9221, -0.565, 1.5098, -2.8356], [0.0059, 0.2787, 0.0689, 0.566, 0.9176]],
    "logrank": [
        [-0.0275, -0.7445, -0.597, 1.6244, -2.0129],
        [0.0067, 0.2809, 0.0629, 0.4645, 0.8486],
    ],
}


@pytest.mark.parametrize("weights", SURPYVAL)
def test_pbc_agrees_with_surpyval(weights):
    coef, errors = SURPYVAL[weights]
    model = sa.rank_aft(PBC_FORMULA, sa.datasets.load_pbc(), rank_weights=weights)
    smoothed, default = model.fit("sandwich", method="smoothed"), model.fit()
    assert (abs(smoothed.params - coef) < 0.25 * np.array(errors)).all()
    assert_allclose(smoothed.bse, errors, rtol=0.15)
    assert (abs(default.params - smoothed.params) < 0.5 * default.bse).all()


def test_units_and_row_order_change_nothing():
    time, event, exog = make_problem(n=100, p=3)
    unit, rows = np.array([1e-6, 1, -1e6]), np.random.default_rng(0).permutation(100)
    fit = sa.RankAFT(time, event, exog, rank_weights="logrank").fit()
    other = sa.RankAFT(7 * time[rows], event[rows], exog[rows] * unit, rank_weights="logrank").fit()
    assert_allclose(other.params * unit, fit.params, rtol=1e-5)
    assert_allclose(other.bse * abs(unit), fit.bse, rtol=1e-5)


def test_strata_may_have_their_own_time_scales():
    time, event, exog, options = weighted_problem(80, 3)
    fit = sa.RankAFT(time, event, exog, **options).fit()
    other = sa.RankAFT(time * 1000.0 ** options["strata"], event, exog, **options).fit()
    assert_allclose(other.summary_frame(), fit.summary_frame(), rtol=1e-6)


def test_rho_goes_with_g_rho():
    for options in ({"rank_weights": "g-rho"}, {"rho": 1}):
        with pytest.raises(ValueError, match="rho goes with"):
            sa.RankAFT(*make_problem(), **options)
