"""Tables and pictures are fit to print."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.duration.survfunc import survdiff

import survaft as sa
from survaft.data.sample import Sample
from survaft.results.risk_groups import RiskGroups

from common import make_frame

FRAME = make_frame(300).assign(
    high=lambda d: np.where(d.dose > 2, "<median", "$1 or $2"), male=lambda d: 1.0 * (d.sex == "m")
)
FIT = sa.rank_aft("Surv(time, event) ~ age + high + male", FRAME).fit()


def drawn(plot, *args, **options):
    ax = plot(*args, ax=Figure().subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax


def legend(ax):
    return [each.get_text() for each in ax.get_legend().get_texts()]


def test_levels_stay_text_in_statsmodels_tables():
    report, table = FIT.summary2(), FIT.summary().tables[1]
    for markup in (report.as_html(), report._repr_html_(), table.as_html(), table._repr_html_()):
        assert "&lt;median" in markup and "<median" not in markup
    for markup in (report.as_latex(), table.as_latex_tabular()):
        assert r"\textless{}median" in markup
    assert "<median" in report.as_text() and "<median" in str(table)
    assert r"\$1 or \$2" in FIT.table().as_markdown()


def test_frames_of_tests_print_whole():
    curves = FIT.adjusted_survival("high", n_resamples=20, seed=0)
    contrast = FIT.contrast({"age": [40, 60]}, {"age": 50})
    for frame in (curves.rmst(10), curves.median(), contrast, sa.anova(FIT)):
        with pd.option_context("display.width", 40, "display.max_columns", 3):
            printed = repr(frame)
        assert all(name in printed for name in frame.columns)
        assert "<0.001" in printed and "NaN" not in printed and "..." not in printed
        assert "&lt;0.001" in frame._repr_html_()
        assert type(frame[["p"]]) is pd.DataFrame and frame["p"].dtype == float
        assert pickle.loads(pickle.dumps(frame)).equals(frame)


def groups_of(time, event, group):
    n = len(time)
    sample = Sample(np.log(time), np.array(event, bool), np.zeros((n, 1)), np.ones(n))
    cuts = np.unique(group)[:-1] + 0.5
    return RiskGroups(sample, pd.RangeIndex(n), np.array(group, float), cuts, False)


def test_a_very_small_log_rank_p_is_not_zero():
    time, group = np.arange(1.0, 201), np.arange(200) // 100
    groups = groups_of(time, np.ones(200), group)
    statistic = survdiff(time, np.ones(200), group)[0]
    assert groups.statistic == pytest.approx(statistic)
    assert 0 < groups.pvalue == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-6, abs=0)


def test_a_group_censored_before_the_first_event_costs_no_degree_of_freedom():
    time, event, group = [3.0, 4, 6, 5, 7, 8], [1, 1, 1, 1, 1, 0], [0, 0, 0, 1, 1, 1]
    three = groups_of([*time, 1, 2], [*event, 0, 0], [*group, 2, 2])
    statistic, p = survdiff(np.array(time), np.array(event), np.array(group))
    assert (three.statistic, three.pvalue) == pytest.approx((statistic, p))


def test_a_median_is_the_middle_of_a_flat_stretch():
    groups = groups_of([1.0, 2, 3, 4, 5, 6, 7], np.ones(7), [0, 0, 0, 0, 1, 1, 1])
    assert groups.summary().table["median"].tolist() == ["2.5", "6"]


def test_censoring_is_marked_in_all_groups_or_none():
    event = np.append(np.arange(200) < 150, np.arange(200) < 50)
    groups = groups_of(np.tile(np.arange(1.0, 201), 2), event, np.arange(400) // 200)
    assert not any(line.get_marker() == "|" for line in drawn(groups.plot).lines)
    assert sum(line.get_marker() == "|" for line in drawn(FIT.risk_groups().plot).lines) == 2


@pytest.mark.parametrize(
    ("model", "style"), [("rank_aft", "steps-post"), ("flexible_aft", "default")]
)
def test_only_smooth_curves_slope(model, style):
    fit = getattr(sa, model)("Surv(time, event) ~ dose + male", FRAME).fit()
    adjusted = drawn(fit.adjusted_survival("male", n_resamples=5, seed=0).plot)
    for ax in (adjusted, drawn(fit.plot_survival, FRAME.head(2))):
        assert {line.get_drawstyle() for line in ax.lines} == {style}
    assert legend(adjusted) == legend(drawn(fit.plot_residuals, "male")) == ["0", "1"]


def test_conditional_curves_start_where_they_are_given():
    new = pd.DataFrame({"age": [40, 60], "high": "<median", "male": 1.0})
    ax = drawn(FIT.plot_survival, new, given=5)
    assert ax.get_xlim()[0] == 5 and "given survival to 5" in ax.get_ylabel()
    assert legend(ax) == ["age = 40", "age = 60"]
    assert legend(drawn(FIT.plot_survival, new.set_axis(["young", "old"]))) == ["young", "old"]


@pytest.mark.parametrize("terms", ["age + high + male", "high", "age", "dose + arm"])
def test_a_forest_has_ticks_on_both_sides_of_one(terms):
    ax = drawn(sa.rank_aft(f"Surv(time, event) ~ {terms}", FRAME).fit().plot_forest)
    ticks = ax.get_xticks()
    assert ax.get_xlim()[0] <= ticks.min() < 1 < ticks.max() <= ax.get_xlim()[1]
