"""Buckley-James with a working correlation and margins."""

import numpy as np
import pytest
from follow_up import correlated
from numpy.testing import assert_allclose

import survaft as sa

from common import reference

R = reference("start_stop.json")
FORMULA = "Surv(time, event) ~ x1 + x2"
KINDS = ["exchangeable", "ar1", "unstructured"]


def model(data, correlation, **options):
    return sa.buckley_james(FORMULA, data, cluster="id", correlation=correlation, **options)


def ragged(seed=0):
    data = correlated(120, np.random.default_rng(seed), 4).assign(k=np.arange(480) % 4)
    data["time"] *= np.exp(data["k"] % 2 * np.random.default_rng(seed).normal(size=480) / 2)
    return data.sample(frac=0.8, random_state=0).assign(m=lambda d: d["k"] % 2)


@pytest.mark.parametrize("correlation", KINDS[:2])
@pytest.mark.parametrize(("name", "terms"), [("kidney", "age + sex"), ("triples", "x1 + x2")])
def test_it_equals_aftgee(name, terms, correlation):
    formula = f"Surv(time, status) ~ {terms}"
    fit = sa.buckley_james(formula, R[name], cluster="id", correlation=correlation).fit("none")
    assert_allclose(fit.params, R[f"{name}_gee"][correlation], rtol=0.01)


@pytest.mark.parametrize("correlation", KINDS)
def test_it_solves_the_equations_with_dense_matrices(correlation):
    data = ragged().assign(event=True)
    own = {} if correlation == "exchangeable" else {"visit": "k"}
    fit = model(data, correlation, margin="m", **own).fit("none")
    data["scale"] = (fit.resid**2).groupby(data["m"]).transform("mean") ** 0.5
    data["z"], a, lags = fit.resid / data["scale"], fit.working_correlation, np.arange(4)
    wide = data.pivot(index="id", columns="k", values="z")
    if correlation == "unstructured":
        x, y = wide[[0, 2]].dropna().to_numpy().T
        assert a.loc[0, 2] == a.loc[2, 0] == pytest.approx(x @ y / np.sqrt(x @ x * (y @ y)))
    elif correlation == "ar1":
        assert a == pytest.approx(np.nanmean(wide * wide.shift(axis=1)))
    power = np.abs(lags - lags[:, None]) if correlation == "ar1" else lags != lags[:, None]
    matrix, score = a.to_numpy() if correlation == "unstructured" else a**power, 0
    for _, rows in data.assign(one=1.0).groupby("id"):
        solved = np.linalg.solve(matrix[np.ix_(rows["k"], rows["k"])], rows["z"])
        score += solved / rows["scale"].to_numpy() @ rows[["one", "x1", "x2"]].to_numpy()
    assert_allclose(score, 0, atol=1e-5)


@pytest.mark.parametrize("correlation", KINDS)
def test_row_order_does_not_matter_and_errors_agree(correlation):
    data, own = ragged(), {} if correlation == "exchangeable" else {"visit": "k"}
    made = model(data, correlation, margin="m", **own)
    fit, ordered = (
        made.fit(n_resamples=600, seed=0),
        model(data.sort_index(), correlation, margin="m", **own),
    )
    assert_allclose(ordered.fit("none").params, fit.params, atol=1e-3)
    assert_allclose(made.fit("sandwich").bse, fit.bse, rtol=0.2)
    assert_allclose(made.fit("bootstrap", n_resamples=60, seed=0).bse, fit.bse, rtol=0.3)


def test_margins_with_other_means_need_a_term():
    data = ragged().assign(time=lambda d: d["time"] * (1 + d["m"]))
    with pytest.warns(sa.ModelWarning, match="term for the margin"):
        model(data, "exchangeable", margin="m").fit("none")


def test_a_margins_own_term_has_no_test_when_follow_up_is_short():
    data = ragged().assign(event=lambda d: d["event"] & (d["time"] < 9))
    data["time"] = data["time"].clip(upper=9)
    with pytest.warns(sa.ModelWarning, match="'m' compares the margins' means"):
        fit = sa.buckley_james(FORMULA + " + m", data, cluster="id", margin="m").fit(seed=0)
    assert fit.pvalues.isna().tolist() == [False, False, False, True]
    assert "m" not in fit.check(seed=0).table.index
    with pytest.raises(ValueError, match="compares margins"):
        fit.score_test("m")


def test_an_effect_that_differs_between_clusters_is_noticed():
    data = ragged()
    data["time"] *= np.exp(1.5 * data.groupby("id")["x1"].transform("mean"))
    with pytest.warns(sa.ModelWarning, match="moves 'x1'"):
        model(data, "exchangeable").fit(seed=0)


def test_it_has_a_smaller_spread_than_independence():
    sets = [correlated(80, np.random.default_rng(seed)) for seed in range(30)]
    plain, gee = (
        np.std([model(data, kind).fit("none").params for data in sets], axis=0)[1:]
        for kind in ("independence", "exchangeable")
    )
    assert (gee < 0.8 * plain).all()


@pytest.mark.parametrize("remove_data", [False, True])
def test_margins_have_their_own_curves_and_save(remove_data, tmp_path):
    data = correlated(1500, np.random.default_rng(0), 2).assign(m=["a", "b"] * 1500, event=True)
    error = np.random.default_rng(1).normal(size=3000) * np.where(data["m"] == "a", 0.3, 1.5)
    fit = model(data.assign(time=np.exp(data["x1"] + error)), "ar1", margin="m").fit("sandwich")
    fit.save(tmp_path / "fit", remove_data)
    loaded = sa.load(tmp_path / "fit", trusted=False)
    found = loaded.predict({"x1": [0, 0], "x2": [0, 0], "m": ["a", "b"]}, "quantile", q=0.8413)
    assert_allclose(np.log(found), [0.3, 1.5], rtol=0.1)
    assert str(loaded.summary()) == str(fit.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": None}, "needs cluster="),
        ({"loss": "huber"}, "need loss='squared'"),
        ({"weights": "time"}, "one weight for all"),
        ({"visit": "m"}, "visit repeats"),
        ({"margin": "id"}, "margin needs 3 events"),
        ({}, "Penalized fits take no correlation"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        sa.buckley_james(
            FORMULA, ragged(), **{"cluster": "id", "correlation": "ar1"} | options
        ).fit_path()
