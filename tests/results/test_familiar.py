import csv
import io
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import survaft as sa

from common import make_frame

FRAME = make_frame()
FIT = sa.rank_aft("Surv(time, event) ~ age + C(arm, Sum)", FRAME).fit()


def test_f_test_and_degrees_of_freedom():
    assert (FIT.df_model, FIT.df_resid) == (3, 117)
    assert sa.stute("Surv(time, event) ~ age", FRAME).fit().df_resid == 118
    test, wald = FIT.f_test(np.eye(3)[:2]), FIT.wald_test(np.eye(3)[:2])
    assert_allclose(test.pvalue, stats.f.sf(wald.statistic / 2, 2, 117))


def test_pairwise_tests_do_not_depend_on_the_coding():
    table = FIT.t_test_pairwise("C(arm, Sum)", ["hs", "bonferroni"]).result_frame
    other = sa.rank_aft("Surv(time, event) ~ age + arm", FRAME).fit()
    assert table.index.tolist() == ["b-a", "c-a", "c-b"]
    assert_allclose(table[["coef", "std err"]][:2].T, [other.params[:2], other.bse[:2]], 1e-6)
    assert_allclose(table["pvalue-bonferroni"], np.minimum(3 * table["P>|z|"], 1))
    with pytest.raises(ValueError, match="not a factor"):
        FIT.t_test_pairwise("age")


def test_tables_and_prediction_names():
    assert FIT.summary2().tables[1]["Coef."].equals(FIT.params)
    assert "Rank AFT" in str(FIT.summary2())
    facts, table = FIT.summary().tables
    assert "Events" in str(facts) and table.data[3][:2] == ["age", f"{FIT.params['age']:.4f}"]
    found = FIT.get_prediction(exog=FRAME[:3])
    assert found.predicted_mean.equals(FIT.predict(exog=FRAME[:3]))
    assert found.se_mean.equals(found.se)


@pytest.mark.parametrize("name", ["a\r=1+1", "+e1+e2", "-1+1", "a;=1", "\t@x"])
@pytest.mark.parametrize("separator", [",", ";"])
def test_a_spreadsheet_reads_names_as_text(name, separator):
    fit = sa.RankAFT(FRAME.time, FRAME.event, FRAME.age.rename(name)).fit()
    text = fit.summary().as_csv().replace("\r", "\n")
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
    assert not [c for c in cells if re.match(r"\s*[=+@-]", c) and not re.fullmatch(r"-[\d.]+", c)]
