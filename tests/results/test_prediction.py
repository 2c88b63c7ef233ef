import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import survaft as sa

import twins
from common import PBC_FORMULA, by_chance, make_frame

FRAME, FORMULA = make_frame(200), "Surv(time, event) ~ age + dose"
FIT = sa.rank_aft(FORMULA, FRAME).fit()


def lognormal(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    survival, censoring = np.exp(1 + 0.5 * x + 0.6 * rng.normal(size=n)), rng.exponential(12, n)
    return pd.DataFrame(
        {"time": np.minimum(survival, censoring), "event": survival <= censoring, "x": x}
    )


def test_predictions_equal_statsmodels_kaplan_meier_of_the_residuals():
    curve = SurvfuncRight(np.round(np.exp(FIT.resid), 9), FRAME.event)
    scale, new = np.exp(FIT.predict(FRAME[:4])), FRAME[:4]
    assert_allclose(FIT.predict(new, "median"), scale * curve.quantile(0.5))
    assert_allclose(FIT.predict(new, "quantile", q=0.2), scale * curve.quantile(0.2))
    grid = np.linspace(0, 25, 50_001)
    expected = np.r_[1, curve.surv_prob][
        np.searchsorted(curve.surv_times, grid / scale.to_numpy()[:, None])
    ]
    assert_allclose(FIT.predict_survival(new, grid), expected, atol=1e-12)
    assert_allclose(FIT.predict(new, "rmst", tau=25), 25 * expected.mean(axis=1), rtol=1e-4)

    conditional = np.minimum(expected / expected[:, [20_000]], 1)
    assert_allclose(FIT.predict_survival(new, grid, given=10), conditional, atol=1e-12)
    assert_allclose(
        FIT.predict(new, "rmst", tau=25, given=10), 25 * conditional.mean(axis=1), rtol=1e-4
    )
    later = FIT.predict(new.assign(lived=10), "quantile", q=0.1, given="lived")
    assert_allclose(later, grid[np.argmax(conditional <= 0.9, axis=1)], atol=1e-3)


def test_with_no_censoring_the_mean_is_the_smearing_estimate():
    fit = sa.stute(FORMULA, FRAME.assign(event=1)).fit()
    assert_allclose(fit.predict(which="mean"), np.exp(fit.fittedvalues) * np.exp(fit.resid).mean())


@pytest.mark.parametrize("model", ["rank_aft", "buckley_james", "stute", "flexible_aft"])
def test_curves_are_calibrated(model):
    fit = getattr(sa, model)("Surv(time, event) ~ x", lognormal(5000, 0)).fit("none")
    x, times = np.array([-1, 0, 1.5]), np.array([1, 2.5, 5])
    truth = norm.sf(np.log(times), 1 + 0.5 * x[:, None], 0.6)
    assert_allclose(fit.predict_survival({"x": x}, times), truth, atol=0.025)
    table = fit.calibration(lognormal(5000, 1), 3)
    assert (abs(table.predicted - table.observed) < 3.5 * table.se).all()


def test_calibration_equals_statsmodels_kaplan_meier():
    curve, row = SurvfuncRight(FRAME.time, FRAME.event), FIT.calibration(FRAME, 15, n_groups=1)
    step = np.searchsorted(curve.surv_times, 15) - 1
    assert_allclose(
        row.loc[0, ["observed", "se"]], [curve.surv_prob[step], curve.surv_prob_se[step]]
    )


@pytest.mark.filterwarnings("ignore:Censoring depends")  # a false alarm in 1% of sets
@by_chance
def test_intervals_cover():
    hits = []
    for seed in range(40):
        fit = sa.stute("Surv(time, event) ~ x", lognormal(150, seed)).fit()
        limits = fit.get_prediction({"x": [-1, 1]}, "median", n_resamples=60, seed=0).conf_int(0.2)
        hits.append((limits[0] < np.exp([0.5, 1.5])) & (np.exp([0.5, 1.5]) < limits[1]))
    assert 0.68 < np.mean(hits) < 0.92


def test_kinds_of_interval():
    new = FRAME[:3].assign(age=[40, np.nan, 60])
    linear = FIT.get_prediction(new).summary_frame()
    assert_allclose(linear.se[0], FIT.t_test([40, new.dose[0]]).sd.item())
    assert linear.loc[1].isna().all()
    lasso = FIT.model.fit_regularized(0.02, refit=True)
    table = lasso.get_prediction(
        new, "survival", times=[10, 20], n_resamples=30, seed=0
    ).summary_frame()
    assert list(table.index) == [(row, time) for row in range(3) for time in (10, 20)]
    assert (table.ci_lower < table.predicted).sum() == (table.predicted < table.ci_upper).sum() == 4


def test_what_the_data_do_not_reach_is_flagged():
    pbc = sa.datasets.load_pbc()
    fit = sa.rank_aft(PBC_FORMULA, pbc.assign(status=pbc.status * (pbc.time < 700))).fit()
    with pytest.warns(sa.ExtrapolationWarning, match="For 2 rows, the data do not reach"):
        assert fit.predict(pbc[:2], "quantile", q=0.99).isna().all()
    with pytest.warns(sa.ExtrapolationWarning, match="lower limit"):
        fit.predict(pbc[:2], "mean")
    with pytest.warns(sa.ExtrapolationWarning, match="held at its last value"):
        fit.predict_survival(pbc[:2], [1e9])
    with pytest.raises(ValueError, match="tau goes with"):
        fit.predict(pbc, "rmst")


def test_each_stratum_has_its_own_curve():
    slow = FRAME.assign(time=FRAME.time * np.where(FRAME.sex == "m", 100, 1))
    plain, stretched = (sa.rank_aft(FORMULA, f, strata="sex").fit() for f in (FRAME, slow))
    new = FRAME[::-7]
    assert_allclose(
        stretched.predict(new, "median"),
        plain.predict(new, "median") * np.where(new.sex == "m", 100, 1),
    )
    with pytest.raises(ValueError, match="stratum 'x'"):
        plain.predict(new.assign(sex="x"), "median")


def test_score_and_risk_groups_use_the_training_cut():
    new = make_frame(150, seed=1)
    assert_allclose(FIT.score(new), twins.concordance(new.time, new.event, FIT.predict(new)))
    from_arrays = sa.RankAFT(FRAME.time, FRAME.event, FIT.model.exog).fit()
    assert from_arrays.score((new.time, new.event, new[["age", "dose"]].to_numpy())) == FIT.score(
        new
    )
    groups = FIT.risk_groups(new, 0.15)
    high = FIT.predict(new) <= FIT.fittedvalues.quantile(0.15)
    assert (groups.groups == "high risk").equals(high)
    assert_allclose([groups.statistic, groups.pvalue], survdiff(new.time, new.event, high))
    assert list(FIT.risk_groups(new, [1 / 3, 2 / 3]).summary().table.index) == [
        "high risk",
        "medium risk",
        "low risk",
    ]
    with pytest.raises(ValueError, match="nothing to compare"):
        FIT.model.fit_regularized(9).risk_groups(new)
