"""Double selection, nested cross-validation, screening tests and out-of-fold curves."""

import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import survaft as sa

from common import MODELS, make_frame


def draw(n=150, p=200, size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    exog = rng.standard_normal((n, p))
    exog[:, 1:] = 0.5 * exog[:, :-1] + np.sqrt(0.75) * exog[:, 1:]
    survival = np.exp(size * (exog[:, 0] - 0.8 * exog[:, 10]) + rng.standard_normal(n))
    censoring = np.exp(0.5 * exog[:, 0] + 1 + rng.standard_normal(n))
    return np.minimum(survival, censoring), survival <= censoring, exog


def test_effects_are_covered_and_nulls_hold_their_level():
    covered, rejected, found = [], [], []
    for seed in range(12):
        tests = sa.RankAFT(*draw(seed=seed)).fit_double_selection()
        limits, truth = tests.conf_int().loc[["x1", "x11"]], np.array([1, -0.8])
        covered += list((limits[0] <= truth) & (truth <= limits[1]))
        rejected += list(tests.pvalues.drop(["x1", "x11"]) < 0.05)
        found += list(tests.adjusted_pvalues("holm")[["x1", "x11"]] < 0.05)
    assert min(np.mean(covered), np.mean(found)) >= 0.8
    assert 0.03 < np.mean(rejected) < 0.065


def test_with_every_column_always_in_it_is_the_plain_fit():
    model = sa.RankAFT(*draw(500, 12))
    tests, fit = model.fit_double_selection(always=model.exog_names), model.fit()
    assert ((tests.params - fit.params).abs() < 0.2 * fit.bse).all()
    np.testing.assert_allclose(tests.bse, fit.bse, rtol=0.25)


def test_order_units_workers_and_the_choice_of_columns_change_nothing():
    time, event, exog = draw()
    whole = sa.RankAFT(time, event, exog).fit_double_selection().summary_frame()
    rows, units = np.random.default_rng(1).permutation(len(time)), np.geomspace(1e-3, 1e3, 200)
    other = sa.RankAFT(7 * time[rows], event[rows], exog[rows] * units + 5)
    found = other.fit_double_selection(n_jobs=2)
    np.testing.assert_allclose(found.tvalues, whole["z"], atol=1e-4)
    np.testing.assert_allclose(found.params * units, whole["coef"], atol=5e-3)
    few = sa.RankAFT(time, event, exog).fit_double_selection(["x2", "x50"])
    np.testing.assert_allclose(few.pvalues, whole.loc[["x2", "x50"], "p"], rtol=1e-8)
    np.testing.assert_allclose(whole["p_adjusted"], multipletests(whole["p"], method="fdr_bh")[1])


def test_rows_repeated_in_a_cluster_are_no_more_evidence():
    time, event, exog = draw(p=30)
    once = sa.RankAFT(time, event, exog).fit_double_selection(["x1"])
    rows = np.arange(len(time)).repeat(4)
    again = sa.RankAFT(time[rows], event[rows], exog[rows], cluster=rows)
    assert again.fit_double_selection(["x1"]).bse.item() == pytest.approx(once.bse.item(), rel=0.25)


def test_strata_absorb_their_own_shifts():
    time, event, exog = draw(p=40)
    strata = np.arange(len(time)) % 3
    z = [
        sa.RankAFT(time * shift**strata, event, exog, strata=strata).fit_double_selection().tvalues
        for shift in (1.0, 20.0)
    ]
    np.testing.assert_allclose(*z, atol=1e-4)


def test_factors_are_tested_whole_and_results_are_saved(tmp_path):
    model = sa.rank_aft("Surv(time, event) ~ .", make_frame(200))
    tests = model.fit_double_selection(always=["age"])
    assert tests.term_tests.loc["arm", "df"] == 2
    assert tests.term_tests.loc["arm", "p"] < 0.001
    for remove in (False, True):
        tests.save(tmp_path / "a", remove_data=remove)
        assert str(sa.load(tmp_path / "a", trusted=False)) == str(tests)
    assert tests.plot().get_xlabel()
    with pytest.raises(ValueError, match="Did you mean 'dose'"):
        model.fit_double_selection("doze")


def test_one_early_event_does_not_make_a_factor_significant():
    frame = make_frame(150)
    frame["site"] = ["b", "c"] * 75
    frame.loc[frame["time"].where(frame["event"] == 1).idxmin(), "site"] = "d"
    tests = sa.rank_aft("Surv(time, event) ~ .", frame).fit_double_selection("site")
    assert tests.term_tests.loc["site", "p"] > 0.01


def test_a_column_with_no_events_has_a_one_sided_interval():
    time, event, exog = draw(p=20)
    exog[:, 3] = ~event & (np.arange(len(event)) % 2 == 0)
    with pytest.warns(sa.UnboundedEstimateWarning, match="x4"):
        tests = sa.RankAFT(time, event, exog).fit_double_selection()
    assert tests.conf_int().loc["x4", 1] == np.inf
    assert tests.pvalues["x4"] < 0.05
    assert tests.plot().get_xlabel()


def test_too_many_controls_warn():
    model = sa.RankAFT(*draw(60, 80))
    with pytest.warns(sa.InferenceWarning, match="too large"):
        model.fit_double_selection(["x1"], always=model.exog_names[20:35])


def test_nested_cv_is_not_fooled_by_screened_noise():
    models = [sa.RankAFT(*draw(100, 300, 0, seed)) for seed in range(8)]
    options = {"screen": 10, "n_alphas": 6, "cv": 3, "seed": 0}
    honest = [sa.nested_cv(model, "ridge", outer=3, **options).concordance for model in models]
    assert abs(np.mean(honest) - 0.5) < 0.05
    assert models[0].fit_cv("ridge", **options).best.score() > 0.65


def test_nested_predictions_are_those_of_fits_without_the_fold():
    time, event, exog = draw(p=20)
    fold = np.arange(len(time)) % 3
    nested = sa.nested_cv(sa.RankAFT(time, event, exog), outer=fold, alphas=[0.05], seed=0)
    for k in range(3):
        rest = fold != k
        fit = sa.RankAFT(time[rest], event[rest], exog[rest]).fit_regularized(0.05)
        expected = fit.predict(exog[~rest]) - fit.fittedvalues.mean()
        np.testing.assert_allclose(nested.predictions[~rest], expected, atol=1e-3)
        own = sa.metrics.concordance(time[~rest], event[~rest], expected.to_numpy())
        assert nested.folds["concordance"][k] == pytest.approx(own, abs=2e-3)


@pytest.mark.filterwarnings("ignore::survaft.ModelWarning")
@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_a_gain_over_its_unpenalized_columns(name, tmp_path):
    time, event, exog = draw(p=12)
    frame = pd.DataFrame(exog).add_prefix("g").assign(time=time, event=event)
    model = getattr(sa, name)("Surv(time, event) ~ .", frame)
    nested = sa.nested_cv(model, sa.Lasso(unpenalized=["g5"]), outer=3, cv=3, n_alphas=6, seed=0)
    assert nested.gain.loc["Harrell's C", "ci_lower"] > 0
    assert nested.conf_int()[0] < nested.concordance < nested.conf_int()[1]
    assert nested.risk_groups().pvalue < 0.01
    nested.save(tmp_path / "a")
    for copy in (sa.load(tmp_path / "a", trusted=False), pickle.loads(pickle.dumps(nested))):
        assert str(copy) == str(nested)
        pd.testing.assert_series_equal(copy.predictions, nested.predictions)


def test_screening_tests_match_score_tests_and_adjust():
    time, event, exog = draw(400, 12)
    model = sa.RankAFT(time, event, exog)
    alone = sa.RankAFT(time, event, exog[:, [4]]).fit().score_test("x1")
    assert sa.screen(model).pvalues["x5"] == pytest.approx(alone.pvalue, abs=0.02)
    adjusted = sa.screen(model, adjust=["x1", "x11"])
    assert sa.screen(model).adjusted_pvalues()["x2"] < 0.01 < adjusted.adjusted_pvalues()["x2"]
    assert "x1" not in adjusted.pvalues


def test_stability_selection_keeps_its_bound():
    stable = sa.stability_selection(sa.RankAFT(*draw()), max_false=0.3, n_resamples=20, seed=0)
    assert stable.expected_false <= 0.3
    assert set(stable.selected) == {"x1", "x11"}


def test_out_of_fold_curves_are_calibrated_and_saved():
    model, (_, _, new) = sa.RankAFT(*draw(p=300)), draw(2000, 300, seed=1)
    truth = new[:, 0] - 0.8 * new[:, 10] + np.random.default_rng(2).standard_normal(2000)
    shares = {}
    for kind in ("own", "out_of_fold"):
        cv = pickle.loads(pickle.dumps(model.fit_cv("ridge", n_alphas=10, residuals=kind, seed=0)))
        shares[kind] = np.mean(truth <= np.log(cv.best.predict(new, "quantile", q=0.1)))
    assert abs(shares["out_of_fold"] - 0.1) < 0.05 < shares["own"] - 0.1
