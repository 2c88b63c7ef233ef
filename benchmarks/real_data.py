"""Every SurvSet set with one row a subject, as it comes, with `~ .` on all five models.

Each fit must converge, or say what is wrong: w marks a warning about the data, ! a reported failure
to converge, and "refused" a ValueError. Anything else, or a NaN with no warning, is a fault, and
makes the exit status 1. To save time, cross-validation has 3 folds and 10 alphas, and
``limits.operations`` is lowered to 1e11.
"""

from __future__ import annotations

from harness import print_row, survset, survset_names

# isort: split
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import survaft as sa

MODELS = [sa.RankAFT, sa.BuckleyJames, sa.StuteAFT, sa.PartialRank, sa.FlexibleAFT]
VERBS = {
    "plain": lambda model: model.fit("sandwich"),
    "CV": lambda model: model.fit_cv(cv=3, n_alphas=10, seed=0).best,
}


def outcome(make: Callable[[], Any], verb: Callable[[Any], Any], messages: Counter[str]) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = verb(make())
            str(fit.summary())
        except ValueError as error:
            frame = error.__traceback__
            while frame.tb_next:
                frame = frame.tb_next
            ours = "survaft" in frame.tb_frame.f_code.co_filename and type(error) is ValueError
            messages[str(error)[:100]] += 1
            return "refused" if ours else f"FAULT: {error!r}"
    kinds = {each.category for each in caught}
    messages.update(str(each.message)[:100] for each in caught)
    if not all(issubclass(kind, sa.SurvaftWarning) for kind in kinds):
        return f"FAULT: {kinds}"
    missing = fit.bse.isna().sum() - hasattr(fit, "anchor") if fit.cov_type != "none" else 0
    explained = kinds & {sa.InferenceWarning, sa.UnboundedEstimateWarning}
    if not np.isfinite(fit.params).all() or (missing and not explained):
        return "FAULT: silent NaN"
    if sa.ConvergenceWarning in kinds:
        return "!"
    return "FAULT: silent failure" if not fit.converged else "w" if kinds else "ok"


if __name__ == "__main__":
    sa.limits.operations = 1e11
    labels = [f"{kind.__name__} {verb}" for kind in MODELS for verb in VERBS]
    print_row("Set", "Size", *labels, "Seconds", header=True)
    totals: Counter[str] = Counter()
    messages: Counter[str] = Counter()
    for name in sys.argv[1:] or survset_names(min_numeric=-1):
        frame, start = survset(name, factors=True), time.perf_counter()
        makers = [partial(kind.from_formula, "Surv(time, event) ~ .", frame) for kind in MODELS]
        cells = [outcome(make, verb, messages) for make in makers for verb in VERBS.values()]
        totals.update(cells)
        size = f"{len(frame)} x {frame.shape[1] - 2}"
        print_row(name, size, *cells, time.perf_counter() - start)
    print(
        f"\n{dict(totals)}\n", *(f"{n} x {text}" for text, n in sorted(messages.items())), sep="\n"
    )
    sys.exit(any(cell.startswith("FAULT") for cell in totals))
