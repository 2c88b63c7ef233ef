import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import survaft as sa

from common import make_frame, make_problem

FRAME = make_frame()
FIT = sa.rank_aft("Surv(time, event) ~ arm + bs(age, 3) + np.log(dose)", FRAME).fit()
B, V = FIT.params.to_numpy(), FIT.cov_params().to_numpy()


def test_t_test():
    test = FIT.t_test("arm[T.b] - arm[T.c] = 0.1, np.log(dose)")
    z = (B[0] - B[1] - 0.1) / np.sqrt(V[0, 0] + V[1, 1] - 2 * V[0, 1])
    assert_allclose(test.pvalue, [2 * stats.norm.sf(abs(z)), FIT.pvalues.iloc[-1]])
    assert_allclose(test.conf_int()[1], FIT.conf_int().iloc[-1])
    assert_allclose(FIT.t_test(np.eye(6)).tvalue, FIT.tvalues)
    assert "P>|z|" in str(test)


def test_terms_are_tested_whole():
    terms = FIT.wald_test_terms()
    assert list(terms.table.df_constraint.items()) == [
        ("arm", 2),
        ("bs(age, 3)", 3),
        ("np.log(dose)", 1),
    ]
    statistic = B[:2] @ np.linalg.solve(V[:2, :2], B[:2])
    joint = FIT.wald_test("arm[T.b] = 0, arm[T.c] = 0")
    assert_allclose([joint.statistic, joint.pvalue], [statistic, stats.chi2.sf(statistic, 2)])
    assert_allclose(terms.table.loc["arm"], [joint.statistic, joint.pvalue, 2])
    recoded = sa.rank_aft("Surv(time, event) ~ C(arm, Sum) + bs(age, 3) + np.log(dose)", FRAME)
    assert_allclose(recoded.fit().wald_test_terms().table, terms.table, rtol=1e-5)
    assert "chi2" in str(terms) and "chi2" in str(joint)


def test_one_name_does_not_hide_another():
    fit = sa.RankAFT(*make_problem(n=100, p=11)).fit()
    assert_allclose(fit.t_test("x10 = x1").effect, fit.params["x10"] - fit.params["x1"])


def test_constraints_that_cannot_be_tested():
    with pytest.raises(ValueError, match="Cannot read the constraint"):
        FIT.t_test("agee = 0")
    with pytest.raises(ValueError, match="repeat or contradict"):
        FIT.wald_test("arm[T.b] = 0, arm[T.b] = 1")
    with pytest.raises(ValueError, match="has no standard error"):
        FIT.model.fit_regularized(5, cov_type="sandwich").t_test("arm[T.b]")
