"""Screening judges each column on the rows that it has."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survaft as sa

from common import make_problem

TIME, EVENT, EXOG = make_problem(n=300, p=12)
GAPS = np.random.default_rng(0).random(EXOG.shape) < 0.1
FRAME = pd.DataFrame(EXOG).add_prefix("g").mask(GAPS).assign(time=TIME, event=EVENT)
FRAME["kind"] = pd.Series(np.array(list("abc"))[FRAME.index % 3]).mask(FRAME.index < 30)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "concordance"},
        {"adjust": ["g1"]},
        {"weights": 1 + FRAME.index.to_numpy() % 3},
    ],
    ids=["somers", "concordance", "adjusted", "weighted"],
)
def test_each_column_is_as_if_screened_alone(options):
    together = sa.screen("Surv(time, event) ~ .", FRAME, **options).summary_frame()
    held = options.get("adjust", [])
    for name in ["g0", "g5", "kind"]:
        complete = FRAME[[name, *held]].notna().all(axis=1)
        formula = f"Surv(time, event) ~ {' + '.join([name, *held])}"
        alone = sa.screen(formula, FRAME, subset=complete, **options).summary_frame()
        columns = alone.columns.drop("p_adjusted")
        assert_allclose(together.loc[alone.index, columns], alone[columns], rtol=1e-6)
        assert (alone["n"] == complete.sum()).all()


def test_arrays_do_the_same():
    found = sa.screen(TIME, EVENT, np.where(GAPS, np.nan, EXOG))
    rows = ~GAPS[:, 2]
    assert found.n_rows["x3"] == rows.sum()
    alone = sa.screen(TIME[rows], EVENT[rows], EXOG[rows, 2])
    assert found.pvalues["x3"] == pytest.approx(alone.pvalues.item())


def test_a_model_that_has_dropped_many_rows_says_so():
    with pytest.warns(sa.ModelWarning, match="give screen the formula and data"):
        sa.screen(sa.rank_aft("Surv(time, event) ~ .", FRAME))
