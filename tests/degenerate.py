"""Random degenerate Gehan problems, shared with benchmarks/solver_strain.py."""

import warnings

import numpy as np

import survaft as sa

import twins


def trial(seed, n, effect):
    """time, event, exog: two arms and one closing date, by which about 4% have had the event."""
    arm = np.tile([0.0, 1.0], n // 2)
    time = np.exp(effect * arm) * np.random.default_rng(seed).exponential(size=n)
    return np.minimum(time, 0.05), time < 0.05, arm[:, None]


def draw(rng):
    n, p = rng.choice([8, 15, 30, 60, 150]), rng.integers(1, 7)
    exog = rng.normal(size=(n, p))
    for column in exog.T:
        column[:] = [column, column > 0, column > 1.2, column.round(), np.exp(1.5 * column)][
            rng.integers(5)
        ]
    effects = rng.normal(size=p) * rng.choice([0, 0.5, 2]) / np.maximum(exog.std(axis=0), 0.3)
    time = np.exp(exog @ effects) * rng.exponential(size=n)
    limit = np.quantile(time, rng.choice([0.04, 0.1, 0.3, 0.9]) if n > 30 else rng.uniform(0.2, 1))
    limit = limit * (1 if rng.random() < 0.6 else rng.exponential(size=n))
    time, event = np.minimum(time, limit), time < limit
    if rng.random() < 0.5:
        time = np.ceil(time / time.max() * rng.choice([2, 3, 5, 20]))
    rows = rng.integers(n // 2, size=n) if rng.random() < 0.3 else np.arange(n)
    options = {}
    if rng.random() < 0.25:
        options["weights"] = rng.choice([1.0, 2.0, 20.0], n)
    if rng.random() < 0.25:
        options["strata"] = np.arange(n) // rng.choice([2, 3, 10])
    return time[rows], event[rows], exog[rows], options


def fit_beside_highs(seed):
    """A plain fit for an even seed, or a lasso; and how far its objective is above HiGHS's."""
    rng = np.random.default_rng(seed)
    while True:
        time, event, exog, options = draw(rng)
        null = twins.gehan_loss(np.log(time), event, **options)
        l1 = np.zeros(exog.shape[1])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sa.SurvaftWarning)
                model = sa.RankAFT(time, event, exog, **options)
                if seed % 2:
                    l1[rng.integers(2) if len(l1) > 1 else 0 :] = 1
                    alpha = event.mean() * 10 ** rng.uniform(-5, -0.5)
                    fit = model.fit_regularized(alpha, sa.Lasso(weights=l1), standardize=False)
                    l1 *= alpha
                else:
                    fit = model.fit("none")
        except ValueError:  # no events, or columns that are not identified: draw again
            continue
        if null > 0:
            break
    coef = fit.params.to_numpy()
    ours = twins.gehan_loss(np.log(time) - exog @ coef, event, **options) + l1 @ abs(coef)
    best = twins.gehan_lasso_highs(time, event, exog, l1, **options)[0]
    return fit, (ours - best) / max(best, 1e-3 * null)
