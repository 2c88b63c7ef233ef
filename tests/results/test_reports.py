import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import survaft as sa
from survaft.inference import lack_of_fit

from common import by_chance, known_misfit, make_frame, reference

COLON = sa.datasets.load_colon().assign(years=lambda d: d.time / 365.25)
DEATH, S, FRAME = "Surv(years, status) ~ ", "Surv(time, event) ~ ", make_frame(200)
with pytest.warns(sa.MisfitWarning, match="node4"):  # it matters most early on
    FIT = sa.rank_aft(DEATH + "rx * sex + ns(age, df=3) + node4", COLON).fit()
ARMS = {"rx": "Lev+5FU"}, {"rx": "Obs"}
LIMITS = ["time_ratio", "ci_lower", "ci_upper"]


@known_misfit
def test_a_subgroups_ratio_is_the_main_effect_of_a_recoded_model():
    table = FIT.contrast(*ARMS, at={"sex": [0, 1]})
    recoded = sa.rank_aft(FIT.model.formula, COLON.assign(sex=1 - COLON.sex)).fit()
    for sex, fit in enumerate([FIT, recoded]):
        row = fit.summary_frame().loc["rx[T.Lev+5FU]"]
        expected = row[["time_ratio", "time_ratio_lower", "time_ratio_upper", "p"]]
        assert_allclose(table.loc[sex, [*LIMITS, "p"]], expected, rtol=1e-5)
    assert_allclose(table["p_interaction"], FIT.pvalues["rx[T.Lev+5FU]:sex"])
    assert FIT.contrast(*ARMS).index.tolist() == [1] and FIT.contrast(*ARMS).index.name == "sex"


def test_a_splines_ratio_is_that_of_predicted_times_and_has_any_offset():
    fit = sa.stute(S + "ns(age, 3) + offset(log(age))", FRAME).fit()
    medians = fit.predict({"age": [40, 60, 70]}, "median")
    table = fit.contrast({"age": [40, 60, 70]}, {"age": 60})
    assert_allclose(table["time_ratio"], medians / medians[1])
    assert table.loc[60, LIMITS].tolist() == [1, 1, 1]
    assert fit.summary_frame()["time_ratio"].isna().all()
    assert fit.summary().table.columns.is_unique


def test_doubted_contrasts_use_the_score_test():
    frame = FRAME.assign(arm=FRAME.arm.mask(FRAME.index < 2, "rare"))
    with pytest.warns(sa.InferenceWarning):
        fit = sa.rank_aft(S + "arm + dose", frame).fit()
        other = sa.rank_aft(S + "C(arm, Treatment('b')) + dose", frame).fit()
    found = fit.contrast({"arm": "rare"}, {"arm": "b"}).iloc[0]
    assert_allclose(found[LIMITS[1:]], np.exp(other.conf_int().iloc[2]), rtol=0.03)
    assert_allclose(found["p"], other.pvalues.iloc[2], atol=0.01)
    assert fit.table().frame.loc[("arm", "rare"), "p"] == fit.pvalues["arm[T.rare]"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.contrast({"rxx": "Lev"}, {"rxx": "Obs"}), "Did you mean 'rx'"),
        (lambda: FIT.contrast({"rx": "none"}, {"rx": "Obs"}), "knows only"),
        (lambda: FIT.contrast({"rx": "Lev"}, {"sex": 1}), "the same variables"),
        (lambda: FIT.adjusted_survival("age"), "values="),
        (lambda: FIT.table({"sexx": "Sex"}), "does not have"),
        (lambda: FIT.table({"sex": {2: "Male"}}), "level 2"),
        (lambda: FIT.validate(against=FIT), "needs new data"),
        (lambda: FIT.model.fit_regularized(0.01).check(), "penalized fit has no checks"),
        (lambda: FIT.model.fit_regularized(0.01, refit=True).validate(), "selection"),
        (lambda: sa.anova(FIT, sa.rank_aft(DEATH + "nodes", COLON).fit()), "different rows"),
        (lambda: sa.anova(FIT, sa.rank_aft(DEATH + "obstruct", COLON).fit()), "does not extend"),
        (lambda: sa.anova(FIT, sa.rank_aft(DEATH + "sex + strata(surg)", COLON).fit()), "strata"),
        (lambda: sa.partial_rank(S + "age + dose", FRAME).fit().check(), "no residuals"),
        (
            lambda: sa.partial_rank(S + "dose + sex", FRAME).fit().adjusted_survival("sex"),
            "no times",
        ),
        (
            lambda: (
                sa.rank_aft(S + "age + strata(sex)", FRAME)
                .fit()
                .contrast({"sex": "m"}, {"sex": "f"})
            ),
            "defines the strata",
        ),
    ],
)
@known_misfit
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("terms", ["arm * age + dose", "age + strata(arm) + offset(dose / 4)"])
def test_adjusted_curves_average_each_rows_prediction(terms):
    fit = sa.rank_aft(S + terms, FRAME, weights="dose").fit()
    curves = fit.adjusted_survival("arm", n_resamples=30, seed=0)
    average = partial(np.average, weights=FRAME.dose, axis=0)
    for arm in "abc":
        rows, median = FRAME.assign(arm=arm), curves.median().loc[arm, "median"]
        expected = average(fit.predict_survival(rows, [5, 10]))
        assert_allclose(curves.summary_frame([5, 10]).loc[arm, "survival"], expected)
        assert_allclose(curves.rmst(9).loc[arm, "rmst"], average(fit.predict(rows, "rmst", tau=9)))
        before, after = average(fit.predict_survival(rows, median * np.array([1 - 1e-6, 1 + 1e-6])))
        assert before > 0.5 >= after
    assert "averaged" in repr(curves)


@known_misfit
def test_on_colon_the_restricted_means_agree_with_kaplan_meiers():
    known = reference("colon.json")
    gaps = np.array(known["rmst"][1:]) - known["rmst"][0]
    errors = np.hypot(known["rmst_se"][1:], known["rmst_se"][0])
    fit = sa.rank_aft(DEATH + "rx", COLON).fit()
    table = fit.adjusted_survival("rx", n_resamples=5, seed=0).rmst(7)
    assert (np.abs(table["difference"][1:] - gaps) < 0.5 * errors).all()
    # The ratio is not constant, so early horizons need each arm's own curve.
    assert fit.check(seed=0).table.loc["rx", "p"] < 0.05
    table = fit.adjusted_survival("rx", own_curves=True, seed=0).rmst(7)
    assert_allclose(table["rmst"], known["rmst"], rtol=1e-9)
    assert_allclose(table["std_err"][1:], errors, rtol=0.15)


@known_misfit
def test_the_error_of_c_is_rs():
    fit, known = sa.rank_aft(DEATH + "I(age + 100 * node4)", COLON).fit(), reference("colon.json")
    with pytest.warns(sa.InferenceWarning, match="training rows"):
        row = fit.validate(COLON, n_resamples=5).table.loc["Harrell's C"]
    assert_allclose(row[["estimate", "std_err"]], [known["c"], known["c_se"]], rtol=1e-6)


def test_validation_equals_the_metrics_and_pairs_fits():
    new = make_frame(300, seed=1).assign(age=lambda d: d.age.mask(d.index < 10))
    fit, small = (sa.rank_aft(S + terms, FRAME).fit() for terms in ("age + dose + arm", "dose"))
    table, rows = fit.validate(new, [8], tau=20, n_resamples=40).table, new.dropna()
    outcome, linear = (rows.time, rows.event), fit.predict(rows)
    curve = SurvfuncRight(*outcome)
    expected = [
        sa.metrics.concordance(*outcome, linear),
        sa.metrics.uno_concordance(*outcome, linear, tau=20),
        sa.metrics.time_dependent_auc(*outcome, linear, 8).item(),
        sa.metrics.brier_score(*outcome, fit.predict_survival(rows, 8), 8).item(),
        (alive := curve.surv_prob[curve.surv_times <= 8][-1]) * (1 - alive),
    ]
    assert_allclose(table["estimate"][:5], expected)
    slope = sa.RankAFT(*outcome, linear).fit()
    assert_allclose(table.iloc[-1, :2], [slope.params.item(), slope.bse.item()], rtol=1e-3)
    paired = fit.validate(new, 8, against=small, n_resamples=40).table
    assert_allclose(paired.iloc[0]["other"], small.score(rows))
    assert paired.iloc[0]["p"] < 0.01
    assert (fit.validate(new, against=fit, n_resamples=5).table["std_err"] == 0).all()
    assert fit.risk_groups(FRAME[50:]).optimistic and not fit.risk_groups(new).optimistic


def test_the_bootstrap_takes_off_the_optimism_of_noise():
    rng = np.random.default_rng(0)
    fit = sa.RankAFT(rng.exponential(size=120), np.ones(120), rng.normal(size=(120, 12))).fit()
    table = fit.validate(n_resamples=40).table
    assert (
        table.loc["Harrell's C", "apparent"] > 0.58 and table.loc["Harrell's C", "optimism"] > 0.05
    )
    assert table.loc["Calibration slope", "optimism"] > 0.3


def test_on_pbc_bilirubin_fails_and_its_logarithm_passes():
    pbc, rest = sa.datasets.load_pbc(), " + protime + albumin + age + edema"
    raw, logged = (
        sa.rank_aft(f"Surv(time, status == 2) ~ {term}{rest}", pbc).fit().check(seed=0).table["p"]
        for term in ("bili", "log(bili)")
    )
    assert raw[["bili", "omnibus"]].max() < 0.01 and logged.min() > 0.05


@by_chance
def test_null_paths_have_the_spread_of_the_observed_ones():
    observed, null = [], []
    for seed in range(150):
        fit = sa.rank_aft(S + "age + dose + arm", make_frame(200, seed)).fit("none")
        paths = fit.check(["dose", "arm"], n_paths=50, seed=seed)._tests
        observed.append([np.mean(each.observed**2) for _, _, each in paths.values()])
        null.append([np.mean(each.null**2) for _, _, each in paths.values()])
    assert_allclose(np.mean(observed, axis=0), np.mean(null, axis=0), rtol=0.25)


@known_misfit
def test_a_ratio_that_is_not_constant_shows():
    rng, arm = np.random.default_rng(0), np.arange(400) % 2
    time = np.exp(rng.normal(size=400) * (1 + arm))
    assert sa.RankAFT(time, np.ones(400), arm).fit().check(seed=0).table.loc["x1", "p"] < 0.01


def test_checks_ignore_row_order_and_count_copies():
    frame = FRAME.assign(n=1 + FRAME.index % 3)
    counted = sa.rank_aft(S + "age + dose + sex", frame, freq_weights="n").fit().check(seed=0)
    rows = frame.loc[frame.index.repeat(frame.n)].sample(frac=1, random_state=0)
    repeated = sa.rank_aft(S + "age + dose + sex", rows).fit().check(seed=0)
    assert_allclose(counted.table["statistic"], repeated.table["statistic"], rtol=1e-6)
    assert_allclose(counted.table["p"], repeated.table["p"], atol=0.05)


def test_residuals_equal_a_loop():
    fit = sa.rank_aft(S + "age + dose", FRAME, strata="sex").fit()
    resid, event, sex = fit.resid.round(9).to_numpy(), FRAME.event.to_numpy(), FRAME.sex.to_numpy()
    at_risk = (resid >= resid[:, None]) & (sex == sex[:, None])
    hazard = (event / at_risk.sum(axis=1)) @ at_risk
    assert_allclose(fit.residuals("cox-snell"), hazard, atol=1e-12)
    assert_allclose(fit.residuals(), event - hazard, atol=1e-12)
    deviance = -2 * (event - hazard + np.log(hazard**event))
    assert_allclose(fit.residuals("deviance") ** 2, deviance, atol=1e-10)
    assert lack_of_fit.cumulative_hazard(fit.model.data.sample, resid).min() >= 0


@known_misfit
def test_anova_of_one_fit_equals_that_of_nested_ones():
    table = sa.anova(FIT)
    for label, terms in [
        ("rx", "sex + ns(age, df=3) + node4"),
        ("rx: interactions", "rx + sex + ns(age, df=3) + node4"),
        ("age: non-linear", "rx * sex + age + node4"),
    ]:
        nested = sa.anova(FIT, sa.rank_aft(DEATH + terms, COLON).fit()).iloc[0]
        assert_allclose(table.loc[label], nested, rtol=0.02)
    assert table["df"].tolist() == [4, 2, 3, 2, 3, 2, 1]
    assert_allclose(table.loc["node4", "p"], FIT.score_test("node4").pvalue)
    curved = sa.rank_aft(S + "ns(log(dose), 3) * sex + age + I(age**2)", FRAME).fit("none")
    assert sa.anova(curved)["df"].filter(like="non-linear").tolist() == [4, 1]


LABELS = {
    "rx": ("Arm & dose, 5%", {"Obs": "None_[x]"}),
    "sex": {0: "Women", 1: "Men"},
    "age": "Age",
}


def test_the_table():
    table = FIT.table(LABELS)
    frame, deaths = table.frame, COLON.groupby("rx", observed=True).status
    assert frame.loc["Arm & dose, 5%"][1:][["n", "events"]].to_numpy().T.tolist() == [
        deaths.size().tolist(),
        deaths.sum().tolist(),
    ]
    assert_allclose(frame.loc[("sex", "Men"), LIMITS], FIT.summary_frame().loc["sex"][-3:])
    joint = FIT.wald_test_terms().table["pvalue"]
    assert_allclose(frame.loc[("Age (curve, 3 df)", ""), "p"], joint["ns(age, df=3)"])
    assert np.isnan(frame.loc[("Age (curve, 3 df)", ""), "time_ratio"])
    assert table.text.iloc[1].tolist() == ["None_[x]", "315", "168", "reference", ""]
    assert "Arm &amp; dose" in table.as_html() and r"None\_\[x\]" in table.as_markdown()
    assert '"Arm & dose, 5% (sex = Women)"' in table.as_csv()
    summed = sa.rank_aft(DEATH + "C(rx, Sum) + log(age)", COLON).fit().table().frame
    plain = sa.rank_aft(DEATH + "rx + log(age)", COLON).fit().table().frame
    assert_allclose(summed[LIMITS], plain[LIMITS], rtol=1e-5)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles(tmp_path):
    body = FIT.table(LABELS).as_latex() + FIT.summary().as_latex()
    page = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "table.tex").write_text(page)
    command = ["pdflatex", "-halt-on-error", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, input=b"").returncode == 0


@pytest.mark.parametrize("remove_data", [False, True])
def test_reports_after_saving(remove_data, tmp_path):
    FIT.save(tmp_path / "fit", remove_data)
    copy = sa.load(tmp_path / "fit", trusted=False)
    assert copy.table().as_text() == FIT.table().as_text()
    assert copy.contrast(*ARMS).equals(FIT.contrast(*ARMS))
    assert copy.risk_groups(COLON).optimistic
    if remove_data:
        with pytest.raises(ValueError, match="remove_data=True"):
            copy.check()
    else:
        assert copy.check(seed=0).table.equals(FIT.check(seed=0).table)


def test_format_1_lacks_the_variables():
    with pytest.raises(ValueError, match="format 1 did not keep"):
        sa.load(Path(__file__).parents[1] / "reference/saved_1/rank.survaft").table()


@pytest.mark.filterwarnings("ignore::survaft.ModelWarning")
@pytest.mark.parametrize("model", [sa.buckley_james, sa.stute, sa.partial_rank, sa.flexible_aft])
def test_the_other_models_report_with_clusters_and_missing_rows(model):
    frame = FRAME.assign(age=FRAME.age.mask(FRAME.index % 9 == 0), pair=FRAME.index // 2)
    fit = model(S + "dose + age + arm", frame, cluster="pair").fit(n_resamples=30, seed=0)
    assert fit.table().frame.loc["arm"]["n"].sum() == fit.nobs
    assert_allclose(fit.contrast({"arm": "b"}, {"arm": "a"})["std_err"], fit.bse["arm[T.b]"])
    assert sa.anova(fit).loc["arm", "p"] < 0.01
    assert fit.validate(n_resamples=4).table.loc["Harrell's C", "estimate"] > 0.6
    if model is not sa.partial_rank:
        assert fit.check(seed=0).table["p"].min() > 0.01
        assert fit.adjusted_survival("arm", n_resamples=20, seed=0).rmst(9).loc["b", "p"] < 0.05


def test_every_result_prints_its_numbers():
    genes = sa.rank_aft(S + ".", FRAME)
    for result, word in [
        (FIT.get_prediction(COLON[:2]), "ci_lower"),
        (FIT.risk_groups(), "optimistic"),
        (sa.screen(genes), "dose"),
        (sa.stability_selection(genes, n_resamples=4, seed=0), "dose"),
    ]:
        assert word in repr(result)
    assert isinstance(sa.anova(FIT), pd.DataFrame)


@known_misfit
def test_labels_and_notes_do_not_mislead():
    recoded = sa.rank_aft(DEATH + "I(node4 == 0)", COLON).fit()
    with pytest.raises(ValueError, match="recodes 'node4'"):
        recoded.table({"node4": {0: "Up to 4", 1: "Over 4"}})
    assert FIT.table(LABELS).text["Variable"][0] == "Arm & dose, 5% (sex = Women)"
    both = FIT.contrast({"rx": ["Lev", "Lev+5FU"]}, {"rx": "Obs"}, at={"sex": [0, 1]})
    assert_allclose(both["p_interaction"][::2], FIT.pvalues.filter(like=":sex"))
    for call in (
        partial(FIT.contrast, {"sex": 2}, {"sex": 1}),
        partial(FIT.contrast, {"age": 150}, {"age": 60}),
    ):
        with pytest.warns(sa.ExtrapolationWarning, match="beyond"):
            call()
    assert FIT.risk_groups(
        pd.concat([COLON, *(COLON.assign(years=COLON.years * k) for k in (1.1, 1.2))])
    ).optimistic


def test_the_calibration_slope_is_of_the_whole_prediction():
    fit, new = sa.rank_aft(S + "age + offset(2 * dose)", FRAME).fit(), make_frame(200, seed=1)
    slope = sa.RankAFT(new.time, new.event, fit.predict(new)).fit().params.item()
    assert_allclose(fit.validate(new, n_resamples=2).table["estimate"].iloc[-1], slope, rtol=1e-4)
