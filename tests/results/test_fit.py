import csv
import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import survaft as sa

from common import make_frame

FRAME = make_frame()
FIT = sa.rank_aft("Surv(time, event) ~ arm + age + np.log(dose)", FRAME).fit()


def test_the_table_is_consistent():
    table = FIT.summary_frame(alpha=0.1)
    assert_allclose(table.std_err**2, np.diag(FIT.cov_params()))
    assert_allclose(table.p, 2 * stats.norm.sf(abs(table.coef / table.std_err)))
    limits = stats.norm.interval(0.9, table.coef, table.std_err)
    assert_allclose(table[["ci_lower", "ci_upper"]].T, limits)
    assert_allclose(table[["time_ratio_lower", "time_ratio_upper"]].T, np.exp(limits))


def test_every_format_has_the_same_numbers():
    summary = FIT.summary()
    row = FIT.summary_frame().loc["np.log(dose)"]
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        for value in row[["coef", "std_err", "ci_lower", "time_ratio"]]:
            assert f"{value:.4f}" in text
        assert str(FIT.n_events) in text


def test_names_stay_text_in_every_format():
    frame = FRAME[["time", "event"]].assign(**{"<b>&a_1%": FRAME.age, "=1+1": FRAME.dose})
    summary = sa.rank_aft("Surv(time, event) ~ .", frame).fit().summary()
    page = ElementTree.fromstring(f"<div>{summary.as_html()}</div>")
    assert "<b>&a_1%" in [cell.text for cell in page.iter("th")]
    assert r"$<$b$>$\&a\_1\%" in summary.as_latex()
    assert "'=1+1" in [row[0] for row in csv.reader(io.StringIO(summary.as_csv()))]


def test_a_penalized_summary_lists_only_what_is_selected():
    model = sa.rank_aft("Surv(time, event) ~ .", sa.datasets.load_nki70())
    fit = model.fit_regularized(0.1)
    assert (
        list(fit.summary().table.index) == fit.selected == list(fit.params[fit.params != 0].index)
    )
    assert fit.summary().facts["Selected"] == f"{len(fit.selected)} of 76"
    assert "No column is selected" in str(model.fit_regularized(10).summary())
    assert fit.bse.isna().all()


def test_prediction_keeps_the_index_and_marks_missing_rows():
    new = FRAME.loc[[9, 2, 2, 5], ["dose", "age", "arm"]].assign(age=[50, 60, np.nan, 70])
    predicted = FIT.predict(new)
    b = FIT.params
    expected = new.arm.map({"a": 0, "b": b.iloc[0], "c": b.iloc[1]}) + b["age"] * new.age
    pd.testing.assert_series_equal(predicted, expected + b.iloc[3] * np.log(new.dose))
    assert_allclose(FIT.predict(), np.log(FRAME.time) - FIT.resid)
    assert FIT.predict(new[2:3]).isna().all()


def test_prediction_refuses_what_it_cannot_code():
    with pytest.raises(ValueError, match=r"level 'z'.*knows only 'a', 'b', 'c'"):
        FIT.predict(FRAME.assign(arm="z"))
    with pytest.raises(ValueError, match="no column 'age' in the new data"):
        FIT.predict(FRAME.drop(columns="age"))
    centred = sa.rank_aft("Surv(time, event) ~ I(age - age.mean())", FRAME).fit()
    with pytest.raises(ValueError, match="depends on the other rows"):
        centred.predict(FRAME[:5])


def test_results_do_not_share_memory_with_the_caller():
    frame = FRAME[["time", "event", "dose"]].copy()
    fit = sa.rank_aft("Surv(time, event) ~ dose", frame).fit()
    before = fit.resid
    frame.iloc[:] = 1
    params = fit.params
    params.iloc[0] = 9
    pd.testing.assert_series_equal(fit.resid, before)


def test_a_models_options_cannot_be_changed():
    model = sa.rank_aft("Surv(time, status == 2) ~ age", sa.datasets.load_pbc())
    with pytest.raises(AttributeError, match="Make a new model"):
        model.rank_weights = "logrank"
