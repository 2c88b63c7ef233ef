"""A model that does not fit says so, and its advice works."""

import re
import warnings

import misfits
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survaft as sa

from awkward import MODELS, Design
from common import PBC_FORMULA, by_chance, known_misfit, make_frame, reference

R = reference("misfit.json")
S = "Surv(time, event) ~ "


def drawn(generator, seed=0, **settings):
    return generator(np.random.default_rng(seed), **settings)


def unequal_spread(n=400):
    """``arm`` doubles the spread, and ``z`` has a constant time ratio."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": np.arange(n) % 2, "z": rng.normal(size=n), "event": 1})
    return frame.assign(time=np.exp(0.5 * frame.z + rng.normal(size=n) * (1 + frame.arm)))


@pytest.mark.parametrize("model", ["rank_aft", "buckley_james", "stute", "flexible_aft"])
def test_every_model_names_the_term(model):
    with pytest.warns(sa.MisfitWarning, match=r"not constant for 'arm' \(p < 0.001\):"):
        fit = getattr(sa, model)(S + "arm + z", unequal_spread()).fit("sandwich")
    table = fit.diagnostics
    assert table.index.tolist() == ["arm", "z", "global"]
    assert table["df"].tolist() == [1, 1, 2]
    assert table.loc["z", "p"] > 0.01 > 1e-6 > table.loc["global", "p"]
    assert table.loc["arm", "drift"] > 0.2
    summary = fit.summary()
    for text in (str(summary), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "Test of a constant time ratio" in text and "not constant for" in text


@pytest.mark.parametrize(
    "options",
    [
        {"weights": 1 + np.arange(400) % 3},
        {"freq_weights": 1 + np.arange(400) % 3},
        {"strata": np.arange(400) // 100},
        {"cluster": np.arange(400) // 4},
        {"offset": np.linspace(0, 0.1, 400)},
        {"entry": np.full(400, 1e-4)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_misfit_shows_with_every_kind_of_row(options):
    with pytest.warns(sa.MisfitWarning, match=r"not constant for 'arm' \(p < 0.001\):"):
        sa.rank_aft(S + "arm + z", unequal_spread(), **options).fit()


def test_the_misfit_shows_in_intervals_and_after_a_refit():
    frame = unequal_spread().assign(left=lambda d: 0.8 * d.time, right=lambda d: 1.25 * d.time)
    with pytest.warns(sa.MisfitWarning, match="not constant for 'arm'"):
        sa.flexible_aft("Interval(left, right) ~ arm + z", frame).fit()
    model = sa.rank_aft(S + "arm + z", frame)
    with pytest.warns(sa.MisfitWarning, match="not constant for 'arm'"):
        model.fit_regularized(1e-4, refit=True)
    with pytest.raises(ValueError, match="refit=True"):
        _ = model.fit_regularized(1e-4).diagnostics


def test_what_rests_on_the_term_says_so_and_the_remedies_work():
    frame = unequal_spread()
    with pytest.warns(sa.MisfitWarning, match=r"own_curves=True.*make it the strata"):
        fit = sa.rank_aft(S + "arm + z", frame).fit()
    assert "not constant for 'arm'" in fit.table().notes[0]
    for call in (
        lambda: fit.contrast({"arm": 1}, {"arm": 0}),
        lambda: fit.adjusted_survival("arm", n_resamples=5),
        lambda: fit.predict_survival(frame[:2], [1]),
    ):
        with pytest.warns(sa.MisfitWarning, match="on a constant time ratio for 'arm'"):
            call()
    fit.contrast({"z": 1}, {"z": 0})
    observed = (frame.time > 4).groupby(frame.arm).mean()
    own = fit.adjusted_survival("arm", own_curves=True, n_resamples=5).survival(4)
    assert_allclose(own["survival"], observed, atol=0.02)
    assert sa.rank_aft(S + "strata(arm) + z", frame).fit().diagnostics["p"].min() > 0.01


def test_a_clear_but_slight_misfit_is_shown_and_does_not_warn():
    fit = sa.RankAFT(*drawn(misfits.spread, n=100_000, ratio=1.04, share=0.5)).fit()
    assert fit.diagnostics.loc["x1", "p"] < 1e-6
    assert 0 < fit.diagnostics.loc["x1", "drift"] < 0.2


@known_misfit
def test_the_drift_does_not_shrink_with_the_strata():
    data = drawn(misfits.spread, n=20_000, ratio=1.2)
    drifts = [
        sa.RankAFT(*data, **options).fit("none").diagnostics.loc["x1", "drift"]
        for options in ({}, {"strata": np.arange(20_000) % 50})
    ]
    assert_allclose(drifts[1], drifts[0], rtol=0.1)


@by_chance
@pytest.mark.parametrize(
    ("model", "design"),
    [
        ("Gehan", Design("censoring by x", 0.5, 0.5)),
        ("log-rank", Design("clusters", 50, 0.5)),
        ("Gehan", Design("strata of", 20, 0.5)),
        ("log-rank", Design("delayed entry", 200, 0.5)),
    ],
    ids=str,
)
def test_the_test_holds_its_level(model, design):
    p = []
    for seed in range(200):
        data, options = design.draw(np.random.default_rng(seed))
        p.append(MODELS[model](*data, **options).fit("none").diagnostics["p"])
    p = pd.DataFrame(p).dropna().to_numpy()  # a false alarm of clumps leaves a fit untested
    assert len(p) > 195
    assert 0.02 < np.mean(p < 0.05) < 0.08
    assert 0.42 < np.mean(p) < 0.58


def test_the_test_ignores_order_units_and_coding_and_counts_copies():
    frame, terms = make_frame(200), "age + dose + arm"
    expected = sa.rank_aft(S + terms, frame).fit().diagnostics["statistic"]
    changed = frame.sample(frac=1, random_state=0).assign(
        time=lambda d: d.time / 7,
        age=lambda d: 1900 + d.age / 12,
        arm=lambda d: d.arm.map({"a": "z", "b": "y", "c": "x"}),
    )
    # The estimate is one of a small set that fit equally well, and the score is a step function.
    found = sa.rank_aft(S + terms, changed).fit().diagnostics["statistic"]
    assert_allclose(found, expected, atol=0.05)
    counts = 1 + (np.arange(200) % 5 == 0)
    counted = sa.rank_aft(S + terms, frame, freq_weights=counts).fit().diagnostics
    repeated = sa.rank_aft(S + terms, frame.loc[frame.index.repeat(counts)]).fit().diagnostics
    assert_allclose(counted["statistic"], repeated["statistic"], atol=0.05)


def test_a_long_sample_gets_the_test_of_all_its_rows(monkeypatch):
    data = drawn(misfits.spread, n=300_000, ratio=1.02, share=0.5)
    binned = sa.RankAFT(*data).fit("none").diagnostics
    monkeypatch.setattr("survaft.inference.rank_trend._PART_EVENTS", np.inf)
    whole = sa.RankAFT(*data).fit("none").diagnostics
    assert not binned.equals(whole)
    assert_allclose(binned["statistic"], whole["statistic"], rtol=0.08)


@known_misfit
@pytest.mark.parametrize("remove_data", [False, True])
def test_the_test_is_saved(remove_data, tmp_path):
    fit = sa.rank_aft(S + "arm + z", unequal_spread()).fit()
    fit.save(tmp_path / "fit", remove_data)
    again = sa.load(tmp_path / "fit", trusted=False)
    pd.testing.assert_frame_equal(again.diagnostics, fit.diagnostics)
    with pytest.warns(sa.MisfitWarning, match="This contrast rests"):
        again.contrast({"arm": 1}, {"arm": 0})


def test_the_usual_model_of_pbc_fits():
    assert sa.rank_aft(PBC_FORMULA, sa.datasets.load_pbc()).fit().diagnostics["p"].min() > 0.002


def test_a_plateau_does_not_draw_the_flexible_law_to_no_effect():
    with pytest.warns(sa.MisfitWarning, match="share who never fail"):
        fit = sa.FlexibleAFT(*drawn(misfits.cured)).fit()
    with pytest.warns(sa.MisfitWarning, match="These predictions rest"):
        control, treated = fit.predict_survival(np.array([[0.0], [1.0]]), [3])[3]
    assert fit.pvalues.item() < 0.001 and treated - control > 0.15


@known_misfit
def test_on_the_wilms_data_the_flexible_fit_agrees_with_survreg():
    formula = "Surv(edrel, rel) ~ C(stage) + histol + age"
    fit = sa.flexible_aft(formula, pd.DataFrame(R["wilms"])).fit()
    assert (np.abs(fit.params - R["wilms_coef"]) < 2 * fit.bse).all()
    assert fit.params["age"] < 0


def test_yearly_biopsies_do_not_shrink_the_flexible_error():
    fit = sa.flexible_aft("Surv(futime, status) ~ trt + stage", pd.DataFrame(R["udca"])).fit()
    assert fit.bse["trt"] == pytest.approx(R["udca_error"], rel=0.15)


def test_colon_recurrence_warns_of_its_plateau_and_of_a_median_never_seen():
    frame = pd.DataFrame(R["recurrence"]).assign(years=lambda d: d.time / 365.25)
    with pytest.warns(sa.MisfitWarning, match="not constant for 'rx'"):
        sa.flexible_aft("Surv(years, status) ~ rx", frame).fit()
    with pytest.warns(sa.MisfitWarning, match="not constant for 'rx'"):
        fit = sa.rank_aft("Surv(years, status) ~ rx", frame).fit()
    with pytest.warns(sa.MisfitWarning), pytest.warns(sa.ExtrapolationWarning, match="of 9.06"):
        assert fit.predict({"rx": "Lev+5FU"}, "median").item() > frame.years.max()
    own = fit.adjusted_survival("rx", own_curves=True, n_resamples=5).survival(5)
    assert own["difference"].abs().max() == pytest.approx(R["recurrence_difference"])


def test_the_scale_is_survregs():
    pbc, formula = sa.datasets.load_pbc(), "Surv(time, status == 2) ~ age + log(bili)"
    with warnings.catch_warnings(action="ignore", category=sa.MisfitWarning):
        assert sa.flexible_aft(formula, pbc, smoothing=np.inf).fit().scale == pytest.approx(
            R["pbc_scale"]
        )
        assert sa.flexible_aft(formula, pbc, strata="sex").fit().scale.index.tolist() == ["f", "m"]


@pytest.mark.filterwarnings("ignore:.*(Stute's estimate|rounded so coarsely|bends)")
@pytest.mark.parametrize("model", MODELS)
def test_every_model_finds_the_scans(model):
    with pytest.warns(sa.ModelWarning, match="clumps every 56,.*resolution=56, rounding='visit'"):
        MODELS[model](*drawn(misfits.scans)).fit("none")


@pytest.mark.filterwarnings("ignore:.*rounded so coarsely")
@pytest.mark.parametrize("verb", ["fit_path", "fit_cv", "fit_double_selection"])
def test_every_verb_finds_the_scans(verb):
    with pytest.warns(sa.ModelWarning, match="clumps every 56"):
        getattr(sa.RankAFT(*drawn(misfits.scans)), verb)()


def test_visits_are_intervals_and_remove_the_bias():
    time, event, exog = drawn(misfits.scans, n=4000)
    fit = sa.FlexibleAFT(time, event, exog, resolution=56, rounding="visit").fit()
    left, right = np.where(event, np.maximum(time - 56, 0), time), np.where(event, time, np.inf)
    assert_allclose(fit.params, sa.FlexibleAFT.from_intervals(left, right, exog).fit().params)
    assert (np.abs(fit.params - 0.3) < 2.5 * fit.bse).all()
    with pytest.raises(ValueError, match="unit of the times"):
        sa.FlexibleAFT(time / 365, event, exog, resolution=56, rounding="visit")


def test_the_advice_for_heaped_times_works():
    time, event, exog = drawn(misfits.heaped, n=5000)
    with pytest.warns(sa.ModelWarning, match="round them all to the nearest") as caught:
        stiffened = sa.FlexibleAFT(time, event, exog, resolution=1).fit()
    period = float(re.search(r"nearest (\d+)", str(caught[0].message))[1])
    years = period * np.round(time / period)
    advised = sa.FlexibleAFT(years, event, exog, resolution=period, rounding="nearest").fit()
    assert period == 12
    for fit in (stiffened, advised):
        assert abs(fit.params.item() - 0.2) < 2.5 * fit.bse.item()


@pytest.mark.parametrize("law", ["exponential", "two humps", "whole months", "repeated rows"])
def test_smooth_laws_have_no_clumps(law):
    from survaft.data.clumps import find_clumps

    found = []
    for rng in map(np.random.default_rng, range(200)):
        time = {
            "exponential": rng.exponential(size=200),
            "two humps": np.exp(rng.choice([-1, 1], 200) + 0.2 * rng.normal(size=200)),
            "whole months": np.ceil(8 * rng.exponential(size=200)),
            "repeated rows": rng.choice(rng.exponential(size=200), 200),
        }[law]
        found.append(find_clumps(sa.RankAFT(time, np.ones(200), np.arange(200)).data.sample))
    assert np.mean([period is not None for period in found]) <= 0.015


def test_two_visits_are_clumps_too():
    data = drawn(misfits.few_visits, n=2000)
    with pytest.warns(sa.ModelWarning, match="clumps every 36[456]"):
        sa.RankAFT(*data).fit("none")
    with pytest.warns(sa.ModelWarning, match="cannot identify the errors' law"):
        fit = sa.FlexibleAFT(*data, resolution=365, rounding="visit").fit()
    assert abs(fit.params.item() - 0.3) < 2.5 * fit.bse.item()


def test_uneven_visits_need_intervals():
    time, event, exog = drawn(misfits.few_visits, n=2000, n_visits=4)
    for options in ({}, {"resolution": 91, "rounding": "visit"}):
        with warnings.catch_warnings(record=True, action="always") as caught:
            sa.FlexibleAFT(time, event, exog, **options).fit()
        assert any(re.search("clumps near.*Interval", str(each.message)) for each in caught)
    last_clear = np.where(time > 130, time / 2, 0)
    ends = np.where(event, last_clear, time), np.where(event, time, np.inf)
    fit = sa.FlexibleAFT.from_intervals(*ends, exog).fit()
    assert abs(fit.params.item() - 0.3) < 2.5 * fit.bse.item()


def test_a_gap_that_a_covariate_makes_is_no_clump():
    rng = np.random.default_rng(0)
    group = np.arange(400) % 2
    fit = sa.RankAFT(np.exp(group + 0.03 * rng.normal(size=400)), np.ones(400), group).fit()
    assert fit.params.item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("model", ["rank_aft", "flexible_aft"])
def test_centring_a_partner_in_an_interaction_changes_nothing(model):
    time, event, arm = drawn(misfits.cured)
    age = np.random.default_rng(1).normal(60, 10, len(time))
    frame = pd.DataFrame({"time": time, "event": event, "arm": arm[:, 0], "age": age})
    fits = []
    for terms in ("arm * age", "arm * I(age - 60)"):
        with pytest.warns(sa.MisfitWarning, match="not constant for 'arm'"):
            fits.append(getattr(sa, model)(S + terms, frame).fit("sandwich"))
    assert_allclose(*(fit.diagnostics["statistic"] for fit in fits), rtol=0.02)
    assert_allclose(*(fit.params.iloc[-1] for fit in fits), atol=1e-4)


@known_misfit
def test_a_median_that_is_not_reached_still_gets_a_p_value():
    fit = sa.rank_aft("Surv(time, status) ~ node4", sa.datasets.load_colon()).fit()
    curves = fit.adjusted_survival("node4", own_curves=True, n_resamples=50, seed=0)
    with pytest.warns(sa.ExtrapolationWarning, match="does not reach one half"):
        assert curves.median()["p"].iloc[1] < 1e-8


def test_many_copies_of_each_row_are_not_coarse_rounding():
    frame = make_frame(150).assign(copies=5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        sa.flexible_aft(S + "age + dose", frame, freq_weights="copies").fit()
    assert not any("rounded" in str(each.message) for each in caught)


def test_repeated_rows_are_not_coarse_rounding():
    frame = make_frame(150)
    for seed in range(20):
        with warnings.catch_warnings(action="ignore", category=sa.MisfitWarning):
            resample = frame.sample(frac=1, replace=True, random_state=seed)
            assert sa.flexible_aft(S + "age + dose", resample).fit().pvalues.notna().all()


def test_extreme_weights_are_named_as_the_cause():
    frame = make_frame(2000).assign(weight=lambda d: np.where(d.index < 6, 400.0, 1))
    with pytest.warns(sa.InferenceWarning, match="extreme weights carry.*clip") as caught:
        sa.rank_aft(S + "sex + dose", frame, weights="weight").fit()
    assert not any("rare levels" in str(each.message) for each in caught)
    sa.rank_aft(S + "sex + dose", frame, weights=frame.weight.clip(upper=5)).fit()


def test_clusters_count_by_their_effective_number():
    frame = make_frame(600).assign(
        site=lambda d: np.where(d.index < 450, d.index % 5, d.index // 5)
    )
    with pytest.warns(sa.InferenceWarning, match="35 clusters so unequal.*worth only 9"):
        fit = sa.rank_aft(S + "dose", frame, cluster="site").fit()
    assert fit.pvalues.item() == pytest.approx(fit.score_test("dose").pvalue)
