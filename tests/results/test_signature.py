"""A signature travels: it needs only its own columns, and notices data that are unlike its own."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survaft as sa

from common import MODELS, make_frame

GENES = sa.datasets.load_nki70()
NAMES = list(GENES.columns[7:])
LASSO = sa.rank_aft("Surv(time, event) ~ .", GENES).fit_regularized(0.04)
USED = LASSO._view.predictor.schema.design.sources


def without_data(fit):
    fit.save(buffer := io.BytesIO(), remove_data=True)
    return sa.load(io.BytesIO(buffer.getvalue()), trusted=False)


@pytest.mark.parametrize("fit", [LASSO, without_data(LASSO)], ids=["fresh", "saved"])
def test_only_the_selected_columns_are_needed(fit):
    whole = LASSO.fittedvalues
    unused = GENES.columns.difference([*USED, "time", "event"])
    assert 2 < len(USED) < len(unused)
    for new in (GENES.drop(columns=unused), GENES.assign(**dict.fromkeys(unused, np.nan))):
        assert_allclose(fit.predict(new), whole)
        assert fit.score(new) == LASSO.score()
        assert_allclose(fit.predict_survival(new, [1]), LASSO.predict_survival(None, [1]))
        assert fit.risk_groups(new).statistic == pytest.approx(LASSO.risk_groups().statistic)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore::survaft.ModelWarning")
def test_every_model_has_a_signature(model):
    frame = make_frame(200).assign(noise=np.random.default_rng(1).normal(size=200))
    path = getattr(sa, model)("Surv(time, event) ~ dose + age + arm + noise", frame).fit_path()
    fit = path.at(path.alphas[np.argmax(path.n_selected >= 2)])
    assert fit.signature().index.tolist() == fit.selected
    assert_allclose(fit.predict(frame.drop(columns="noise")), fit.fittedvalues)


def test_arrays_keep_their_width_and_frames_need_not():
    fit = sa.RankAFT(GENES.time, GENES.event, GENES[NAMES]).fit_regularized(0.04)
    matrix = np.where(fit.params != 0, GENES[NAMES], np.nan)
    assert_allclose(fit.predict(matrix), fit.fittedvalues)
    assert_allclose(fit.predict(GENES[fit.selected]), fit.fittedvalues)


def test_the_empty_model_needs_no_column():
    fit = sa.rank_aft("Surv(time, event) ~ .", GENES).fit_regularized(10)
    assert fit.signature().empty
    assert fit.predict(pd.DataFrame(index=[3, 4])).tolist() == [0, 0]


def test_all_absent_columns_are_listed_and_no_other_gene_is_suggested():
    with pytest.raises(ValueError, match="are absent") as error:
        LASSO.predict(GENES.drop(columns=USED))
    assert all(repr(name) in str(error.value) for name in USED)
    for name in USED:
        with pytest.raises(ValueError, match=r"in the new data\.$"):
            LASSO.predict(GENES.drop(columns=name))


def test_resamples_that_select_again_need_every_column():
    with pytest.raises(ValueError, match="are absent"):
        LASSO.get_prediction(GENES[USED].head(2), n_resamples=5)


def test_the_signature_has_the_weighted_moments():
    frame = make_frame().assign(copies=lambda d: 1 + d.index % 3)
    fit = sa.rank_aft("Surv(time, event) ~ age + dose", frame, freq_weights="copies").fit()
    repeated = frame.loc[frame.index.repeat(frame.copies), ["age", "dose"]]
    right = pd.DataFrame({"coef": fit.params, "mean": repeated.mean(), "std": repeated.std(ddof=0)})
    for each in (fit, without_data(fit)):
        pd.testing.assert_frame_equal(each.signature(), right)


@pytest.mark.parametrize("fit", [LASSO, without_data(LASSO)], ids=["fresh", "saved"])
@pytest.mark.parametrize(
    "change",
    [
        lambda genes: genes + 8,
        lambda genes: genes + 3 * genes.std(),
        lambda genes: (genes - genes.mean()) / genes.std(),
    ],
    ids=["added", "shifted", "standardized"],
)
def test_another_normalization_is_noticed(fit, change):
    new = GENES.assign(**change(GENES[NAMES]))
    for call in (fit.predict, fit.score):
        with pytest.warns(sa.ExtrapolationWarning, match="outside the range of the training"):
            call(new)


def test_one_far_row_is_named_with_its_column():
    fit = sa.rank_aft("Surv(time, event) ~ age + dose", make_frame()).fit()
    with pytest.warns(sa.ExtrapolationWarning, match="1 of the new rows lie far.* in 'age',"):
        fit.predict({"age": [50, 50 * 365], "dose": [1, 1]})


def test_like_cohorts_are_quiet():
    for seed in range(20):
        order = GENES.sample(frac=1, random_state=seed)
        fit = sa.rank_aft("Surv(time, event) ~ .", order[:96]).fit_regularized(0.02)
        assert fit.predict(order[96:]).notna().all()
