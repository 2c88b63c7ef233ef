"""Frames from SAS, Stata, SPSS, polars, Arrow and AnnData are read as meant, or named."""

import datetime
import io
import re
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import survaft as sa
from survaft.data.exports import SAS_ZERO

from common import by_chance, make_frame

FRAME = make_frame(200).assign(state=lambda d: d.event.map({0: "Alive", 1: "Dead"}))
FORMULA = "Surv(time, state == 'Dead') ~ arm + dose + strata(sex)"
RIGHT = sa.rank_aft(FORMULA, FRAME).fit()
TEXT = ["arm", "sex", "state"]


def through_stata(frame, **options):
    buffer = io.BytesIO()
    frame.to_stata(buffer, write_index=False, version=118)
    return pd.read_stata(io.BytesIO(buffer.getvalue()), **options)


def as_sas_reads(frame):
    numbers = frame.select_dtypes("number").astype(float).replace(0.0, SAS_ZERO)
    return frame.assign(**numbers, **{name: frame[name].str.encode("latin-1") for name in TEXT})


SAVED = {
    "csv": lambda f: pd.read_csv(io.StringIO(f.to_csv(float_format="%.17g"))),
    "csv with Arrow types": lambda f: pd.read_csv(io.StringIO(f.to_csv()), dtype_backend="pyarrow"),
    "nullable": lambda f: f.convert_dtypes(),
    "objects": lambda f: f.astype(object),
    "categories": lambda f: f.astype(dict.fromkeys(TEXT, "category")),
    "Stata": through_stata,
    "Stata with value labels": lambda f: through_stata(f.astype(dict.fromkeys(TEXT, "category"))),
    "SAS": as_sas_reads,
    "SAS categories": lambda f: as_sas_reads(f).astype(dict.fromkeys(TEXT, "category")),
    "polars": pl.from_pandas,
    "polars categories": lambda f: pl.from_pandas(f).cast({"state": pl.Categorical}),
    "polars with a struct": lambda f: pl.from_pandas(f).with_columns(
        nested=pl.struct("age", "dose"), listed=pl.concat_list("age", "dose")
    ),
    "Arrow": pa.Table.from_pandas,
    "Arrow columns": lambda f: {name: pa.array(column) for name, column in f.items()},
}


@pytest.mark.parametrize("how", SAVED)
def test_a_trial_file_with_a_text_event(how):
    data = SAVED[how](FRAME)
    fit = sa.rank_aft(FORMULA, data).fit()
    pd.testing.assert_series_equal(fit.params, RIGHT.params)
    assert fit.summary().facts["Event coding"] == "state = 'Dead'; censored: 'Alive'"
    fit.save(buffer := io.BytesIO())
    loaded = sa.load(io.BytesIO(buffer.getvalue()), trusted=False)
    for new in (data, FRAME):
        assert_allclose(loaded.predict_survival(new, [2]), RIGHT.predict_survival(FRAME, [2]))
        assert loaded.score(new) == pytest.approx(RIGHT.score())


@pytest.mark.parametrize("event", ["state == b'Dead'", "state.str.decode('ascii') == 'Dead'"])
def test_a_formula_that_expects_bytes_still_gets_them(event):
    data = as_sas_reads(FRAME)
    fit = sa.rank_aft(f"Surv(time, {event}) ~ arm + dose + strata(sex)", data).fit()
    assert_allclose(fit.params, RIGHT.params)
    assert fit.score(data) == pytest.approx(RIGHT.score())


def test_the_zero_of_a_sas_transport_file():
    data = as_sas_reads(FRAME.assign(male=1 * (FRAME.sex == "m")))
    fit = sa.rank_aft("Surv(time, event) ~ male + dose", data).fit()
    assert fit.n_events == RIGHT.n_events
    assert fit.table().frame.loc["male"].index.tolist() == ["", "0", "1"]
    time = np.append(SAS_ZERO, FRAME.time[1:])
    with pytest.raises(ValueError, match="is zero in 1 row"):
        sa.RankAFT(time, FRAME.event.to_numpy(), FRAME[["dose"]].to_numpy())


def test_statas_missing_objects():
    gaps = FRAME.assign(dose=FRAME.dose.mask(FRAME.index < 5))
    fit = sa.rank_aft(FORMULA, through_stata(gaps, convert_missing=True)).fit()
    assert fit.n_dropped == 5
    assert_allclose(fit.params, sa.rank_aft(FORMULA, gaps).fit().params)


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("term", ["site", "C(site)", "strata(site)", "cluster(site)"])
@by_chance
def test_blank_text_is_named_and_the_advice_works(term, dtype):
    sites = pd.Series([f"s{k % (50 if 'cluster' in term else 3)}" for k in FRAME.index])
    column = through_stata(sites.mask(FRAME.index % 10 == 0).to_frame("site"))["site"].astype(dtype)
    formula = f"Surv(time, event) ~ dose + {term}"
    with pytest.warns(sa.ModelWarning, match="'site' is blank text in 20 rows") as caught:
        sa.rank_aft(formula, FRAME.assign(site=column)).fit()
    mended = eval(re.search(r"column\.mask\(.*''\)", str(caught[0].message))[0])
    assert sa.rank_aft(formula, FRAME.assign(site=mended)).fit().n_dropped == 20


def test_a_number_with_one_labelled_value():
    ages = FRAME.age.astype(float).astype(object).mask(FRAME.index < 5, "Refused")
    data = FRAME.assign(age=pd.Categorical(ages))
    (note,) = sa.rank_aft("Surv(time, event) ~ age", data).data.schema.notes
    assert "holds numbers and the label 'Refused'" in note
    mended = data.assign(age=eval(re.search(r"pd\.to_numeric\(.*'coerce'\)", note)[0]))
    assert sa.rank_aft("Surv(time, event) ~ age", mended).fit().nobs == len(FRAME) - 5


def test_dates_as_a_factor_are_named():
    data = FRAME.assign(day=[datetime.date(2020, 1, 1 + k % 3) for k in FRAME.index])
    with pytest.warns(sa.ModelWarning, match=r"holds dates.*C\(day\)"):
        sa.rank_aft("Surv(time, event) ~ dose + day", data).fit()
    sa.rank_aft("Surv(time, event) ~ dose + C(day)", data).fit()


LONG_IDS = [None] + [10**16 + k // 2 for k in range(1, len(FRAME))]


@pytest.mark.parametrize(
    ("data", "term", "cluster"),
    [
        (pl.from_pandas(FRAME).with_columns(id=pl.Series(LONG_IDS)), "", "id"),
        (pl.from_pandas(FRAME).with_columns(id=pl.Series(LONG_IDS)), "+ cluster(id)", None),
        (
            pa.Table.from_pandas(FRAME).append_column("id", pa.array(LONG_IDS)),
            "+ cluster(id)",
            None,
        ),
        (FRAME, "", pl.Series(LONG_IDS)),
        (FRAME, "", pa.array(LONG_IDS)),
        (FRAME.assign(id=[each and Decimal(each) for each in LONG_IDS]), "+ cluster(id)", None),
    ],
)
def test_long_identifiers_stay_apart(data, term, cluster):
    model = sa.rank_aft(f"Surv(time, event) ~ dose {term}", data, cluster=cluster)
    assert model.fit().summary().facts["Clusters"] == "100"


def test_identifiers_that_were_already_rounded_are_named():
    with pytest.warns(sa.ModelWarning, match="too long to be exact"):
        sa.rank_aft("Surv(time, event) ~ dose", FRAME, cluster=np.array(LONG_IDS, float)).fit()


def test_a_lazy_frame_is_named():
    with pytest.raises(ValueError, match=r"collect\(\)"):
        sa.rank_aft(FORMULA, pl.from_pandas(FRAME).lazy())


@pytest.mark.filterwarnings("ignore:::anndata")
@pytest.mark.parametrize("is_sparse", [False, True])
def test_anndata(is_sparse, monkeypatch):
    # AnnData looks for a library that has the name of our tests' own module.
    monkeypatch.setitem(sys.modules, "awkward", None)
    anndata = pytest.importorskip("anndata")
    from scipy.sparse import csr_matrix

    frame = FRAME.set_axis([f"p{k}" for k in FRAME.index])
    matrix = frame[["age", "dose"]].to_numpy()
    data = anndata.AnnData(
        csr_matrix(matrix) if is_sparse else matrix,
        obs=frame[["time", "event"]],
        var=pd.DataFrame(index=["age", "dose"]),
    )
    right = sa.rank_aft("Surv(time, event) ~ age + dose", frame).fit()
    shuffled = frame.sample(frac=1, random_state=0)
    for model in (
        sa.RankAFT(shuffled.time, shuffled.event, data),
        sa.rank_aft("Surv(time, event) ~ .", data),
    ):
        pd.testing.assert_series_equal(model.fit().predict(data), right.predict(frame))


def test_the_users_own_objects_still_get_bytes():
    data = as_sas_reads(FRAME)
    controls = data.arm[data.arm == b"a"].unique()  # noqa: F841

    def text_of(column):
        return column.str.decode("ascii")

    for ours, right in [("I(arm.isin(controls))", "I(arm == 'a')"), ("text_of(arm)", "arm")]:
        fit = sa.rank_aft(f"Surv(time, event) ~ dose + {ours}", data).fit()
        assert_allclose(
            fit.params, sa.rank_aft(f"Surv(time, event) ~ dose + {right}", FRAME).fit().params
        )


def test_reports_take_levels_as_bytes_or_as_text():
    fit = sa.rank_aft(FORMULA, as_sas_reads(FRAME)).fit()
    as_bytes, as_text = (
        fit.contrast({"arm": b}, {"arm": a}) for a, b in [(b"a", b"b"), ("a", "b")]
    )
    assert_allclose(as_bytes, as_text)
    assert fit.adjusted_survival("arm", [b"b", b"a"], n_resamples=3).levels == ["b", "a"]
    assert "Control" in str(fit.table({"arm": {b"a": "Control"}}))
