"""Vectors given beside a frame or an array must never be paired with the wrong rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survaft as sa

from common import make_frame

SHUFFLED = make_frame().assign(w=lambda d: 1.0 + 3 * (d.dose > 2)).sample(frac=1, random_state=0)
TIME, EVENT, WEIGHTS = SHUFFLED.time, SHUFFLED.event, SHUFFLED.w
EXOG = SHUFFLED[["age", "dose"]].to_numpy()
FORMULA = "Surv(time, event) ~ age + dose"
FIT = sa.rank_aft(FORMULA, SHUFFLED).fit()


def test_series_beside_arrays_keep_their_order():
    weighted = sa.rank_aft(FORMULA, SHUFFLED, weights="w").fit().params
    arrays = {name: column.to_numpy() for name, column in SHUFFLED.items()}
    assert_allclose(sa.rank_aft(FORMULA, arrays, weights=WEIGHTS).fit().params, weighted)
    for time, event in [(TIME, EVENT), (TIME.to_numpy(), EVENT), (list(TIME), list(EVENT))]:
        assert_allclose(sa.RankAFT(time, event, EXOG, weights=WEIGHTS).fit().params, weighted)
        fit = sa.RankAFT(time, event, EXOG).fit()
        assert fit.score((time, event, EXOG)) == FIT.score()
        assert sa.metrics.concordance(time, event, FIT.fittedvalues) == FIT.score()
        assert sa.metrics.concordance(time, event, FIT.fittedvalues.to_numpy()) == FIT.score()
    with pytest.raises(ValueError, match="120 values cannot be matched to 100 rows"):
        sa.RankAFT(TIME, EVENT, EXOG[:100])


def test_later_series_keep_their_order_too():
    model = sa.RankAFT(TIME.to_numpy(), EVENT.to_numpy(), EXOG)
    fit, given, labels = model.fit(), TIME / 100, SHUFFLED.age % 3
    expected = FIT.predict(SHUFFLED, "quantile", q=0.1, given=given)
    for newdata in (EXOG, None):
        assert_allclose(fit.predict(newdata, "quantile", q=0.1, given=given), expected)
    first, second = (model.fit_cv(cv=cv, n_alphas=3).scores for cv in (labels, labels.to_numpy()))
    assert first.equals(second)


def test_row_numbers_are_not_taken_for_labels():
    predicted = sa.RankAFT(TIME, EVENT, EXOG).fit().predict(EXOG)
    for call in (
        lambda: sa.RankAFT(TIME, EVENT, pd.DataFrame(EXOG)),
        lambda: sa.metrics.concordance(TIME, EVENT, predicted),
        lambda: sa.rank_aft(FORMULA, SHUFFLED, weights=pd.Series(WEIGHTS.to_numpy())),
    ):
        with pytest.raises(ValueError, match=r"index of .* does not match"):
            call()
    by_label = sa.rank_aft(FORMULA, SHUFFLED, weights=WEIGHTS.sort_index())
    assert_allclose(by_label.data.sample.weights, WEIGHTS)


def test_a_series_counts_as_a_column_only_if_it_equals_it():
    frame, dot = SHUFFLED.drop(columns="arm"), "Surv(time, event) ~ ."
    assert "age" in sa.rank_aft(dot, frame, weights=1 / frame.age).exog_names
    assert "age" in sa.rank_aft(dot, frame, strata=frame.age > 50).exog_names
    model = sa.rank_aft(dot, frame, weights=frame.w, strata=frame.sex)
    assert model.exog_names == ["age", "dose"]
    assert model.fit().score(frame) == model.fit().score()


def test_a_covariate_may_be_called_time():
    exog = SHUFFLED[["age", "dose"]].set_axis(["time", "event"], axis=1)
    fit = sa.RankAFT(TIME, EVENT, exog).fit()
    assert fit.score((TIME, EVENT, exog)) == FIT.score()
    with pytest.raises(ValueError, match="Pass the tuple"):
        fit.score(exog)


def test_vectors_for_the_input_lose_the_dropped_rows():
    from sklearn.model_selection import PredefinedSplit

    frame = SHUFFLED.assign(dose=SHUFFLED.dose.mask(np.arange(120) < 5))
    model, given = sa.rank_aft(FORMULA, frame), TIME.to_numpy() / 100
    fit = model.fit()
    expected = fit.predict(frame, "quantile", q=0.1, given=given).dropna()
    assert_allclose(fit.predict(None, "quantile", q=0.1, given=given), expected)
    with pytest.raises(ValueError, match="only of newdata"):
        fit.predict(None, "median", given="time")
    with pytest.raises(ValueError, match="beyond the 115 in use"):
        model.fit_cv(cv=PredefinedSplit(np.arange(120) % 3))
