"""No confident wrong number: each awkward input gets a right answer, or a warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survaft as sa
from survaft.solvers import newton

from awkward import MODELS, Design, Misfit, judge, outcome
from common import by_chance, known_misfit, make_frame, make_problem
from degenerate import trial

TIMED = ["rank_aft", "buckley_james", "stute", "flexible_aft"]


@pytest.mark.parametrize(
    ("model", "design", "most_warned"),
    [
        ("Gehan", Design("values", 100, 0.2, alone=True), 0.1),
        ("Gehan", Design("level", 10, 0), 0.03),
        ("Gehan", Design("skew", 1.5, 0.2), 0.15),
        ("Gehan", Design("strata of", 2, 0.5), 0.03),
        ("Gehan", Design("clusters as strata", 6, 0.5), 0.03),
        ("Gehan", Design("clusters", 20, 0.5), 0.03),
        ("log-rank", Design("closing date, events", 20, 0, alone=True), 0.05),
        ("log-rank", Design("clusters across strata", 2, 0.5), 0.03),
        ("Gehan", Design("treatment switch", 200, 0.5), 0.05),
        ("log-rank", Design("delayed entry", 200, 0), 0.05),
        ("flexible", Design("values", 5, 0.2), 0.05),
    ],
    ids=str,
)
def test_sound_designs_are_quiet_and_right(model, design, most_warned):
    verdict = judge([outcome(design, model, seed) for seed in range(200)])
    assert verdict.silent_misses <= 0.08
    assert verdict.warned <= most_warned
    assert verdict.error_ratio <= 1.15


@pytest.mark.parametrize(
    ("model", "design", "least_coverage"),
    [
        ("Gehan", Design("values", 20, 0.2, alone=True), 0.88),
        ("Gehan", Design("level", 2, 0), 0.8),
        ("log-rank", Design("plateau, group", 100, 0, alone=True), 0.88),
        ("Stute", Design("level", 3, 0), 0.8),
        ("Gehan", Misfit("unequal_clusters", {"n_clusters": 30, "sigma": 1.2}), 0.88),
        ("flexible", Misfit("heaped", {"n": 600, "share": 0.4}), 0.88),
        ("flexible", Misfit("cured", {"n": 400, "before": 0.3, "after": 0.5}), 0.88),
        ("flexible", Misfit("spread", {"n": 300, "ratio": 2, "share": 0.2}), 0.88),
    ],
    ids=str,
)
def test_fits_that_warn_still_cover(model, design, least_coverage):
    verdict = judge([outcome(design, model, seed) for seed in range(150)])
    assert verdict.silent_misses <= 0.08
    assert verdict.warned_coverage >= least_coverage


@pytest.mark.parametrize(
    ("model", "biased", "sound"),
    [
        ("Stute", Design("censoring by x", 1.5, 0.5), Design("censoring by x", 0, 0.5)),
        ("Gehan", Misfit("scans", {"jitter": 7}), Design("values", 100, 0.2, alone=True)),
    ],
    ids=str,
)
def test_a_bias_that_cannot_be_mended_is_named(model, biased, sound):
    verdicts = [judge([outcome(d, model, seed) for seed in range(150)]) for d in (biased, sound)]
    assert verdicts[0].silent_misses <= 0.08
    assert verdicts[0].warned > 0.7 and verdicts[1].warned < 0.3


@pytest.mark.parametrize("model", ["Gehan", "log-rank"])
@pytest.mark.parametrize("kind", ["bootstrap", "perturbation", "subsample"])
@pytest.mark.parametrize(
    "design",
    [
        Design("strata of", 2, 0.5),
        Design("clusters as strata", 6, 0.5),
        Design("clusters across strata", 3, 0.5),
    ],
    ids=str,
)
def test_resampling_keeps_small_strata_right(design, kind, model):
    ratios = []
    for seed in range(6):
        data, options = design.draw(np.random.default_rng(seed))
        fitted = MODELS[model](*data, **options)
        ratios.append(fitted.fit(kind, n_resamples=25, seed=seed).bse / fitted.fit().bse)
    assert_allclose(np.mean(ratios), 1, atol=0.17)


def rounded():
    (time, event, exog), _ = Design("values", 5, 0.4, alone=True).draw(np.random.default_rng(0))
    return pd.DataFrame({"time": time, "event": event, "arm": exog[:, 0]})


@pytest.mark.filterwarnings("ignore:.*(no usable fit|Stute's estimate)")
@pytest.mark.parametrize("model", [name for name in TIMED if name != "flexible_aft"])
def test_coarse_times_warn_and_keep_a_valid_test(model):
    """A likelihood that reads coarse times as exact has no valid test, and its warning says so."""
    with pytest.warns(sa.ModelWarning, match="pulled towards no effect"):
        fit = getattr(sa, model)("Surv(time, event) ~ arm", rounded()).fit(n_resamples=20, seed=0)
    row = fit.summary_frame().loc["arm"]
    assert row.p == pytest.approx(fit.score_test("arm").pvalue) and row.p < 0.01
    assert 0 < row.ci_lower < 0.4 < row.ci_upper + 0.05


@pytest.mark.parametrize("verb", ["fit_path", "fit_cv"])
def test_paths_say_that_times_are_coarse(verb):
    with pytest.warns(sa.ModelWarning, match="columns enter late or never"):
        results = getattr(sa.rank_aft("Surv(time, event) ~ arm", rounded()), verb)()
    assert "rounded" in results.summary().notes[0]


@known_misfit
def test_ties_that_do_not_move_the_fit_are_not_reported():
    time, event, exog = make_problem(n=400, p=3)
    time = np.round(50 + 20 * np.log(time / time.min()))
    assert len(np.unique(time)) < 120
    assert not sa.RankAFT(time, event, exog).fit()._estimate.coarse


@pytest.mark.parametrize("weights", ["logrank", "prentice"])
@by_chance
def test_one_closing_date_does_not_bias_the_default(weights):
    fits = [sa.RankAFT(*trial(s, 2000, 0.5), rank_weights=weights).fit("none") for s in range(100)]
    assert_allclose(np.mean([fit.params.item() for fit in fits]), 0.5, atol=0.04)


@pytest.mark.parametrize("model", [*TIMED, "partial_rank"])
def test_a_mistyped_value_is_named(model):
    frame = make_frame(200).set_axis([f"p{k}" for k in range(200)])
    frame.loc["p3", ["age", "event"]] = [2000, 1]
    with pytest.warns(sa.SurvaftWarning) as caught:
        fit = getattr(sa, model)("Surv(time, event) ~ age + dose", frame).fit(n_resamples=20)
    assert any("Row 'p3' decides 'age'" in str(each.message) for each in caught)
    assert fit.get_influence().summary_frame()["leverage"].idxmax() == "p3"
    if model == "rank_aft":
        clean = sa.rank_aft("Surv(time, event) ~ age + dose", frame.drop("p3")).fit()
        assert fit.bse["age"] > 0.6 * clean.bse["age"]
        assert_allclose(fit.get_influence().dfbeta.loc["p3"], fit.params - clean.params, atol=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_influence_is_the_change_from_leaving_a_row_out(model):
    time, event, exog = make_problem(n=400, p=3)
    fit = MODELS[model](time, event, exog * [1, -1, 1]).fit("sandwich")
    pull = fit.get_influence().dfbeta["x1"]
    rows = pull.sort_values().index[[*range(8), *range(-8, 0)]]
    for half in (rows[:8], rows[8:]):
        kept = np.delete(np.arange(400), half)
        without = MODELS[model](time[kept], event[kept], exog[kept] * [1, -1, 1]).fit("none")
        assert_allclose(fit.params["x1"] - without.params["x1"], pull[half].sum(), rtol=0.5)


def without_events(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"z": rng.normal(size=100), "level": ["a"] * 80 + ["b"] * 20})
    return frame.assign(time=rng.exponential(size=100), event=frame.level == "a")


@pytest.mark.filterwarnings("ignore::survaft.UnboundedEstimateWarning")
@pytest.mark.parametrize("model", ["rank_aft", "buckley_james"])
@pytest.mark.parametrize("coding", ["level", "C(level, Treatment('b'))"])
@by_chance
def test_a_level_with_no_events_leaves_the_other_errors(model, coding):
    for seed in range(10):
        frame = without_events(seed)
        fit = getattr(sa, model)(f"Surv(time, event) ~ {coding} + z", frame).fit("sandwich")
        rest = getattr(sa, model)("Surv(time, event) ~ z", frame[:80]).fit("sandwich")
        assert_allclose(fit.bse["z"], rest.bse["z"], rtol=0.1)
        assert np.isinf(fit.conf_int().iloc[-2]).sum() == 1


@pytest.mark.parametrize("penalty", [None, "scad", "mcp"])
def test_predictions_for_a_level_with_no_events_have_no_limit(penalty):
    frame = without_events(0)
    model = sa.rank_aft("Surv(time, event) ~ level + z", frame)
    with pytest.warns(sa.UnboundedEstimateWarning, match="no limit on 'level"):
        fit = model.fit_regularized(0.01, penalty) if penalty else model.fit()
    with pytest.warns(sa.UnboundedEstimateWarning, match="For 1 row,"):
        limits = fit.get_prediction(frame.iloc[[0, -1]], "median", n_resamples=20).conf_int()
    assert np.isinf(limits[1]).tolist() == [False, True]
    assert fit.predict(frame[:5], "median").notna().all()


@pytest.mark.parametrize("model", TIMED)
def test_a_factor_that_is_also_the_cluster_has_no_test(model):
    frame = make_frame(400).assign(site=np.arange(400) % 20)
    with pytest.warns(sa.InferenceWarning, match="compares single clusters"):
        fit = getattr(sa, model)("Surv(time, event) ~ C(site) + dose", frame, cluster="site").fit(
            n_resamples=30, seed=0
        )
    assert fit.wald_test_terms().table["pvalue"].isna()[["C(site)", "dose"]].tolist() == [1, 0]
    assert fit.pvalues.filter(like="site").isna().all()
    for test in (fit.wald_test, fit.score_test):
        with pytest.raises(ValueError, match="compares single clusters"):
            test("C(site)[T.1]")


@pytest.mark.parametrize("last_is_event", [False, True])
def test_the_tail_counts_whether_or_not_the_last_row_is_an_event(last_is_event):
    rng = np.random.default_rng(0)
    exog, time = rng.normal(size=(400, 1)), rng.exponential(size=400)
    time, event = np.minimum(time, 1.5), time < 1.5
    time[0], event[0] = 3, last_is_event
    fit = sa.BuckleyJames(time, event, exog).fit("none")
    assert 0.1 < fit.tail_mass < 0.3
    with pytest.warns(sa.ExtrapolationWarning, match="only a lower limit"):
        fit.predict(exog[:1], "mean")
    with pytest.warns(sa.ModelWarning, match="outlive the follow-up"):
        sa.StuteAFT(time, event, exog).fit("none")


def test_a_penalized_sandwich_gives_no_tests():
    fit = sa.RankAFT(*make_problem(n=120)).fit_regularized(0.06, cov_type="sandwich")
    assert fit.bse.notna().any() and fit.summary_frame()[["z", "p"]].isna().all(axis=None)
    assert "There are no tests" in str(fit.summary())
    with pytest.warns(sa.InferenceWarning, match="gives no tests"):
        assert np.isnan(fit.wald_test("x1").pvalue)


def test_an_unconverged_fit_prints_no_p_values(monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    with pytest.warns(sa.ConvergenceWarning):
        fit = sa.RankAFT(*make_problem(n=120)).fit()
    assert fit.pvalues.isna().all() and (fit.summary().table["P>|z|"] == "").all()


def test_the_default_grid_goes_on_until_the_score_turns():
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(3000, 12))
    time = np.exp(exog[:, :5] @ [1.5, 0.1, 0.1, 0.1, 0.1] + rng.normal(size=3000))
    model = sa.RankAFT(time, np.ones(3000), exog)
    cv = model.fit_cv(n_alphas=15, seed=0)
    assert cv.alpha_min > cv.path.alphas[-1]
    assert_allclose(cv.best.params[1:5].mean(), 0.1, atol=0.025)
    fixed = model.fit_cv(n_alphas=5, alpha_min_ratio=0.1, seed=0)
    assert fixed.alpha_min == fixed.path.alphas[-1]


@pytest.mark.filterwarnings("ignore:The data are too sparse")
def test_the_anchor_is_continuous_or_there_are_no_tests():
    frame = make_frame(300).assign(treated=np.arange(300) % 2, grade=lambda d: d.dose.round())
    frame["time"] *= np.exp(0.9 * frame.treated)
    assert sa.partial_rank("Surv(time, event) ~ treated + dose", frame).fit().anchor == "dose"
    with pytest.warns(sa.ModelWarning, match="'grade' has only 4 values"):
        fit = sa.partial_rank("Surv(time, event) ~ treated + grade", frame).fit()
    assert fit.tvalues.isna().all() and fit.conf_int().isna().all(axis=None)


def test_one_failed_resample_is_only_counted(monkeypatch):
    from survaft.fitting.refitter import PlainRefitter

    refit, calls = PlainRefitter.__call__, iter(range(100))
    monkeypatch.setattr(PlainRefitter, "__call__", lambda *a: refit(*a) if next(calls) else None)
    fit = sa.BuckleyJames(*make_problem(n=120, p=3)).fit(n_resamples=50, seed=0)
    assert fit.summary().facts["Resamples"] == "49, 1 failed"


@pytest.mark.parametrize("weighted", [True, False])
def test_a_level_with_no_events_is_not_significant_with_weights_or_clusters(weighted):
    rng, n = np.random.default_rng(0), 1000
    time, group = rng.exponential(size=n), np.arange(n) < 15
    event = (time < 0.03) & ~group
    options = {"weights": rng.uniform(0.9, 1.1, n)} if weighted else {"cluster": np.arange(n) // 2}
    data = np.where(event, time, 0.03), event, group * 1.0
    with pytest.warns(sa.UnboundedEstimateWarning):
        simple, other = (sa.RankAFT(*data, **each).fit() for each in ({}, options))
    assert_allclose(other.pvalues, simple.pvalues, atol=0.02)


def test_doubts_reach_predictions_and_percentile_intervals():
    frame = make_frame().assign(lone=np.arange(120) == 3)
    with pytest.warns(sa.InferenceWarning, match="Row 3 decides"):
        fit = sa.rank_aft("Surv(time, event) ~ dose + lone", frame).fit("perturbation", seed=0)
    table = fit.summary_frame(interval="percentile")
    assert table.loc["lone[T.True]"].equals(fit.summary_frame().loc["lone[T.True]"])
    assert fit.get_prediction(frame[:3]).se.notna().all()
    with pytest.warns(sa.InferenceWarning, match="far too narrow.*lone"):
        fit.get_prediction(frame[:4])


@known_misfit
def test_a_mean_that_is_cut_short_has_no_upper_limit():
    frame = make_frame().assign(event=lambda d: d.event * (d.time < d.time.median()))
    fit = sa.rank_aft("Surv(time, event) ~ dose", frame).fit()
    with pytest.warns(sa.ExtrapolationWarning, match="lower limit"):
        limits = fit.get_prediction(frame[:2], "mean", n_resamples=10, seed=0).conf_int()
    assert np.isfinite(limits[0]).all() and np.isinf(limits[1]).all()


def test_a_refit_and_its_influence_on_some_of_the_columns():
    fit = sa.RankAFT(*make_problem(n=150)).fit_regularized(0.03, refit=True)
    assert 1 < len(fit.selected) < 6
    assert fit.get_influence().dfbeta.columns.tolist() == fit.selected
