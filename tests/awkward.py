"""Awkward but ordinary study designs, shared with benchmarks/awkward_grid.py."""

import re
import warnings
from dataclasses import dataclass

import follow_up
import numpy as np

import survaft as sa

N_RESAMPLES = 40
"""In place of 200, to save time. Fewer make the errors noisier, and misses more frequent."""
MODELS = {
    "Gehan": sa.RankAFT,
    "log-rank": lambda *data, **options: sa.RankAFT(*data, rank_weights="logrank", **options),
    "Buckley-James": sa.BuckleyJames,
    "Stute": sa.StuteAFT,
    "flexible": sa.FlexibleAFT,
    "partial rank": lambda *data, **options: sa.PartialRank(*data, anchor=("x2", 1), **options),
}


@dataclass(frozen=True)
class Design:
    """Exponential times. x1 is binary with the log time ratio ``effect``, and is the one judged.

    x2 is normal with a coefficient of 1, unless x1 is ``alone``. About a quarter of rows are
    censored at random. ``kind`` changes one thing, by the amount ``size``.
    """

    kind: str
    size: float
    effect: float
    alone: bool = False

    def __str__(self):
        return f"{self.kind} {self.size:g}{', alone' * self.alone}, effect {self.effect:g}"

    def suits(self, model):
        if model == "flexible":
            return "strata" not in self.kind
        if "strata" in self.kind or "plateau" in self.kind or self.kind in follow_up.DESIGNS:
            return model in ("Gehan", "log-rank")
        return not (self.alone and model == "partial rank")

    def draw(self, rng):
        kind, size, options = self.kind, self.size, {}
        if kind in follow_up.DESIGNS:
            data = follow_up.DESIGNS[kind](int(size), self.effect, rng)
            options = {"entry": data["start"], "subject": data["id"]}
            return (data["stop"], data["event"], data[["x1", "x2"]]), options
        n = {"values": 600, "skew": 100, "closing date, events": 400}.get(kind, 200)
        n = 600 if kind == "plateau, group" else n
        n = 240 if "strata" in kind or kind == "clusters" else n
        x, z = rng.permutation(np.arange(n) % 2) * 1.0, rng.normal(size=n) * (not self.alone)
        error = np.log(rng.exponential(size=n))
        if kind in ("level", "plateau, group"):
            x = (np.arange(n) < size) * 1.0
        elif kind == "skew":
            x = np.exp(size * rng.normal(size=n))
        elif "strata" in kind:
            options["strata"] = np.arange(n) // int(size)
            if kind == "clusters as strata":
                options["cluster"] = options["strata"]
            elif kind == "pairs inside strata":
                options["cluster"] = np.arange(n) // 2
            elif kind == "clusters across strata":
                options["cluster"] = rng.permutation(n) // 6
            error += rng.normal(size=n)[options["strata"]]
        elif kind == "clusters":
            options["cluster"] = np.arange(n) % int(size)
        if "cluster" in options and kind != "clusters as strata":
            error += 0.7 * rng.normal(size=n)[options["cluster"]]
            x = options["cluster"] % 2 * 1.0
        survival = np.exp(self.effect * x + z + error)
        censoring = rng.exponential(4, n)
        if kind == "plateau, group":  # events come early, in a sixth of the rows, or never
            survival = np.exp(self.effect * x + z + error / 2 + 30 * (rng.random(n) > 1 / 6))
            censoring = rng.uniform(1, 30, n)
        if kind == "events":
            censoring *= np.sort(survival / censoring)[int(size)] * (1 - 1e-9)
        elif kind == "closing date, events":
            censoring = np.full(n, np.sort(survival)[int(size) - 1 : int(size) + 1].mean())
        elif kind == "censoring by x":
            censoring *= np.exp(-size * x)
        time, event = np.minimum(survival, censoring), survival <= censoring
        if kind == "values":  # rounded up, with follow-up closed at the last value
            step = np.quantile(time, 0.99) / size
            event &= time <= size * step
            time = np.minimum(np.ceil(time / step), size)
        return (time, event, np.column_stack([x, z][: 2 - self.alone])), options


def grid():
    sizes = {
        "values": [5, 10, 20, 40, 100],
        "events": [5, 10, 20, 40],
        "closing date, events": [5, 10, 20, 40, 200],
        "level": [1, 2, 3, 5, 10],
        "plateau, group": [30, 100, 300],
        "skew": [1, 1.5],
        "strata of": [2, 3, 20],
        "clusters as strata": [2, 3, 6],
        "pairs inside strata": [4, 20],
        "clusters across strata": [2, 20],
        "clusters": [8, 15, 20, 50],
        "censoring by x": [0.5, 1.5],
        **{kind: [60, 200] for kind in follow_up.DESIGNS},
    }
    for kind, each in sizes.items():
        for size in each:
            for alone in [False, True][
                : 1 + (kind in ("values", "closing date, events", "plateau, group"))
            ]:
                for effect in (0, 0.2 if kind in ("values", "skew") else 0.5):
                    yield Design(kind, size, effect, alone)


def outcome(design, model, seed, cov_type=None):
    """x1's estimate and error, whether the fit warned, and whether its interval missed."""
    data, options = design.draw(np.random.default_rng(seed))
    if model == "flexible" and design.kind == "values":
        options["resolution"] = 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sa.SurvaftWarning)
        made, missed = MODELS[model](*data, **options), np.nan
        # Resampling takes nearly all the time. It is needless where the design alone warns.
        fit = made.fit("sandwich") if model == "Buckley-James" else None
        caught[:] = [w for w in caught if not re.search("sandwich|circles over", str(w.message))]
        fit = fit if caught else made.fit(cov_type, n_resamples=N_RESAMPLES, seed=seed)
        if not (warned := any(issubclass(w.category, sa.SurvaftWarning) for w in caught)):
            low, high = fit.conf_int().loc["x1"]
            missed = not low <= follow_up.truth(design.kind, design.effect) <= high
    return fit.params["x1"], fit.bse["x1"], warned, missed


def judge(outcomes):
    """The share of sets that miss with no warning, the share that warn, and error over spread.

    The last is among the quiet fits, and NaN if they are under half.
    """
    estimate, error, warned, missed = np.array(outcomes, dtype=float).T
    quiet = warned == 0
    ratio = error[quiet].mean() / estimate[quiet].std(ddof=1) if quiet.mean() >= 0.5 else np.nan
    return np.mean(quiet & (missed == 1)), warned.mean(), ratio
