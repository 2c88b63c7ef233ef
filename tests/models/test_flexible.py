"""The likelihood model."""

import cvxpy as cp
import follow_up
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.model_selection import cross_val_score
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from visits import LAWS, SCHEMES, draw

import survaft as sa
from survaft.sklearn import FlexibleAFTRegressor, FlexibleAFTRegressorCV, make_intervals

import awkward
from common import by_chance, reference

R = reference("intervals.json")
BCDETER = "Interval(lower, upper) ~ treat + z"
NEW = {"x1": 1, "x2": 0.3}


def bcdeter():
    return sa.datasets.load_bcdeter().assign(z=np.arange(1, 96) % 7)


def model(law="extreme value", scheme="rare visits", n=300, seed=0, **more):
    formula, data, options = draw(law, scheme, n, 0.5, np.random.default_rng(seed))
    return sa.flexible_aft(formula, data, **options, **more)


@pytest.mark.parametrize("left", ["Interval(lower, upper)", "Surv(lower, upper, type='interval2')"])
def test_at_a_normal_law_it_equals_survreg(left):
    made = sa.flexible_aft(f"{left} ~ treat + z", bcdeter(), smoothing=np.inf)
    fit, plain = made.fit("information"), R["plain"]
    assert_allclose([fit.params, fit.bse], [plain["coef"], plain["se"]], atol=1e-7)
    assert_allclose([fit.llf, fit.aic], [plain["llf"], plain["aic"]], atol=1e-7)
    assert fit.lr_test(["treat", "z"]).statistic == pytest.approx(2 * (fit.llf - plain["null"]))
    quantiles = [fit.predict({"treat": 2, "z": 3}, "quantile", q=q).item() for q in (0.2, 0.5)]
    assert_allclose(quantiles, plain["quantiles"], rtol=1e-6)
    moved = sa.flexible_aft(BCDETER + " + offset(z ** 2 / 50)", bcdeter(), smoothing=np.inf).fit()
    assert_allclose(moved.params, R["offset"], atol=1e-7)


def test_the_sandwich_equals_one_by_differences():
    formula, data, _ = draw("t3", "rare visits", 200, 0.5, np.random.default_rng(0))
    fit = sa.flexible_aft(formula, data, smoothing=np.inf).fit("sandwich")
    low, middle = (
        np.log(fit.predict({"x1": 0, "x2": 0}, "quantile", q=q).item()) for q in (0.2, 0.5)
    )

    def terms(point):
        median = np.exp(point[2] + data[["x1", "x2"]] @ point[:2])
        law = stats.lognorm(point[3], scale=median)
        return np.log(law.cdf(data["right"]) - law.cdf(data["left"]))

    point = np.array([*fit.params, middle, (low - middle) / stats.norm.ppf(0.2)])
    scores, bread = (
        approx_fprime(point, terms, centered=True),
        approx_hess(point, lambda b: terms(b).sum()),
    )
    pulls = np.linalg.solve(bread, scores.T)
    assert_allclose(fit.bse, np.linalg.norm(pulls, axis=1)[:2] * (200 / 198) ** 0.5, rtol=1e-5)


def test_real_data():
    fit = sa.flexible_aft("Interval(lower, upper) ~ treat", bcdeter()).fit()
    assert (
        np.abs(fit.params.item() - np.array([-0.566, -0.477, -0.416])) < [0.168, 0.19, 0.197]
    ).all()
    lung = pd.DataFrame(R["lung"])
    for rounding, how in [("up", np.ceil), ("down", np.floor), ("nearest", np.round)]:
        years = lung.assign(time=how(lung["time"] / 365.25))
        fit = sa.flexible_aft(
            "Surv(time, status == 2) ~ sex", years, resolution=1, rounding=rounding
        ).fit()
        assert 1.3 < np.exp(fit.params.item()) < 1.8
    with pytest.warns(sa.ModelWarning, match=r"flexible_aft\(formula, data, resolution=30,"):
        sa.rank_aft("Surv(30 * np.ceil(time / 300), status == 2) ~ sex", lung).fit("none")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("law", LAWS)
def test_it_recovers_the_effects_and_the_law(law, scheme):
    fit = model(law, scheme, 8000).fit()
    assert (np.abs(fit.params - 0.5) < 3 * fit.bse).all()
    truth = 3 * np.exp(0.25 + 0.15 + LAWS[law](np.random.default_rng(0), 10**5))
    found = fit.predict_survival(NEW, times := np.array([2.5, 4, 8])).iloc[0]
    assert_allclose(found, (truth[:, None] > times).mean(axis=0), atol=0.035)


@by_chance
def test_intervals_cover():
    limits = np.array([model(seed=seed).fit().conf_int() for seed in range(100)])
    assert 0.9 < np.mean((limits[..., 0] < 0.5) & (limits[..., 1] > 0.5)) < 0.99


@pytest.mark.parametrize("design", follow_up.DESIGNS)
def test_start_stop_rows(design):
    rng = np.random.default_rng(0)
    data = follow_up.DESIGNS[design](1500, 0.5, rng)
    fit = sa.flexible_aft(follow_up.FORMULA, data, subject="id").fit()
    assert (np.abs(fit.params - follow_up.truth(design, 0.5)) < 3 * fit.bse).all()
    cut = rng.uniform(data["start"], data["stop"])
    parts = pd.concat([data.assign(stop=cut, event=False), data.assign(start=cut)])
    again = sa.flexible_aft(follow_up.FORMULA, parts, subject="id").fit()
    assert_allclose([*again.params, *again.bse, again.llf], [*fit.params, *fit.bse, fit.llf], 1e-6)


def test_intervals_after_late_entry():
    formula, data, _ = draw("normal", "close visits", 6000, 0.5, np.random.default_rng(0))
    data = data.assign(entry=np.where(np.arange(6000) % 2, 0, 2.0))
    data = data[data["left"] >= data["entry"]]
    fit, ignored = (sa.flexible_aft(formula, data, **o).fit() for o in ({"entry": "entry"}, {}))
    assert abs(fit.params["x2"] - 0.5) < 0.04 < 0.5 - ignored.params["x2"]


def test_order_units_and_counts_change_nothing():
    formula, data, _ = draw("t3", "rare visits", 200, 0.5, np.random.default_rng(0))
    data["k"] = 1 + np.arange(200) % 3
    fit = sa.flexible_aft(formula, data, freq_weights="k").fit()
    other = data.loc[data.index.repeat(data["k"])].sample(frac=1, random_state=0)
    other[["left", "right"]] *= 30
    x = other[["x1", "x2"]] * [1, 1e4] + [0, 1e6]
    again = sa.FlexibleAFT.from_intervals(other["left"], other["right"], x).fit()
    assert_allclose([again.params, again.bse] * np.array([1, 1e4]), [fit.params, fit.bse], 1e-5)
    assert again.llf == pytest.approx(fit.llf)
    assert again.score((other["left"], other["right"], x)) == pytest.approx(fit.score(data))


def test_concordance_counts_the_pairs_whose_order_is_known():
    data = bcdeter()
    fit = sa.flexible_aft(BCDETER, data).fit()
    left, right, x = data["lower"].to_numpy(), data["upper"].to_numpy(), fit.predict().to_numpy()
    known = (right[:, None] < left) | (right[:, None] == left) & (left != right)
    assert fit.score() == pytest.approx(np.mean((np.sign(x - x[:, None])[known] + 1) / 2))


def test_errors_agree_and_clusters_count():
    made = model(n=400, strata=np.arange(400) % 2)
    fit = made.fit()
    for kind in ("sandwich", "bootstrap", "perturbation"):
        assert_allclose(made.fit(kind, n_resamples=60, seed=0).bse, fit.bse, rtol=0.25)
    assert_allclose(fit.conf_int(method="score"), fit.conf_int(), atol=0.3 * fit.bse.max())
    formula, data, _ = draw("normal", "rare visits", 300, 0.2, np.random.default_rng(0))
    once = sa.flexible_aft(formula, data, smoothing=np.inf).fit("sandwich")
    twice = sa.flexible_aft(
        formula, pd.concat([data] * 2), smoothing=np.inf, cluster=[*range(300)] * 2
    )
    assert_allclose(twice.fit().bse, once.bse, rtol=0.03)
    assert twice.fit().lr_test("x1").statistic == pytest.approx(once.tvalues["x1"] ** 2, rel=0.1)
    with pytest.raises(ValueError, match="gives no errors for weights"):
        twice.fit("information")


def test_anova_is_the_likelihood_ratio():
    small, large = (
        sa.flexible_aft(formula, bcdeter(), smoothing=np.inf).fit()
        for formula in ("Interval(lower, upper) ~ treat", BCDETER + " + I(z ** 2)")
    )
    table = sa.anova(small, large)
    assert table.columns.name == "likelihood-ratio test"
    assert table["statistic"].item() == pytest.approx(2 * (large.llf - small.llf))
    assert table["p"].item() == pytest.approx(stats.chi2.sf(table["statistic"].item(), 2))


def test_predictions_agree_with_each_other():
    fit, times = model("two humps", "close visits", 1000).fit(), np.linspace(1, 8, 2000)
    survival, hazard = fit.predict_survival(NEW, times, given=1), fit.predict_hazard(NEW, times)
    total = integrate.cumulative_trapezoid(hazard.iloc[0], times, initial=0)
    assert_allclose(survival.iloc[0], np.exp(-total), rtol=1e-5)
    area = 1 + integrate.trapezoid(survival.iloc[0], times)
    assert fit.predict(NEW, "rmst", tau=8, given=1).item() == pytest.approx(area, rel=1e-4)
    median = fit.predict(NEW, "median", given=1).item()
    assert fit.predict_survival(NEW, median, given=1).iloc[0, 0] == pytest.approx(0.5)
    low, high = (
        fit.get_prediction(NEW, "hazard", times=2, n_resamples=30, seed=0).conf_int().iloc[0]
    )
    assert low < fit.predict_hazard(NEW, 2).iloc[0, 0] < high
    law = fit.error_law()
    assert integrate.trapezoid(law["density"], law.index) == pytest.approx(0.998, abs=1e-3)
    assert len(fit.plot_law().lines) >= 4


def test_the_hazard_follows_a_path_and_the_tail_is_flagged():
    data = follow_up.treatment_switch(500, 0.5, np.random.default_rng(0))
    fit = sa.flexible_aft(follow_up.FORMULA, data, subject="id").fit()
    path = {"start": [0, 1], "x1": [0, 1], "x2": [0, 0]}
    near = np.log(fit.predict_survival(path, [1.4999, 1.5001], path=True).iloc[0])
    assert fit.predict_hazard(path, 1.5, path=True).iloc[0, 0] == pytest.approx(
        -near.diff().iloc[1] / 2e-4
    )
    with pytest.warns(sa.ExtrapolationWarning, match="tail is assumed"):
        model("normal", "five values").fit().predict(NEW, "quantile", q=0.999)


def test_reports():
    fit = sa.flexible_aft("Interval(lower, upper) ~ C(treat) + z", bcdeter()).fit()
    ratio = fit.contrast({"treat": 2}, {"treat": 1})["time_ratio"].item()
    assert ratio == pytest.approx(fit.table().frame["time_ratio"].min())
    adjusted = fit.adjusted_survival("treat", n_resamples=20, seed=0)
    expected = fit.predict_survival(bcdeter().assign(treat=2), 24).mean().item()
    assert adjusted.survival(24).loc[2, "survival"] == pytest.approx(expected)
    assert adjusted.median()["median"].is_monotonic_decreasing and adjusted.plot().lines
    assert fit.get_influence().dfbetas.std().between(0.07, 0.14).all()
    for call in (fit.check, fit.validate, fit.residuals, fit.plot_residuals, fit.risk_groups):
        with pytest.raises(ValueError, match="cannot allow for intervals"):
            call()


def wide(n, p, scheme="rare visits"):
    rng = np.random.default_rng(0)
    formula, data, _ = draw("normal", scheme, n, 0.8, rng)
    noise = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("z")
    return sa.flexible_aft(formula.replace("x1 + x2", "."), data.join(noise))


@pytest.mark.parametrize(
    "penalty",
    [
        "lasso", "ridge", "elastic_net", "scad", "mcp", "adaptive_lasso", "adaptive_elastic_net",
        "weighted_elastic_net", sa.GroupLasso("terms"), sa.SparseGroupLasso("terms"),
        sa.OverlappingGroupLasso({"a": ["x1", "x2"], "b": ["x2", "z0"]}),
    ],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("p", [6, 130])
def test_every_penalty_tunes(penalty, p):
    cv = wide(120, p).fit_cv(penalty, 3, n_alphas=8, alpha_min_ratio=0.1, seed=0)
    assert cv.converged and cv.best.params.abs().idxmax() in ("x1", "x2")


def test_the_path_meets_a_general_solver_and_ends_at_the_plain_fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 5))
    y = x[:, 0] - x[:, 1] / 2 + rng.normal(size=80)
    made = sa.FlexibleAFT(np.exp(y), np.ones(80), x, smoothing=np.inf)
    b, a = cp.Variable(5), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.norm(y - a - x @ b) / 80**0.5 + 0.1 * cp.norm1(b)))
    problem.solve(cp.CLARABEL)
    fit = made.fit_regularized(0.1, standardize=False)
    assert fit.objective == pytest.approx(problem.value, rel=1e-6)
    flexible = wide(300, 3)
    assert_allclose(flexible.fit_regularized(1e-7).params, flexible.fit().params, atol=1e-4)
    assert flexible.fit_path().select("bic").selected == flexible.fit_noise(seed=0).selected[:2]


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data, tmp_path):
    rounded, cv = model(scheme="five values"), wide(200, 6).fit_cv(residuals="out_of_fold", seed=0)
    for results, new in [(rounded.fit(), NEW), (cv, dict.fromkeys(cv.model.exog_names, 0.1))]:
        results.save(tmp_path / "saved", remove_data)
        loaded = sa.load(tmp_path / "saved", trusted=False)
        fits = [getattr(each, "best", each) for each in (results, loaded)]
        assert str(fits[0].summary()) == str(fits[1].summary())
        assert_allclose(*(each.predict_hazard(new, [3, 5]) for each in fits))


def test_scikit_learn():
    data = draw("normal", "rare visits", 300, 0.8, np.random.default_rng(0))[1]
    x, y = data[["x1", "x2"]], make_intervals(data["left"], data["right"])
    assert cross_val_score(FlexibleAFTRegressor(), x, y, cv=3).mean() > 0.75
    tuned = FlexibleAFTRegressorCV(alphas=5).fit(x, y)
    assert 0 < tuned.predict_survival_function(x[:1])[0](3.0) < 1


def test_it_says_when_the_law_is_not_identified():
    rng = np.random.default_rng(0)
    x, visit = rng.integers(2, size=(2, 20_000))
    visit, time = 1 + 9.0 * visit, 3 * np.exp(1.2 * x + 2 * rng.normal(size=20_000))
    ends = np.where(time > visit, visit, 0), np.where(time > visit, np.inf, visit)
    with pytest.warns(sa.ModelWarning, match="cannot identify the errors' law"):
        sa.FlexibleAFT.from_intervals(*ends, x).fit()
    with pytest.raises(ValueError, match="whether the event came by 1"):
        sa.FlexibleAFT.from_intervals(*(end[visit == 1] for end in ends), x[visit == 1])


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_level_that_is_all_censored_on_one_side_is_unbounded(side):
    formula, data, _ = draw("normal", "rare visits", 300, 0.5, np.random.default_rng(0))
    data["rare"] = data[side].isin([0, np.inf]) & (data.index < 25)
    with pytest.warns(sa.UnboundedEstimateWarning, match="rare"):
        fit = sa.flexible_aft(formula + " + rare", data).fit()
    limits = fit.conf_int()
    assert np.isinf(limits.iloc[0, int(side == "right")]) and np.isfinite(limits[1:]).all(axis=None)


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        ((9, 5), r"reversed in 1 row \(index 3\)"),
        ((0, 0), "empty"),
        ((np.inf, np.inf), "empty"),
        ((-1, 4), "negative"),
    ],
)
def test_bad_intervals_are_named(ends, message):
    data = bcdeter().astype(float)
    data.loc[3, ["lower", "upper"]] = ends
    with pytest.raises(ValueError, match=message):
        sa.flexible_aft(BCDETER, data)


def test_other_refusals():
    data = bcdeter()
    data.loc[0, "upper"] = np.nan
    assert sa.flexible_aft(BCDETER, data).fit().n_dropped == 1
    for other in (sa.rank_aft, sa.buckley_james, sa.stute, sa.partial_rank):
        with pytest.raises(ValueError, match=r"Use flexible_aft\(formula, data\)"):
            other(BCDETER, data)
    with pytest.raises(ValueError, match="not rounded to 30"):
        sa.flexible_aft("Surv(lower, upper > 0) ~ z", data, resolution=30)
    with pytest.raises(ValueError, match="needs 10 events"):
        sa.flexible_aft(BCDETER, data, strata="z")


def test_many_columns_cannot_herd_the_residuals():
    rng, z = np.random.default_rng(0), []
    for _ in range(12):
        exog = rng.normal(size=(150, 12))
        z += [*sa.FlexibleAFT(rng.weibull(1.3, 150), rng.random(150) < 0.8, exog).fit().tvalues]
    assert 0.8 < np.std(z) < 1.2


@pytest.mark.parametrize(("rounding", "to"), [("up", np.ceil), ("nearest", np.round)])
def test_follow_up_may_close_inside_a_unit(rounding, to):
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(10_000, 1))
    time = np.exp(1 + 0.5 * exog[:, 0]) * rng.weibull(1.4, 10_000)
    recorded, event = to(np.minimum(time, 3.3)), time <= 3.3
    fit = sa.FlexibleAFT(recorded, event, exog, resolution=1, rounding=rounding).fit()
    assert abs(fit.params.item() - 0.5) < 2.5 * fit.bse.item()
    assert f"{np.sum(event & (recorded == recorded.max())):,}" in str(fit.summary())


@pytest.mark.parametrize("response", ["Surv(year, status)", "Interval(year, right)"])
def test_coarse_times_taken_as_exact_get_no_tests(response):
    data = sa.datasets.load_colon().assign(year=lambda data: np.ceil(data["time"] / 365))
    data["right"] = data["year"].where(data["status"] == 1)
    with pytest.warns(sa.ModelWarning, match="resolution=1.*No test holds"):
        fit = sa.flexible_aft(f"{response} ~ rx + node4", data).fit()
    assert fit.pvalues.isna().all()


def awkward_model(kind, size, effect, alone, seed, **more):
    data, options = awkward.Design(kind, size, effect, alone).draw(np.random.default_rng(seed))
    return sa.FlexibleAFT(*data, **options, **more)


@pytest.mark.parametrize(("size", "seed"), [(100, 104), (30, 239), (30, 66)])
def test_a_plateau_does_not_split_the_law_between_groups(size, seed):
    # From the normal law's fit alone, these end with a hump for each group, 4 to 7 apart.
    # The smoothing is fixed, since by chance the groups' plateaus differ at p < 0.01.
    with pytest.warns(sa.MisfitWarning, match="A rank fit"):
        fit = awkward_model("plateau, group", size, 0, True, seed, smoothing=2).fit("none")
    assert abs(fit.params.item()) < 0.7


@pytest.mark.parametrize("smoothing", [None, np.inf])
def test_a_runaway_with_late_entry_is_reported(smoothing):
    with pytest.warns(sa.ConvergenceWarning, match="ran away"):
        fit = awkward_model("age scale", 60, 0.5, False, 198, smoothing=smoothing).fit("none")
    assert not fit.converged


@pytest.mark.parametrize(
    "case", [("age scale", 60, 0.5, False, 255), ("plateau, group", 30, 0, True, 180)]
)
def test_the_likelihood_ratio_stands_in_where_it_contradicts_wald(case):
    with pytest.warns(sa.InferenceWarning, match="bends.*likelihood-ratio tests"):
        fit = awkward_model(*case).fit()
    assert fit.pvalues["x1"] == pytest.approx(fit.lr_test("x1").pvalue)
    assert abs(fit.tvalues["x1"] - fit.params["x1"] / fit.bse["x1"]) > 1


def test_few_clusters_do_not_look_like_an_unidentified_law():
    for seed in (9, 10, 12):  # a warning is an error
        assert awkward_model("clusters", 15, 0.5, False, seed).fit().converged
