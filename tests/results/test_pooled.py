from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import mice

import survaft as sa

from common import make_frame, reference

FORMULA, FRAME = "Surv(time, event) ~ age + dose", make_frame()


@pytest.mark.parametrize(("name", "df"), [("small", 20), ("large", np.inf)])
def test_pooling_equals_rs_mice(name, df):
    given, fit = reference("pool.json"), sa.rank_aft(FORMULA, FRAME).fit()
    whole = fit._estimate
    fits = [
        type(fit)(fit.model, replace(
            whole, point=replace(whole.point, coef=np.array(coef)),
            covariance=replace(whole.covariance, matrix=np.diag(variance)),
        ))
        for coef, variance in zip(given["estimate"], given["variance"], strict=True)
    ]  # fmt: skip
    pooled = sa.pool(fits, df_complete=df)
    assert_allclose(np.c_[pooled.params, pooled.bse, pooled.df, pooled.fmi], given[name], 1e-10)
    expected = stats.t.interval(0.9, pooled.df, pooled.params, pooled.bse)
    assert_allclose(pooled.conf_int(0.1).T, expected)
    assert "Imputations" in str(pooled)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d, k: sa.rank_aft(FORMULA, d.assign(age=d.age[k:])).fit(), "same rows"),
        (lambda d, k: sa.rank_aft(FORMULA + " + sex" * k, d).fit(), "same coefficients"),
        (lambda d, k: sa.rank_aft(FORMULA, d).fit("none"), "no covariance"),
        (lambda d, k: sa.rank_aft(FORMULA, d).fit_regularized(0.1, refit=True), "Penalized"),
        (lambda d, k: sa.rank_aft("Surv(time, event) ~ ns(dose, 2)", d).fit(), "fixed knots"),
    ],
)
def test_what_cannot_be_pooled(make, message):
    fits = [make(FRAME.assign(dose=FRAME.dose + k * (FRAME.age > 70)), k) for k in range(2)]
    with pytest.raises(ValueError, match=message):
        sa.pool(fits)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("model", [sa.RankAFT, sa.StuteAFT])
def test_statsmodels_mice(model):
    frame = FRAME[["time", "event", "age"]].assign(dose=FRAME.dose.mask(FRAME.index % 5 == 0))
    runner = mice.MICE(FORMULA, model, mice.MICEData(frame))
    results, ours = runner.fit(1, 3), sa.pool(runner.results_list)
    assert_allclose([results.params, results.bse], [ours.params, ours.bse])
    assert "dose" in str(results.summary())


def test_a_subgroup_may_differ_in_size_between_imputations():
    fits = [sa.rank_aft(FORMULA, FRAME, subset=FRAME.age > cut).fit() for cut in (35, 37)]
    pooled = sa.pool(fits)
    assert_allclose(pooled.params, (fits[0].params + fits[1].params) / 2)
    assert pooled.summary().facts["Rows"] == f"{fits[1].nobs} to {fits[0].nobs}"


def test_two_outcomes_are_not_pooled():
    frame = FRAME.assign(relapse=FRAME.event * (FRAME.index % 4 > 0))
    fits = [
        sa.rank_aft(FORMULA.replace("event", each), frame).fit() for each in ("event", "relapse")
    ]
    with pytest.raises(ValueError, match="different outcomes"):
        sa.pool(fits)


def test_a_pooled_spline_has_no_time_ratios():
    fit = sa.rank_aft("Surv(time, event) ~ ns(age, df=2) + dose", FRAME).fit()
    assert sa.pool([fit, fit]).summary_frame()["time_ratio"].isna().tolist() == [True, True, False]


def test_outcomes_are_compared_by_their_values():
    def fitted(event, **columns):
        return sa.rank_aft(f"Surv(time, {event}) ~ dose", FRAME.assign(**columns)).fit()

    assert sa.pool([fitted("event == 1"), fitted("1 == event")]).params.equals(
        fitted("event").params
    )
    with pytest.raises(ValueError, match="different outcomes"):
        sa.pool([fitted("cause", cause=FRAME.event * (FRAME.index % 2 == k)) for k in (0, 1)])
    with pytest.warns(sa.ModelWarning, match="Unless those were imputed"):
        sa.pool([fitted("event"), fitted("event", time=FRAME.time**1.1)])
