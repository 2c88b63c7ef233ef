import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survaft as sa
from survaft.estimators.buckley_james import validation_error
from survaft.losses.expected import Expectation
from survaft.losses.kaplan_meier import LawMaker
from survaft.solvers.base import Solution

import twins
from common import PBC_FORMULA, make_problem, reference

LOSSES = ["squared", "absolute", "huber", "tukey"]
RHO = {
    "squared": lambda r, d: cp.square(r) / 2,
    "absolute": lambda r, d: cp.abs(r),
    "huber": lambda r, d: d * cp.huber(r / d, 1.345) / 2,
}


@pytest.mark.parametrize("loss", RHO)
@pytest.mark.parametrize("name", ["weighted lasso", "sparse group", "elastic net"])
@pytest.mark.parametrize("kind", ["smooth", "everything", "wide"])
def test_one_step_equals_clarabel_on_augmented_rows(loss, name, kind):
    time, event, exog = make_problem(kind)
    n, p = exog.shape
    weights = np.linspace(1, 2, n)
    penalty, spelt = twins.penalty_cases(p)[name]
    model = sa.BuckleyJames(time, event, exog, loss=loss, weights=weights)
    design, start = exog - exog.mean(axis=0), np.r_[0.25, -0.5, np.zeros(p - 2)]
    at = Solution(start, np.zeros(n), np.zeros(p), 0, 0, 0, True, 0, 0.125)
    terms = penalty.bind(model.data.schema.design.columns).terms.times(0.05)
    step = model._estimator.problem(model.data.sample, design).step(terms, at, 1e-9)

    fitted = design @ start + 0.125
    source, resid, share = twins.augmented(np.round(np.log(time) - fitted, 11), event, weights)
    b, a = cp.Variable(p), cp.Variable()
    each = RHO[loss](
        resid + fitted[source] - design[source] @ b - a, twins.weighted_mad(resid, share)
    )
    objective = share @ each + 0.05 * twins.penalty_expression(b, **spelt)
    optimum = twins.clarabel(objective)
    b.value, a.value = step.coef, step.intercept
    assert_allclose([objective.value, step.objective], optimum, rtol=1e-7)


@pytest.mark.parametrize("loss", [sa.losses.Huber(0.8), sa.losses.Tukey()])
def test_expected_losses_equal_the_augmented_sums_despite_far_outliers(loss):
    time, event, exog = make_problem(n=200)
    sample = sa.BuckleyJames(time, event, exog).data.sample
    rng = np.random.default_rng(0)
    resid, shift = rng.normal(size=200), 2 * rng.normal(size=200)
    resid[:4] = [-1e5, 1e5, -300, 900]
    law = LawMaker(sample)(resid)
    value, dual, _ = loss._expected(
        Expectation(0 * shift, resid, sample.shares, law, 0.7)
    ).evaluate(shift)
    source, atoms, share = twins.augmented(resid, event)
    x = (atoms - shift[source]) / 0.7
    assert_allclose(value, 0.7 * share @ loss.rho(x), rtol=1e-10)
    assert_allclose(dual, np.bincount(source, share * loss.psi(x)), atol=1e-11)


def test_pbc_agrees_with_rms_and_aftgee():
    fit = sa.buckley_james(PBC_FORMULA, sa.datasets.load_pbc()).fit("none")
    for peer in ("rms", "aftgee"):
        assert_allclose(fit.params, reference("least_squares.json")[peer], rtol=0.01)


def test_with_no_censoring_the_losses_are_those_of_statsmodels():
    time, _, exog = make_problem(n=151, p=3)
    time[:8] *= 500
    y, design = np.log(time), sm.add_constant(exog)

    def fit(**options):
        return sa.BuckleyJames(time, np.ones(151), exog, **options).fit("none")

    assert_allclose(fit().params, sm.OLS(y, design).fit().params, atol=1e-9)
    assert_allclose(
        fit(loss="absolute").params, sm.QuantReg(y, design).fit(p_tol=1e-10).params, atol=1e-5
    )
    for loss, norm in [
        ("huber", sm.robust.norms.HuberT()),
        ("tukey", sm.robust.norms.TukeyBiweight()),
    ]:
        ours = fit(loss=loss)
        rlm = sm.RLM(y, design, norm)
        rlm._estimate_scale = lambda *_, d=ours.scale: d  # 0.14 has no option for a fixed scale
        theirs = rlm.fit(conv="coefs", tol=1e-12, maxiter=500)
        assert_allclose(ours.params, theirs.params, atol=1e-6)
        assert_allclose(ours.robustness_weights, theirs.weights, atol=1e-5)
        assert_allclose(fit(loss=norm).params, ours.params, atol=1e-6)
        assert_allclose(fit(loss=loss, scale=ours.scale).params, ours.params, atol=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_row_order_units_and_repeated_rows(loss):
    time, event, exog = make_problem(n=120, p=3)
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 4, 120)
    rows, unit = rng.permutation(np.repeat(np.arange(120), counts)), np.array([1e-6, 1, 1e6])
    fit = sa.BuckleyJames(time, event, exog, loss=loss, weights=counts).fit("none")
    other = sa.BuckleyJames(np.e * time[rows], event[rows], exog[rows] * unit, loss=loss).fit(
        "none"
    )
    difference = other.params * np.r_[1, unit] - fit.params - [1, 0, 0, 0]
    assert (abs(difference) <= fit.cycle_width + 1e-5).all()


@pytest.mark.parametrize("loss", LOSSES)
def test_the_sandwich_is_near_the_resampled_errors(loss):
    model = sa.BuckleyJames(*make_problem(n=400, p=3), loss=loss)
    assert_allclose(model.fit("sandwich").bse, model.fit(n_resamples=80, seed=0).bse, rtol=0.35)


def test_outliers_are_shown_and_censored_times_imputed():
    time, event, exog = make_problem(n=200, p=3)
    wild = np.flatnonzero(event)[:6]
    time[wild] /= 1e4
    fit = sa.BuckleyJames(time, event, exog, loss="tukey").fit("none")
    assert set(fit.robustness_weights.index[fit.robustness_weights < 0.05]) == set(wild)
    source, atoms, share = twins.augmented(fit.resid.to_numpy(), event)
    assert_allclose(
        np.log(fit.imputed_times), fit.fittedvalues + 200 * np.bincount(source, share * atoms)
    )
    assert_allclose(fit.scale, twins.weighted_mad(atoms, share))


def test_the_scale_falls_back_when_one_value_has_half_the_mass():
    time, _, exog = make_problem(n=200, p=3)
    cut = np.quantile(time, 0.2)
    fit = sa.BuckleyJames(np.minimum(time, cut), time < cut, exog, loss="huber").fit_regularized(10)
    assert fit.scale > 0.01
    assert "mean dev." in str(fit.summary())


def test_cycles_are_told_apart_from_failure():
    fits = [sa.BuckleyJames(*make_problem(n=60, p=3, seed=seed)).fit("none") for seed in range(12)]
    assert {fit.status for fit in fits} == {"converged", "cycle"}
    cycle = next(fit for fit in fits if fit.cycle_length)
    # Literal steps from the reported point come back to it, and span the reported width.
    design, visited = cycle.model.exog, [cycle.params.to_numpy()]
    for _ in range(cycle.cycle_length):
        fitted = design @ visited[-1]
        source, atoms, share = twins.augmented(cycle.model.endog - fitted, cycle.model.event)
        visited.append(np.linalg.pinv(design) @ (fitted + 60 * np.bincount(source, share * atoms)))
    assert_allclose(visited[-1], visited[0], atol=0.02 * cycle.cycle_width.max())
    assert_allclose(np.ptp(visited, axis=0), cycle.cycle_width, atol=0.02 * cycle.cycle_width.max())
    assert "cycle, period" in str(cycle.summary())
    hurried = sa.BuckleyJames(*make_problem(), max_iter=2)
    with pytest.warns(sa.ConvergenceWarning, match="still moving at the limit of 2 steps"):
        assert hurried.fit("none").status == "failed"
    with pytest.warns(sa.ConvergenceWarning) as caught:
        assert not hurried.fit_cv(n_alphas=3, seed=0).converged
    assert "inside the folds: its iteration was still moving" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:Too few subjects")
def test_a_cycle_that_is_wide_beside_the_errors_warns():
    time, _, exog = make_problem(n=30, p=3, seed=40)
    with pytest.warns(sa.ConvergenceWarning, match="circles over 0.7.? standard errors"):
        sa.BuckleyJames(time, np.arange(30) % 2, exog).fit("sandwich")


def test_validation_errors():
    time, event, exog = make_problem("tied")
    sample, loss = sa.BuckleyJames(time, event, exog).data.sample, sa.losses.Huber()
    _, atoms, share = twins.augmented(np.log(time) - 1, event)
    assert_allclose(
        validation_error(loss, 2, False, sample, np.ones(40))[0], 2 * share @ loss.rho(atoms / 2)
    )
    events = 2 * loss.rho((np.log(time[event]) - 1) / 2).mean()
    assert_allclose(validation_error(loss, 2, True, sample, np.ones(40))[0], events)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("criterion", "refit"), [("expected_loss", False), ("event_loss", True)])
def test_tuning_on_a_validation_frame_finds_the_signal(loss, criterion, refit):
    data, truth = sa.datasets.simulate_li(300, outliers=True, seed=1)
    model = sa.buckley_james("Surv(time, event) ~ .", data.iloc[:200, :18], loss=loss)
    cv = model.fit_cv(
        cv=data[200:],
        criterion=criterion,
        refit=refit,
        cov_type="none",
        n_alphas=8,
        alpha_min_ratio=0.02,
    )
    assert cv.path.n_selected[0] == 0 < cv.path.n_selected[1]
    assert np.sum((cv.best.params[1:] - truth[:16]) ** 2) < (1.5 if loss == "squared" else 0.3)


def test_tuning_finds_the_signal_when_follow_up_is_short():
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(150, 8))
    time = np.exp(0.8 * exog[:, 0] + rng.normal(size=150))
    end = np.quantile(time, 0.4) * rng.uniform(0.4, 1, 150)
    model = sa.BuckleyJames(np.minimum(time, end), time <= end, exog)
    assert model.fit_cv(n_alphas=5, seed=0).best.params["x1"] > 0.5


@pytest.mark.parametrize("loss", ["squared", "huber", "absolute"])
@pytest.mark.parametrize("grouped", [False, True])
def test_columns_off_the_shortlist_enter_when_they_should(loss, grouped, monkeypatch):
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(60, 150))
    # The second column is of no use until the first is in.
    exog[:, 1] = exog[:, 0] + 0.6 * exog[:, 1]
    exog[:, 2:] += 0.2 * exog[:, :1]
    time = np.exp(2.7 * exog[:, 0] - 2 * exog[:, 1] + 0.3 * rng.normal(size=60))
    options = {"scale": 0.5} if loss == "huber" else {}
    model = sa.BuckleyJames(time, np.ones(60), exog, loss=loss, **options)
    penalty = sa.SparseGroupLasso(np.arange(150) // 2) if grouped else sa.Lasso()
    whole = model.fit_regularized(0.15, penalty)
    monkeypatch.setattr("survaft.solvers.working_set._SHORTLIST", 1)
    short = model.fit_regularized(0.15, penalty)
    assert len(whole.selected) > 3
    assert_allclose(short.objective, whole.objective, rtol=1e-5)


def test_a_collapsed_scale_warns_and_is_the_one_reported():
    data, _ = sa.datasets.simulate_suder_molstad(50, 60, seed=0)
    model = sa.buckley_james("Surv(time, event) ~ .", data, loss="huber")
    with pytest.warns(sa.ModelWarning, match="collapsed to its floor") as caught:
        fit = model.fit_regularized(0.02)
    assert_allclose(fit.scale, 0.05 * model.endog.std())
    assert caught[0].filename == __file__


def test_bad_options():
    class Doubled:
        rho, psi = staticmethod(np.square), staticmethod(lambda x: 2 * x)

    for options, message in [
        ({"loss": "l2"}, "loss must be one of"),
        ({"loss": Doubled()}, "slope of at most 1"),
        ({"scale": 1}, "no scale to fix"),
    ]:
        with pytest.raises(ValueError, match=message):
            sa.BuckleyJames(*make_problem(), **options)
    with pytest.raises(ValueError, match="always has an intercept"):
        sa.buckley_james("Surv(time, event) ~ age - 1", sa.datasets.load_nki70())
