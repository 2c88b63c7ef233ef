"""Designs with intervals, shared with benchmarks/flexible.py. Both coefficients are ``effect``."""

import numpy as np
import pandas as pd

LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "extreme value": lambda rng, n: np.log(rng.exponential(size=n)) + 0.37,
    "t3": lambda rng, n: 0.8 * rng.standard_t(3, n),
    "two humps": lambda rng, n: rng.choice([-1, 1], n) + 0.4 * rng.normal(size=n),
}
SCHEMES = ["close visits", "rare visits", "one visit", "five values"]


def draw(law, scheme, n, effect, rng):
    """The median time is near 3. Returns the formula, the data and the model's options."""
    x1, x2 = rng.integers(2, size=n) * 1.0, rng.normal(size=n)
    time = 3 * np.exp(effect * (x1 - 0.5 + x2) + LAWS[law](rng, n))
    data = pd.DataFrame({"x1": x1, "x2": x2})
    if scheme in ("right-censored", "five values"):
        limit = np.minimum(rng.exponential(25, n), 10 if scheme == "five values" else np.inf)
        data = data.assign(time=np.minimum(time, limit), event=time <= limit)
        if scheme == "right-censored":
            return "Surv(time, event) ~ x1 + x2", data, {}
        data["time"] = 2 * np.ceil(data["time"] / 2)
        return "Surv(time, event) ~ x1 + x2", data, {"resolution": 2}
    if scheme == "one visit":
        visits = rng.uniform(0.3, 10, (n, 1))
    else:
        gap, count = (0.5, 24) if scheme == "close visits" else (2.5, 4)
        visits = (gap * rng.uniform(0.5, 1.5, (n, count))).cumsum(axis=1)
    before = (visits < time[:, None]).sum(axis=1)
    ends = np.column_stack([np.zeros(n), visits, np.full(n, np.inf)])
    data["left"], data["right"] = ends[np.arange(n), before], ends[np.arange(n), before + 1]
    return "Interval(left, right) ~ x1 + x2", data, {}
