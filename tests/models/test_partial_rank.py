import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize

import survaft as sa
from survaft.estimators.partial_rank import small_difference
from survaft.losses.smoothed_ranks import pair_sums
from survaft.solvers.path import PathSolver

import twins
from common import make_problem

DOT = "Surv(time, event) ~ ."


@pytest.mark.parametrize("spread", [0.5, 20, 500, 1e7])
@pytest.mark.parametrize("kind", ["smooth", "everything"])
def test_value_and_derivatives_equal_brute_force(spread, kind):
    time, event, exog = make_problem(kind, n=75, p=3)
    weights, coef = np.linspace(1, 2, 75), spread * np.array([1, -0.7, 0.4])
    pairs = pair_sums(sa.PartialRank(time, event, exog, weights=weights).data.sample)
    (value, gradient), hessian = pairs.evaluate(exog @ coef), pairs.hessian(exog @ coef, exog)
    assert_allclose(value, twins.partial_rank(exog @ coef, time, event, weights), atol=1e-11)
    expected = approx_fprime(
        coef, lambda b: twins.partial_rank(exog @ b, time, event, weights), 1e-6
    )
    assert_allclose(gradient @ exog, expected, atol=2e-7)
    assert_allclose(pairs.influence(exog @ coef, exog).sum(axis=0), 2 * gradient @ exog, atol=1e-10)
    expected = approx_fprime(coef, lambda b: pairs.evaluate(exog @ b)[1] @ exog, 1e-6)
    assert_allclose(hessian, expected, atol=1e-6)


def test_the_plain_fit_equals_a_general_optimizer():
    time, event, exog = make_problem(n=120, p=3)
    fit = sa.PartialRank(time, event, exog, anchor="x2", bandwidth=0.5).fit()

    def loss(free):
        return -twins.partial_rank(exog @ [free[0], -1, free[1]] / 0.5, time, event)

    best = minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-14})
    assert fit.params["x2"] == -1
    assert_allclose(fit.params[["x1", "x3"]], best.x, atol=1e-5)
    assert_allclose(fit.objective, best.fun)


@pytest.mark.parametrize("name", twins.PENALTIES)
@pytest.mark.parametrize("p", [6, 90])
def test_penalized_fits_are_stationary(name, p):
    time, event, exog = make_problem(n=70, p=p)
    penalty, spelt = twins.penalty_cases(p)[name]
    model = sa.PartialRank(time, event, exog, anchor="x1", bandwidth=1.0)
    fit = model.fit_regularized(0.02, penalty, standardize=False)
    coef = fit.params.to_numpy()
    slope = approx_fprime(coef, lambda b: twins.partial_rank(exog @ b, time, event), 1e-7)
    b, others = twins.cp.Variable(p), np.arange(p) > 0
    spelt = {"groups": [(m[m > 0], v) for m, v in spelt.get("groups", ())]} | {
        key: spelt[key] * others for key in ("l1", "l2") if key in spelt
    }
    proximal = twins.cp.sum_squares(b - coef - slope) / 2 + 0.02 * twins.penalty_expression(
        b, **spelt
    )
    twins.clarabel(proximal, [b[0] == 1])
    assert len(fit.selected) > 1
    assert_allclose(b.value, coef, atol=2e-5)


def test_the_papers_solver_never_lowers_the_objective_and_ours_is_as_good():
    model = sa.partial_rank(DOT, sa.datasets.simulate_dai_li(80, 12, seed=0)[0], bandwidth=0.3)
    solver = PathSolver(model._spec(sa.SCAD(), True, None, "coordinate"), model.data.sample)
    problem, penalty = solver.problem, solver._penalty_at(0.02)
    coef, values = problem.origin().coef, []
    for _ in range(60):
        scores = problem.design @ coef / problem.bandwidth
        values.append(twins.partial_rank(scores, model.endog, model.event) - penalty.value(coef))
        problem.sweep(penalty.tangent(coef), coef)
    assert np.diff(values).min() >= 0
    assert values[-1] > values[0] + 0.01
    ours, theirs = (
        model.fit_path("scad", n_alphas=6, alpha_min_ratio=0.3, solver=s)
        for s in (None, "coordinate")
    )
    assert ours.objective[-1] <= theirs.objective[-1] + 1e-9


def test_monotone_times_units_and_row_order_change_nothing():
    time, event, exog = make_problem(n=120)
    unit, rows = 10.0 ** np.array([-6, 6, 0, 3, -3, 1]), np.random.default_rng(0).permutation(120)
    model = sa.PartialRank(time, event, exog)
    other = sa.PartialRank(np.sqrt(1 + time**3)[rows], event[rows], exog[rows] * unit)
    for verb in (lambda m: m.fit(), lambda m: m.fit_regularized(0.02, "scad", cov_type="sandwich")):
        fit, moved = verb(model), verb(other)
        ratio = unit / unit[model.exog_names.index(fit.anchor)]
        assert_allclose(moved.params * ratio, fit.params, atol=1e-5)
        assert_allclose(moved.bse * ratio, fit.bse, rtol=1e-3)


def test_the_anchor_has_the_strongest_concordance():
    time, event, exog = make_problem(n=120)
    exog[:, 0] *= -1
    fit = sa.PartialRank(time, event, exog).fit("none")
    lead = np.array([twins.concordance(time, event, column) - 0.5 for column in exog.T])
    assert fit.anchor == f"x{np.argmax(abs(lead)) + 1}"
    assert fit.params[fit.anchor] == np.sign(lead[np.argmax(abs(lead))]) == -1


def test_the_bandwidth_rule_ignores_tied_scores():
    for scores in (np.random.default_rng(0).normal(size=150), np.arange(150.0) % 4):
        gaps = abs(scores[:, None] - scores)
        found = small_difference(scores, np.full(len(scores), 1 / len(scores)))
        assert_allclose(found, np.quantile(gaps[gaps > 0], 0.05), rtol=0.01)
        counts = 1 + np.arange(len(scores)) % 3 * 2
        repeated = small_difference(
            np.repeat(scores, counts), np.full(counts.sum(), 1 / counts.sum())
        )
        assert_allclose(small_difference(scores, counts / counts.sum()), repeated)


def test_selection_by_aic_cv_and_refit():
    model = sa.partial_rank(DOT, sa.datasets.simulate_dai_li(150, 20, seed=2)[0])
    path, truth = model.fit_path("scad", n_alphas=20), ["x1", "x2", "x3", "x4", "x5"]
    fit = path.select("aic")
    assert fit.selected == truth
    scores = fit.fittedvalues.to_numpy() / fit.bandwidth
    assert_allclose(
        path.information("aic").min(),
        5 / 150 - np.log(twins.partial_rank(scores, model.endog, model.event)),
    )
    assert set(truth) <= set(model.fit_cv("scad", 3, n_alphas=8, seed=0).best.selected)
    refitted = path.select("aic", refit=True)
    assert list(refitted.bse.dropna().index) == [name for name in truth if name != fit.anchor]


def test_a_weak_anchor_and_runaway_coefficients_are_reported():
    time, event, exog = make_problem(n=150)
    with pytest.warns(sa.SurvaftWarning) as caught:
        fit = sa.PartialRank(time, event, exog, anchor="x6", bandwidth=3.0).fit("none")
    messages = " ".join(str(each.message) for each in caught)
    assert "is weak" in messages and "ran away" in messages
    assert not fit.converged
    assert fit.fittedvalues.std() < 30 * exog[:, 5].std()
    exog[:, 0] = exog[:, 0] > np.median(exog[:, 0])
    with pytest.warns(sa.ModelWarning, match="only 2 values"):
        sa.PartialRank(time, event, exog, anchor="x1").fit_regularized(1)


def test_the_summary_marks_the_anchor_and_has_no_time_ratios():
    fit = sa.PartialRank(*make_problem(n=120, p=3)).fit()
    assert f"{fit.anchor} (fixed)" in fit.summary().table.index
    assert "time ratio" not in fit.summary().table
    assert "time_ratio" not in fit.summary_frame()
    with pytest.raises(ValueError, match="score"):
        fit.predict(which="median")
