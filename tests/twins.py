"""Slow, literal versions of what the package computes fast."""

import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit


def pairs(event, weights=None, strata=None, event_weights=None):
    """The matrix that takes residuals to r_j - r_i for events i, and each pair's weight."""
    n = len(event)
    w = np.ones(n) if weights is None else np.asarray(weights, dtype=float)
    w = w / w.sum()
    strata = np.zeros(n) if strata is None else np.asarray(strata)
    i, j = np.nonzero(np.asarray(event, bool)[:, None] & (strata[:, None] == strata))
    rows = np.arange(len(i))
    differences = sparse.csr_array(
        (np.r_[np.ones(len(i)), -np.ones(len(i))], (np.r_[rows, rows], np.r_[j, i])), (len(i), n)
    )
    return differences, w[i] * w[j] * (1 if event_weights is None else event_weights[i])


def gehan_loss(resid, event, **options):
    differences, weight = pairs(event, **options)
    return weight @ np.maximum(differences @ resid, 0)


def start_stop_score(data, coef, rank_weights):
    """The sum over events of x less its mean among those at risk; for Gehan, times their number.

    ``coef`` is a Series that names the columns. A subject's rows are in order of time, with no
    gaps, and its clock runs at the rate exp(-x'b), before entry too.
    """
    x, event = data[coef.index].to_numpy(), data["event"].to_numpy()
    rate = np.exp(-x @ coef.to_numpy())
    before_entry = data["start"] * rate * ~data["id"].duplicated()
    during = (data["stop"] - data["start"]) * rate
    high = (before_entry + during).groupby(data["id"]).cumsum()
    low = high.groupby(data["id"]).shift().fillna(before_entry)
    values = np.column_stack([np.ones(len(x)), x])

    def sums_below_events(ends):
        order = np.argsort(ends)
        sums = np.vstack([0 * values[0], values[order].cumsum(axis=0)])
        return sums[np.searchsorted(ends[order], high[event])]

    at_risk = sums_below_events(low.to_numpy()) - sums_below_events(high.to_numpy())
    count, total = at_risk[:, :1], at_risk[:, 1:]
    weight = {"gehan": count, "logrank": 1}[rank_weights]
    return np.sum(weight * (x[event] - total / count), axis=0)


def concordance(time, event, predicted, weights=None, event_weights=1):
    time, event, predicted = np.asarray(time), np.asarray(event, bool), np.asarray(predicted)
    w = np.ones(len(time)) if weights is None else weights
    later = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    comparable = np.outer(w * event * event_weights, w) * later
    return (
        np.sum(comparable * np.heaviside(np.round(predicted - predicted[:, None], 12), 0.5))
        / comparable.sum()
    )


def kaplan_meier_jumps(values, event, weights=None):
    """Each row's mass. Events precede tied censorings, and the largest values count as events."""
    values, w = np.asarray(values), np.ones(len(values)) if weights is None else np.asarray(weights)
    jumps, survival = np.zeros(len(values)), 1.0
    for value in np.unique(values[event]):
        here = (values == value) & event
        jumps[here] = survival * w[here] / w[values >= value].sum()
        survival -= jumps[here].sum()
    last = (values == values.max()) & ~event
    jumps[last] = survival * w[last] / w[last].sum()
    return jumps


def augmented(resid, event, weights=None):
    """Li et al.'s rows: the source row, its possible residual, and that pair's weight."""
    n = len(resid)
    w = np.ones(n) if weights is None else weights
    jumps = kaplan_meier_jumps(resid, event, w)
    censored = ~event & (resid < resid.max())
    share = np.where(censored[:, None], (resid > resid[:, None]) * jumps, np.eye(n))
    share *= (w / w.sum() / share.sum(axis=1))[:, None]
    source, atom = np.nonzero(share)
    return source, resid[atom], share[source, atom]


def weighted_median(values, weights):
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(reached, [0.5 - 1e-11, 0.5 + 1e-11])].mean()


def weighted_mad(values, weights):
    return (
        weighted_median(abs(values - weighted_median(values, weights)), weights) / 0.67448975019608
    )


def partial_rank(scores, time, event, weights=None):
    w = np.ones(len(time)) if weights is None else weights
    pair = np.outer(w, w) * ~np.eye(len(time), dtype=bool)
    comparable = pair * event[:, None] * (time >= time[:, None])
    return np.sum(comparable * expit(scores - scores[:, None])) / pair.sum()


def clarabel(objective, constraints=()):
    """The minimum. Tolerances this tight are sometimes reported as just missed."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value


def gehan_expression(resid, event, **options):
    differences, weight = pairs(event, **options)
    return weight @ cp.pos(differences @ resid)


def gehan_lasso_highs(time, event, exog, l1, **options):
    """The minimum and a minimizer of the Gehan loss plus sum l1_j |b_j|, from the dual LP."""
    differences, weight = pairs(event, **options)
    n, p = exog.shape
    l1 = np.broadcast_to(l1, p)
    # Variables: a multiplier a pair, then u = differences' multipliers. Scaled by n^2.
    result = linprog(
        np.r_[np.zeros(len(weight)), -np.log(time)],
        A_ub=sparse.hstack([sparse.csr_array((2 * p, len(weight))), np.vstack([exog.T, -exog.T])]),
        b_ub=np.r_[l1, l1] * n**2,
        A_eq=sparse.hstack([differences.T, -sparse.eye(n)]),
        b_eq=np.zeros(n),
        bounds=[*((0, w * n**2) for w in weight), *[(None, None)] * n],
    )
    assert result.status == 0
    marginals = result.ineqlin.marginals
    return -result.fun / n**2, marginals[p:] - marginals[:p]


def penalty_expression(coef, l1=0.0, l2=0.0, groups=()):
    """sum l1_j |b_j| + sum l2_j b_j^2 / 2 + sum over (columns, v) of v ||b_columns||."""
    total = cp.sum(cp.multiply(l1 * np.ones(coef.size), cp.abs(coef)))
    if np.any(l2):
        total += cp.sum(cp.multiply(l2, cp.square(coef))) / 2
    return total + sum(v * cp.norm(coef[list(columns)], 2) for columns, v in groups)


def penalty_cases(p):
    """Each convex penalty, with the arguments of ``penalty_expression`` that spell it out."""
    import survaft as sa

    weights = np.linspace(0.5, 2, p)
    labels = np.arange(p) % (p // 3)  # groups of three, not side by side
    members = [np.flatnonzero(labels == g) for g in range(p // 3)]
    free = np.arange(p) > 0
    plain = [(m, np.sqrt(len(m))) for m in members]
    without_first = [(m[m > 0], np.sqrt((m > 0).sum())) for m in members]
    return {
        "lasso": (sa.Lasso(), {"l1": 1.0}),
        "weighted lasso": (sa.Lasso(weights=weights, unpenalized=["x1"]), {"l1": weights * free}),
        "ridge": (sa.Ridge(), {"l2": 1.0}),
        "weighted ridge": (sa.Ridge(weights=weights, unpenalized=["x1"]), {"l2": weights * free}),
        "elastic net": (
            sa.ElasticNet(0.3, weights=weights, unpenalized=["x1"]),
            {"l1": 0.3 * weights * free, "l2": 0.7 * free},
        ),
        "group": (sa.GroupLasso(labels), {"groups": plain}),
        "sparse group": (
            sa.SparseGroupLasso(labels, 0.4, weights=weights, unpenalized=["x1"]),
            {"l1": 0.4 * weights * free, "groups": [(m, 0.6 * v) for m, v in without_first]},
        ),
    }


PENALTIES = list(penalty_cases(6))
