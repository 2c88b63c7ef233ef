"""Calls that are too large to run. benchmarks/refusals.py times them under a cap on memory."""

import numpy as np
import pandas as pd

import survaft as sa

HUGE = 10**9
RNG = np.random.default_rng(0)
NAMES = [f"g{j}" for j in range(600)]
FRAME = pd.DataFrame(RNG.normal(size=(100, len(NAMES))), columns=NAMES)
FRAME = FRAME.assign(time=RNG.exponential(size=100), event=1)
MODEL = sa.rank_aft("Surv(time, event) ~ g0 + g1", FRAME)
FIT = MODEL.fit()


def made(terms, n_columns=600):
    return sa.rank_aft(f"Surv(time, event) ~ {terms}", FRAME[[*NAMES[:n_columns], "time", "event"]])


CALLS = {
    "cubic dot": lambda: made(".**3", 150),
    "a product of 25": lambda: made(" * ".join(NAMES[:25])),
    "a power of a power": lambda: made("(.**9)**9", 150),
    "ns": lambda: made("ns(g0, df=10**8)"),
    "ns by position": lambda: made("ns(g0, 10**8)"),
    "bs": lambda: made("bs(g0, df=10**8)"),
    "cr": lambda: made("cr(g0, df=10**8)"),
    "te": lambda: made("te(cr(g0, df=90), cr(g1, df=90), cr(g2, df=90))"),
    "validation at many times": lambda: FIT.validate(
        pd.concat([FRAME[["g0", "g1", "time", "event"]]] * 200), np.linspace(0.1, 1, 100_000)
    ),
    "levels": lambda: made("C(event, levels=range(10**9))"),
    "a long term": lambda: made(f"I({' + '.join(NAMES)})"),
    "repeats": lambda: MODEL.fit_cv(repeats=HUGE),
    "alphas of a path": lambda: MODEL.fit_path(n_alphas=HUGE),
    "alphas of fit_cv": lambda: MODEL.fit_cv(n_alphas=HUGE),
    "noise columns": lambda: MODEL.fit_noise(n_noise=HUGE),
    "sets of noise": lambda: MODEL.fit_noise(repeats=HUGE),
    "resamples": lambda: MODEL.fit("bootstrap", n_resamples=HUGE),
    "nested repeats": lambda: sa.nested_cv(MODEL, repeats=HUGE),
    "nested alphas": lambda: sa.nested_cv(MODEL, n_alphas=HUGE),
    "halves": lambda: sa.stability_selection(MODEL, n_resamples=HUGE),
    "null paths": lambda: FIT.check(n_paths=HUGE),
    "groups": lambda: FIT.calibration(FRAME, 1, n_groups=HUGE),
    "validation": lambda: FIT.validate(n_resamples=HUGE),
    "curves": lambda: FIT.predict_survival(
        pd.concat([FRAME[["g0", "g1"]]] * 200), np.linspace(0, 1, 100_000)
    ),
    "resampled curves": lambda: FIT.get_prediction(
        FRAME, "survival", times=[0.1], n_resamples=HUGE
    ),
    "contrasts": lambda: FIT.contrast({"g0": range(10**6)}, {"g0": 0}, at={"g1": range(10**6)}),
    "simulated rows": lambda: sa.datasets.simulate_dai_li(n=HUGE, p=1000),
}
