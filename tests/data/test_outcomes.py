"""The outcome is read as it was meant, or the fit says why not, and its advice works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survaft as sa

from common import MODELS, known_misfit, make_frame

FRAME = make_frame(300)
STATE = FRAME.event.map({0: "Alive", 1: "Dead"})
RIGHT = sa.rank_aft("Surv(time, event) ~ dose", FRAME).fit().params
COLON = sa.datasets.load_colon()


def fitted(left, frame, right="dose", **options):
    return sa.rank_aft(f"{left} ~ {right}", frame, **options).fit()


def said(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return " ".join(str(each.message) for each in caught)


def test_text_events_are_listed_with_counts_and_not_guessed():
    frame = COLON.assign(state=COLON.status.map({0: "LIVING", 1: "DECEASED"}))
    with pytest.raises(ValueError, match=r"'LIVING' \(477 rows\), 'DECEASED' \(452\)") as error:
        fitted("Surv(time, state)", frame, "obstruct")
    assert "== '" not in str(error.value)
    advice = re.search(r"`(state == value)`", str(error.value))[1].replace("value", "'DECEASED'")
    fit = fitted(f"Surv(time, {advice})", frame, "obstruct")
    assert_allclose(fit.params, fitted("Surv(time, status)", COLON, "obstruct").params)
    assert fit.summary().facts["Event coding"] == "state = 'DECEASED'; censored: 'LIVING'"


@pytest.mark.parametrize(
    ("left", "coding"),
    [
        ("Surv(time, status == 2)", "status = 2; censored: 0, 1"),
        ("Surv(time, status > 0)", "status = 1, 2; censored: 0"),
        ("Surv(time)", "every row"),
        ("Surv(time, (status == 2) & (time < 3000))", "where (status == 2) & (time < 3000) holds"),
    ],
)
@known_misfit
def test_the_summary_states_the_coding(left, coding, tmp_path):
    fit = fitted(left, sa.datasets.load_pbc(), "age")
    fit.save(tmp_path / "fit", remove_data=True)
    assert sa.load(tmp_path / "fit").summary().facts["Event coding"] == coding


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("verb", ["fit", "fit_path"])
def test_a_censoring_flag_is_doubted_in_every_model(model, verb):
    made = getattr(sa, model)("Surv(time, CNSR) ~ dose + age", FRAME.assign(CNSR=1 - FRAME.event))
    assert "`CNSR == 0`" in said(getattr(made, verb))


@pytest.mark.parametrize("name", ["CNSR", "CNSR_OS", "OSCNSR", "isCensored", "os_censor", "alive"])
def test_both_ways_to_settle_a_flag_work(name):
    for values, which in [(1 - FRAME.event, 0), (FRAME.event, 1)]:
        frame = FRAME.assign(**{name: values})
        advice = re.findall("`(.*?)`", said(lambda: fitted(f"Surv(time, {name})", frame)))  # noqa: B023
        assert_allclose(fitted(f"Surv(time, {advice[which]})", frame).params, RIGHT)


def test_a_flag_is_doubted_among_arrays_too():
    flag = (1 - FRAME.event).rename("CNSR")
    assert "event == 0" in said(sa.RankAFT(FRAME.time, flag, FRAME[["dose"]]).fit)


@pytest.mark.parametrize(
    ("event", "state", "message"),
    [
        ("state != 'alive'", STATE, r"does not match 'Alive' \(\d+ rows\)"),
        ("state != 'Living'", STATE, "'Living', which no row has"),
        ("state != 0", FRAME.event + 1, "0, which no row has"),
        (
            "state == 'Dead'",
            STATE.mask((FRAME.index % 9 == 0) & (STATE == "Dead"), "dead "),
            "dead ",
        ),
        ("state == 'Dead'", STATE.mask(FRAME.index % 9 == 0, ""), r"has '' \(34 rows\)"),
        ("state.isin(['Dead', 'Relapsed'])", STATE.mask(FRAME.index < 9, "Relapse"), "Relapsed"),
        ("state == 'Alive'", STATE, "may be reversed"),
        ("~state.str.startswith('alive')", STATE, "counts 'Alive' as the event"),
        ("state != 'Alive'", STATE.mask(FRAME.index < 9, "Lost to follow-up"), "counts 'Lost"),
        (
            "state.mask(state == '') != 'Alive'",
            STATE.mask(FRAME.index < 9, ""),
            "missing in 9 rows",
        ),
        ("state != 'Dead'", STATE.astype("category"), "may be reversed"),
        ("state == '0:LIVING'", FRAME.event.map({0: "0:LIVING", 1: "1:DECEASED"}), "reversed"),
    ],
)
def test_doubtful_comparisons_are_named(event, state, message):
    frame = FRAME.assign(state=state)
    assert re.search(message, said(lambda: fitted(f"Surv(time, {event})", frame)))


@pytest.mark.parametrize(("event", "state"), [("'dead'", STATE), ("1", FRAME.event.astype(str))])
def test_no_events_says_which_comparison_failed(event, state):
    with pytest.raises(ValueError, match=r"no events.*compares 'state' with"):
        fitted(f"Surv(time, state == {event})", FRAME.assign(state=state))


def test_the_advice_for_spellings_and_blanks_works():
    state = STATE.mask(FRAME.index % 3 == 0, STATE.str.upper() + " ")
    fit = fitted("Surv(time, state.str.strip().str.lower() == 'dead')", FRAME.assign(state=state))
    assert_allclose(fit.params, RIGHT)
    column = STATE.mask(FRAME.index < 9, "Unknown")
    message = said(lambda: fitted("Surv(time, state == 'Dead')", FRAME.assign(state=column)))
    data = FRAME.assign(state=column)
    subset = eval(re.search(r"subset=(.*?\]\))", message)[1])
    assert fitted("Surv(time, state == 'Dead')", data[subset]).nobs == len(FRAME) - 9
    assert fitted("Surv(time, state == 'Dead')", data, subset=subset).nobs == len(FRAME) - 9


@pytest.mark.parametrize(
    ("event", "state"),
    [
        ("state.isin([1, 2, 3])", FRAME.event),
        ("state.isin(['Dead', 'Transplanted'])", STATE),
        ("state != 'Alive'", STATE),
        ("state != 0", 1),
        ("state.notna()", FRAME.time.where(FRAME.event == 1)),
        ("1 - state", 1 - FRAME.event),
    ],
)
def test_sound_comparisons_are_quiet(event, state):
    assert fitted(f"Surv(time, {event})", FRAME.assign(state=state)).converged


def test_a_time_that_is_blank_for_the_living():
    dead = FRAME.event == 1
    frame = FRAME.assign(died=FRAME.time.where(dead), seen=FRAME.time.mask(dead))
    censored = np.sum(~dead)
    message = f"'died' is missing for {censored} of {censored} censored rows and 0 of"
    with pytest.warns(sa.ModelWarning, match=message):
        fit = fitted("Surv(died, event)", frame)
    assert f"{censored} rows with missing values were left out." in fit.table().notes
    assert "'time' is missing for" in said(sa.RankAFT(frame.died, frame.event, frame.dose).fit)
    with pytest.raises(ValueError, match=r"no events.*'seen' is missing for"):
        fitted("Surv(seen, event)", frame)
    assert_allclose(fitted("Surv(died.fillna(seen), event)", frame).params, RIGHT)


def test_a_cause_that_is_blank_for_the_living():
    causes = pd.Series(np.where(FRAME.index % 4, "cancer", "other")).where(FRAME.event == 1)
    frame = FRAME.assign(cause=causes)
    with pytest.warns(sa.ModelWarning, match="event's 'cause' is missing.*fillna"):
        fitted("Surv(time, cause == 'cancer')", frame)
    assert fitted("Surv(time, cause.fillna('none') == 'cancer')", frame).nobs == len(FRAME)


def test_a_covariate_that_is_missing_by_outcome():
    measured = (FRAME.event == 1) | (FRAME.index % 3 == 0)
    frame = FRAME.assign(marker=FRAME.age.where(measured), weight=np.where(FRAME.event, 1, 3))
    with pytest.warns(sa.ModelWarning, match="above all 'marker', are missing for"):
        fitted("Surv(time, event)", frame, "dose + marker")
    fitted("Surv(time, event)", frame, "dose + marker", weights="weight")  # a case-cohort study
    fitted(
        "Surv(time, event)", FRAME.assign(marker=FRAME.age.where(FRAME.index % 2 == 0)), "marker"
    )


@pytest.mark.parametrize(
    "right", ["sex + sex:time", "dose + strata(time > 5)", "dose + offset(log(time) / 2)", "event"]
)
def test_the_outcome_on_both_sides(right):
    assert "the outcome's own" in said(lambda: fitted("Surv(time / 12, event)", FRAME, right))


def test_the_time_under_another_name():
    frame = FRAME[["time", "event", "dose"]].assign(months=(FRAME.time * 12).round())
    assert "'months' orders the rows" in said(lambda: fitted("Surv(time, event)", frame, "."))
    arrays = (frame[name].to_numpy() for name in ("time", "event", ["dose", "months"]))
    assert "'x2' orders the rows" in said(sa.RankAFT(*arrays).fit)


@known_misfit
def test_a_term_in_the_start_is_sound():
    frame = FRAME.assign(exit=FRAME.age + FRAME.time)
    fitted("Surv(exit - age, event)", frame, "dose + age")
    made = sa.rank_aft("Surv(age, age + time, event) ~ dose + age", frame)
    assert "outcome's own" not in said(made.fit)


def test_entry_with_a_duration_is_named():
    with pytest.raises(ValueError, match=r"Surv\(start, start \+ length, event\)"):
        fitted("Surv(age, time, event)", FRAME)


def test_intervals_as_start_and_stop_are_named():
    visits = sa.datasets.load_bcdeter()
    visits = visits.assign(seen=np.isfinite(visits.upper), lower=visits.lower.fillna(0))
    left = "Surv(lower, upper, seen)"
    with pytest.raises(ValueError, match=r"Interval\(left, right\)"):
        fitted(left, visits.fillna({"upper": np.inf}), "treat")
    open_ended = visits.assign(upper=visits.upper.where(visits.seen)).query("lower != upper")
    assert "Interval(left, right)" in said(lambda: fitted(left, open_ended, "treat"))


def test_a_left_end_of_minus_infinity_is_open():
    visits = sa.datasets.load_bcdeter()
    ends = visits.lower.where(visits.lower > 0)
    fits = [
        sa.flexible_aft("Interval(lower, upper) ~ treat", visits.assign(lower=lower)).fit()
        for lower in (ends, ends.fillna(-np.inf))
    ]
    assert_allclose(fits[1].params, fits[0].params)


@pytest.mark.parametrize("column", ["start", "stop"])
def test_rows_join_in_single_precision(column):
    heart = sa.datasets.load_heart()
    years = heart.assign(start=heart.start / 365.25, stop=heart.stop / 365.25)
    left, right = "Surv(start, stop, event)", "age + surgery + transplant"
    with warnings.catch_warnings(action="ignore", category=sa.InferenceWarning):
        exact = fitted(left, years, right, subject="id")
        single = fitted(left, years.astype({column: np.float32}), right, subject="id")
    assert single.summary().facts["Gaps"] == "0"
    assert_allclose(single.params, exact.params, atol=0.02 * exact.bse.max())


@pytest.mark.parametrize("event", ["CNSR > 0", "CNSR.astype(bool)"])
def test_a_flag_is_doubted_inside_an_expression(event):
    frame = FRAME.assign(CNSR=1 - FRAME.event)
    assert "`CNSR == 0`" in said(lambda: fitted(f"Surv(time, {event})", frame))
    fitted("Surv(time, uncensored)", FRAME.assign(uncensored=FRAME.event))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state": STATE.str.upper()}, "does not match 'ALIVE'"),
        ({"time": FRAME.time.where(FRAME.event == 1)}, "'time' is missing for"),
    ],
)
def test_another_cohort_gets_the_same_checks(change, message):
    frame = FRAME.assign(state=STATE)
    fit = fitted("Surv(time, state != 'Alive')", frame)
    for verb in (fit.score, fit.risk_groups, lambda new: fit.validate(new, n_resamples=5)):
        assert re.search(f"In the new data.*{message}", said(lambda: verb(frame.assign(**change))))  # noqa: B023
