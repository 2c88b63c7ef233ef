"""Our z beside survreg's, on R's data sets: python benchmarks/beside_survreg.py

Each set is fitted in its own unit, and rounded up to months and to years. A coefficient disagrees
if the two z differ by more than a factor of two and one is over 2. survreg has Weibull errors; the
rows that disagree with no warning are listed with its log-normal z, and ours by log-rank weights.
"""

from __future__ import annotations

from harness import pbc, print_row, run_r

# isort: split
import warnings
from typing import Any

import numpy as np
import pandas as pd

import survaft as sa

DAY, WEEK, MONTH, YEAR = 1, 7, 365.25 / 12, 365.25
SETS = {
    "survival::aml": (WEEK, "Surv(time, status) ~ x"),
    "survival::colon": (DAY, "Surv(time, status) ~ rx + age + sex + obstruct + node4"),
    "survival::diabetic": (MONTH, "Surv(time, status) ~ trt + age + risk"),
    "survival::flchain": (DAY, "Surv(futime, death) ~ age + sex + log(kappa)"),
    "survival::gbsg": (DAY, "Surv(rfstime, status) ~ age + nodes + hormon + factor(grade)"),
    "survival::kidney": (DAY, "Surv(time, status) ~ age + sex"),
    "survival::lung": (DAY, "Surv(time, status) ~ age + sex + ph.ecog"),
    "survival::mgus2": (MONTH, "Surv(futime, death) ~ age + sex + hgb + creat"),
    "survival::myeloid": (DAY, "Surv(futime, death) ~ trt + sex"),
    "survival::nwtco": (DAY, "Surv(edrel, rel) ~ histol + age + factor(stage)"),
    "survival::ovarian": (DAY, "Surv(futime, fustat) ~ age + rx"),
    "survival::pbc": (DAY, "Surv(time, status == 2) ~ age + edema + log(bili) + sex"),
    "survival::rats": (WEEK, "Surv(time, status) ~ rx + sex"),
    "survival::rotterdam": (DAY, "Surv(dtime, death) ~ age + size + nodes + hormon"),
    "survival::stanford2": (DAY, "Surv(time, status) ~ age + t5"),
    "survival::veteran": (DAY, "Surv(time, status) ~ trt + celltype + karno"),
    "KMsurv::btrial": (MONTH, "Surv(time, death) ~ im"),
    "KMsurv::bfeed": (WEEK, "Surv(duration, delta) ~ smoke + poverty + yschool"),
    "KMsurv::bmt": (DAY, "Surv(t2, d3) ~ factor(group) + z8"),
    "KMsurv::burn": (DAY, "Surv(T3, D3) ~ Z1 + Z2 + Z4"),
    "KMsurv::kidtran": (DAY, "Surv(time, delta) ~ gender + race + age"),
    "KMsurv::larynx": (YEAR, "Surv(time, delta) ~ factor(stage) + age"),
    "KMsurv::pneumon": (MONTH, "Surv(chldage, hospital) ~ mthage + smoke + nsibs"),
    "KMsurv::tongue": (WEEK, "Surv(time, delta) ~ type"),
}


def our_z(data: dict[str, Any], weights: str = "gehan") -> tuple[pd.Series, bool]:
    exog = pd.DataFrame(data["exog"], columns=np.atleast_1d(data["names"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sa.RankAFT(data["time"], data["event"], exog, rank_weights=weights).fit()
        return fit.tvalues, bool(caught)


def main() -> None:
    counts, quiet = {unit: np.zeros(5, dtype=int) for unit in ("own", "months", "years")}, []
    for name, (days, formula) in SETS.items():
        for unit, step in zip(counts, [0, MONTH / days, YEAR / days], strict=True):
            data = run_r("survreg_z", pbc(), set=name, formula=formula, step=step)
            if len(set(data["time"])) == 1:  # follow-up is shorter than the unit
                continue
            (ours, warned), theirs = our_z(data), np.array(data["weibull"], float, ndmin=1)
            small, large = np.sort(np.abs([ours, theirs]), axis=0)
            apart = ((large > 2 * small) | (ours * theirs < 0)) & (large > 2)
            counts[unit] += [1, warned, len(ours), apart.sum(), apart.sum() * (not warned)]
            for j in np.flatnonzero(apart & (not warned)):
                others = np.atleast_1d(data["lognormal"])[j], our_z(data, "logrank")[0].iloc[j]
                quiet.append((name, unit, ours.index[j], ours.iloc[j], theirs[j], *others))
    print_row("Unit", "Sets", "Warn", "Coefficients", "Disagree", "With no warning", header=True)
    for unit, row in counts.items():
        print_row(unit, *row)
    print()
    print_row("Set", "Unit", "Column", "Gehan", "Weibull", "Log-normal", "Log-rank", header=True)
    for row in quiet:
        print_row(*row)


if __name__ == "__main__":
    main()
