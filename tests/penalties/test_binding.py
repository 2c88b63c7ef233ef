import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survaft as sa

from common import make_frame

MODEL = sa.rank_aft("Surv(time, event) ~ arm + age + dose", make_frame())


def objective(penalty):
    return MODEL.fit_regularized(0.02, penalty, tol=1e-10).objective


def test_weights_by_position_name_or_term_agree():
    expected = objective(sa.Lasso(weights=[2, 2, 0, 1]))
    assert expected != pytest.approx(objective("lasso"))
    assert_allclose(objective(sa.Lasso(weights={"arm": 2}, unpenalized="age")), expected)
    named = pd.Series({"age": 0, "arm[T.c]": 2, "arm[T.b]": 2})
    assert_allclose(objective(sa.Lasso(weights=named)), expected)


def test_every_way_to_give_groups_agrees():
    expected = objective(sa.GroupLasso([7, 7, 1, 2]))
    for penalty in [
        sa.GroupLasso("terms"),
        sa.GroupLasso({"a": ["arm"], "b": ["age"], "c": "dose"}),
        sa.GroupLasso(pd.Series({"dose": 0, "arm[T.b]": 1, "age": 2, "arm[T.c]": 1})),
        sa.GroupLasso("terms", weights=[2**0.5, 1, 1]),
        sa.SparseGroupLasso("terms", 0, group_weights={"age": 1}),
    ]:
        assert_allclose(objective(penalty), expected)
    assert objective(sa.GroupLasso("terms", weights={"arm": 5})) > expected


def test_an_infinite_weight_excludes_a_column():
    for penalty in (sa.Lasso, sa.Ridge, sa.ElasticNet, lambda **k: sa.GroupLasso("terms", **k)):
        fit = MODEL.fit_regularized(1e-3, penalty(weights={"dose": np.inf}))
        assert fit.selected == ["arm[T.b]", "arm[T.c]", "age"]


def test_penalties_are_immutable():
    weights = {"age": 2.0}
    penalty = sa.Lasso(weights=weights)
    weights["age"] = 5
    assert {penalty} == {sa.Lasso(weights={"age": 2.0})}
    with pytest.raises(dataclasses.FrozenInstanceError):
        penalty.weights = None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sa.Lasso(unpenalized=["agee"]), "'agee'.*Did you mean 'age'"),
        (lambda: sa.Lasso(weights=[1, 1]), "expected 4, got 2"),
        (lambda: sa.Lasso(weights=[1, 1, -1, 1]), "at least zero"),
        (lambda: sa.Lasso(weights={"age": np.nan}), "at least zero"),
        (lambda: sa.ElasticNet(1.5), "l1_ratio"),
        (lambda: sa.GroupLasso([1, 2]), "each of the 4 columns"),
        (lambda: sa.GroupLasso({"a": ["arm", "age"]}), "leave out 'dose'"),
        (lambda: sa.GroupLasso({"a": ["arm", "age"], "b": ["age", "dose"]}), "two groups"),
        (lambda: sa.GroupLasso("terms", weights={"sex": 1}), "name 'sex'"),
        (lambda: sa.Lasso, "instance"),
    ],
)
def test_penalties_that_do_not_match_the_columns(make, message):
    with pytest.raises(ValueError, match=message):
        objective(make())
