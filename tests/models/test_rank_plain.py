import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import survaft as sa
from survaft.solvers import newton

import twins
from common import PBC_FORMULA, make_frame, make_problem, reference

pytestmark = pytest.mark.filterwarnings("ignore:The times are rounded")


def test_pbc_equals_quantreg():
    expected = reference("pbc_gehan.json")
    fit = sa.rank_aft(PBC_FORMULA, sa.datasets.load_pbc()).fit()
    assert_allclose(fit.params, expected["coef"], rtol=0, atol=1e-8)
    assert_allclose(fit.objective, expected["loss"], rtol=1e-10)
    assert (fit.nobs, fit.n_events, fit.n_dropped, fit.converged) == (416, 160, 2, True)


@pytest.mark.parametrize("kind", ["smooth", "tied", "duplicates", "binary", "everything"])
@pytest.mark.parametrize("seed", range(4))
def test_objective_equals_highs(kind, seed):
    time, event, exog = make_problem(kind, n=60, p=4, seed=seed)
    rng = np.random.default_rng(seed)
    options = {"weights": rng.uniform(0.5, 3, 60), "strata": np.arange(60) % 2} if seed > 1 else {}
    fit = sa.RankAFT(time, event, exog, **options).fit("none")
    optimum, coef = twins.gehan_lasso_highs(time, event, exog, 0, **options)
    assert_allclose(twins.gehan_loss(fit.resid.to_numpy(), event, **options), optimum, rtol=1e-9)
    assert_allclose(fit.objective, optimum, rtol=1e-9)
    if kind == "smooth":
        assert_allclose(fit.params, coef, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_row_order_units_and_mixing_of_columns_change_nothing(seed):
    time, event, exog = make_problem(n=100, p=3, seed=seed)
    fit = sa.RankAFT(time, event, exog).fit()
    rng = np.random.default_rng(seed)
    rows, mixing = rng.permutation(100), rng.normal(size=(3, 3)) * [1e-6, 1, 1e6]
    moved = exog @ mixing + [0, 0, 1.7e9]
    other = sa.RankAFT(time[rows] * 86400, event[rows], moved[rows]).fit()
    assert_allclose(mixing @ other.params, fit.params, rtol=1e-7)
    assert_allclose(mixing @ other.cov_params().values @ mixing.T, fit.cov_params(), rtol=1e-5)


def test_integer_weights_are_repeated_rows():
    time, event, exog = make_problem(n=50, p=3)
    counts = np.random.default_rng(1).integers(0, 4, 50)
    rows = np.repeat(np.arange(50), counts)
    weighted = sa.RankAFT(time, event, exog, weights=counts)
    repeated = sa.RankAFT(time[rows], event[rows], exog[rows])
    assert_allclose(weighted.fit().params, repeated.fit().params, atol=1e-8)
    assert_allclose(weighted.fit_path().alphas, repeated.fit_path().alphas, rtol=1e-9)
    assert_allclose(weighted.fit_path().objective, repeated.fit_path().objective, rtol=2e-6)


def test_times_with_no_noise_are_fitted_exactly():
    _, event, exog = make_problem(p=3)
    fit = sa.RankAFT(np.exp(exog @ [1, -2, 0.5]), event, exog).fit("none")
    assert_allclose(fit.params, [1, -2, 0.5], atol=1e-9)


def test_columns_that_are_not_identified_are_named():
    frame = make_frame().assign(one=0.1, site="x", twice=lambda d: 2 * d.age - d.dose + 1)
    for terms, message in [
        ("age + one", "'one' is constant"),
        ("age + site", r"'site\[x\]' is constant"),
        ("age + sex + dose + twice", "'twice' is collinear with 'age', 'dose'"),
    ]:
        with pytest.raises(ValueError, match=message):
            sa.rank_aft(f"Surv(time, event) ~ {terms}", frame).fit()
    with pytest.raises(ValueError, match=r"'sex\[T.m\]' is constant within strata"):
        sa.rank_aft("Surv(time, event) ~ age + sex", frame, strata="sex").fit()
    with pytest.raises(ValueError, match=r"48 events for 76 .* fit_cv"):
        sa.rank_aft("Surv(time, event) ~ .", sa.datasets.load_nki70()).fit()


@pytest.mark.parametrize(("level", "unbounded"), [("c", ["c"]), ("a", ["b", "c"])])
def test_a_level_with_no_events_gets_a_warning_and_no_error_bar(level, unbounded):
    frame = make_frame()
    frame.loc[frame.arm == level, "event"] = 0
    with pytest.warns(sa.UnboundedEstimateWarning, match=r"arm\[T.c\]"):
        fit = sa.rank_aft("Surv(time, event) ~ arm + age", frame).fit()
    assert list(fit.bse.index[fit.bse.isna()]) == [f"arm[T.{each}]" for each in unbounded]
    assert "no limit" in str(fit.summary())


def test_non_convergence_is_reported_by_every_verb(monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    model = sa.RankAFT(*make_problem())
    for call in (model.fit, lambda: model.fit_regularized(0.01), model.fit_path, model.fit_cv):
        with pytest.warns(ConvergenceWarning):
            result = call()
        assert not np.all(result.converged)
        assert "NO" in str(result.summary())
