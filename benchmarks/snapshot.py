"""Whether a change alters any output: python benchmarks/snapshot.py write|compare FILE [PATTERN]

Write the file before a refactoring, and compare after it. Every model, verb, kind of follow-up and
report is run once. Numbers must agree to the last bit, and summaries, warnings and errors to the
letter. PATTERN is a regular expression for the cases to run.
"""

from __future__ import annotations

import harness  # noqa: F401  (it puts tests/ on the path)

# isort: split
import io
import json
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import misfits
import numpy as np
import pandas as pd

import survaft as sa

from common import make_frame, make_problem

S = "Surv(time, event) ~ "
FRAME = make_frame(160).assign(
    weight=lambda d: 1 + d.index % 3, family=lambda d: d.index // 2, start=lambda d: d.time / 4
)
NEW = make_frame(60, seed=1).assign(weight=1, family=lambda d: d.index, start=lambda d: d.time / 4)
RARE = FRAME.assign(arm=FRAME.arm.mask(FRAME.index < 3, "d"), site=FRAME.index % 6)
TERMS = S + "age + dose + arm"
MODELS: dict[str, Callable[[], Any]] = {
    "Gehan": lambda: sa.rank_aft(TERMS, FRAME),
    "log-rank": lambda: sa.rank_aft(TERMS, FRAME, rank_weights="logrank"),
    "spline": lambda: sa.rank_aft(S + "ns(age, df=3) + dose * arm + offset(log(dose) / 9)", FRAME),
    "weights": lambda: sa.rank_aft(TERMS + " + strata(sex)", FRAME, weights="weight"),
    "counts": lambda: sa.rank_aft(TERMS, FRAME, freq_weights="weight"),
    "clusters": lambda: sa.rank_aft(TERMS, FRAME, cluster="family", rank_weights="prentice"),
    "few clusters": lambda: sa.rank_aft(TERMS, RARE, cluster="site"),
    "rare level": lambda: sa.rank_aft(TERMS, RARE),
    "no events": lambda: sa.rank_aft(TERMS, RARE.assign(event=RARE.event * (RARE.arm != "d"))),
    "coarse": lambda: sa.rank_aft(TERMS, FRAME.assign(time=np.ceil(FRAME.time / 15))),
    "late entry": lambda: sa.rank_aft(TERMS, FRAME, entry="start"),
    "squared": lambda: sa.buckley_james(TERMS, RARE),
    "Huber": lambda: sa.buckley_james(TERMS, FRAME, loss="huber"),
    "GEE": lambda: sa.buckley_james(TERMS, FRAME, cluster="family", correlation="exchangeable"),
    "Stute": lambda: sa.stute(TERMS, RARE, weights="weight"),
    "partial rank": lambda: sa.partial_rank(TERMS, RARE),
    "flexible": lambda: sa.flexible_aft(TERMS, RARE),
    "flexible entry": lambda: sa.flexible_aft(TERMS, FRAME, entry="start", smoothing=np.inf),
    "rounded": lambda: sa.flexible_aft(TERMS, FRAME.assign(time=np.ceil(FRAME.time)), resolution=1),
    "flexible coarse": lambda: sa.flexible_aft(TERMS, FRAME.assign(time=np.ceil(FRAME.time / 15))),
}
FEW = {"n_resamples": 6, "seed": 0}
QUESTIONS: dict[str, Callable[[Any], Any]] = {
    "summary": lambda fit: (str(fit.summary()), fit.summary_frame(), fit.df_resid),
    "score": lambda fit: fit.score_test("arm"),
    "Wald": lambda fit: (fit.wald_test_terms().table, fit.t_test("age = dose").pvalue),
    "table": lambda fit: (str(fit.table()), fit.table().frame),
    "contrast": lambda fit: fit.contrast({"arm": "b", "dose": 2}, {"arm": "c", "dose": 1}),
    "anova": sa.anova,
    "diagnostics": lambda fit: fit.diagnostics,
    "median": lambda fit: fit.predict(NEW, "median"),
    "survival": lambda fit: fit.predict_survival(NEW, [3, 30], given=1),
    "interval": lambda fit: fit.get_prediction(NEW[:3], "rmst", tau=9, **FEW).conf_int(),
    "linear": lambda fit: fit.get_prediction(NEW[:3], **FEW).conf_int(),
    "adjusted": lambda fit: fit.adjusted_survival("arm", **FEW).rmst(9),
    "check": lambda fit: fit.check(n_paths=30, seed=0).table,
    "residuals": lambda fit: fit.residuals("deviance"),
    "influence": lambda fit: fit.get_influence().summary_frame(),
    "validate": lambda fit: fit.validate(NEW, **FEW).table,
    "groups": lambda fit: (str(fit.risk_groups(NEW)), fit.calibration(NEW, 9)),
    "signature": lambda fit: (fit.signature(), fit.score(NEW)),
    "saved": lambda fit: (str((twin := without_data(fit)).summary()), twin.predict(NEW)),
}
ARRAYS = make_problem(n=90, p=12)
GROUPS = np.arange(12) // 3
PENALTIES = [
    sa.Lasso(),
    sa.Ridge(),
    sa.SparseGroupLasso(GROUPS, 0.5),
    sa.AdaptiveLasso(),
    sa.SCAD(),
    sa.AdaptiveElasticNet(),
]
CLASSES = [sa.RankAFT, sa.BuckleyJames, sa.StuteAFT, sa.PartialRank, sa.FlexibleAFT]


def without_data(results: Any) -> Any:
    results.save(buffer := io.BytesIO(), remove_data=True)
    return sa.load(io.BytesIO(buffer.getvalue()))


def described(results: Any) -> Any:
    return str(results.summary()), getattr(results, "best", results).params


def larger_cases() -> dict[str, Callable[[], Any]]:
    heart, visits = sa.datasets.load_heart(), sa.datasets.load_bcdeter()
    stages = "Surv(start, stop, event) ~ age + transplant"
    rank, long = sa.RankAFT(*ARRAYS), make_problem(n=110_000, p=3)
    rng = np.random.default_rng
    return {
        "start-stop": lambda: described(sa.rank_aft(stages, heart, subject="id").fit()),
        "intervals": lambda: described(
            sa.flexible_aft("Interval(lower, upper) ~ treat", visits).fit()
        ),
        "long": lambda: described(sa.RankAFT(*long).fit()),
        "long path": lambda: sa.RankAFT(*long).fit_path(n_alphas=3).params,
        "cured": lambda: described(sa.FlexibleAFT(*misfits.cured(rng(0))).fit()),
        "scans": lambda: described(sa.FlexibleAFT(*misfits.scans(rng(0))).fit()),
        "carriers": lambda: sa.screen(*misfits.carriers(10)).pvalues,
        "information": lambda: described(MODELS["flexible"]().fit("information")),
        "bootstrap": lambda: described(rank.fit("bootstrap", **FEW)),
        "subsample": lambda: described(rank.fit("subsample", **FEW)),
        "smoothed": lambda: described(rank.fit(method="smoothed")),
        "ADMM": lambda: rank.fit_path(n_alphas=3, solver="admm").params,
        "exact path": lambda: rank.fit_exact_path().alphas,
        "noise": lambda: described(rank.fit_noise(repeats=1, seed=0)),
        "double selection": lambda: rank.fit_double_selection().summary_frame(),
        "nested": lambda: sa.nested_cv(rank, outer=2, cv=2, n_alphas=4, seed=0).table,
        "stability": lambda: sa.stability_selection(rank, **FEW).frequencies,
        "optimism": lambda: rank.fit().validate(**FEW).table,
        "Khan and Shaw": lambda: described(
            sa.StuteAFT(*ARRAYS).fit_khan_shaw("WEnetCC", n_alphas=4, seed=0)
        ),
        "pooled": lambda: described(sa.pool(sa.rank_aft(TERMS, d).fit() for d in (FRAME, NEW))),
        "metrics": lambda: (
            sa.metrics.uno_concordance(*ARRAYS[:2], ARRAYS[2][:, 0]),
            sa.metrics.integrated_auc(*ARRAYS[:2], ARRAYS[2][:, 0], [0.5, 1]),
        ),
    }


def outputs(wanted: Callable[[str], Any]) -> Iterator[tuple[str, Any]]:
    """Each case's name, with its value and its warnings."""
    for name, make in MODELS.items():
        if wanted(name):
            fit, said = run(lambda make=make: make().fit(n_resamples=12, seed=0))
            yield name, said
            for question, ask in QUESTIONS.items():
                yield f"{name}: {question}", run(partial(ask, fit))
    for kind in CLASSES:
        if wanted(name := f"penalized {kind.__name__}"):
            model = kind(*ARRAYS)
            for penalty in PENALTIES:
                yield (
                    f"{name}: {penalty}",
                    run(lambda m=model, p=penalty: m.fit_path(p, n_alphas=4).params),
                )
            yield (
                f"{name}: CV",
                run(lambda m=model: described(m.fit_cv(cv=3, n_alphas=4, refit=True, **FEW))),
            )
            yield (
                f"{name}: sandwich",
                run(lambda m=model: described(m.fit_regularized(0.02, cov_type="sandwich"))),
            )
    for name, case in larger_cases().items():
        if wanted(name):
            yield name, run(case)


def run(call: Callable[[], Any]) -> tuple[Any, list[str]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            value = call()
        except ValueError as error:
            value = f"refused: {error}"
    return value, [str(each.message) for each in caught]


def as_text(value: Any) -> str:
    """With every digit of every number."""
    if isinstance(value, (tuple, list)):
        return "\n".join(map(as_text, value))
    if isinstance(value, (pd.DataFrame, pd.Series)):
        return value.to_csv(float_format="%.17g")
    return repr(value.tolist()) if isinstance(value, np.ndarray) else str(value)


def main(action: str, path: str, pattern: str = "") -> None:
    found = {name: as_text(value) for name, value in outputs(re.compile(pattern).search)}
    if action == "write":
        Path(path).write_text(json.dumps(found, indent=1))
        return
    before = json.loads(Path(path).read_text())
    changed = [name for name in found if found[name] != before.get(name)]
    for name in changed:
        pairs = zip(before.get(name, "").splitlines(), found[name].splitlines(), strict=False)
        print(name, *next(((old, new) for old, new in pairs if old != new), ()), sep="\n    ")
    print(f"{len(changed)} of {len(found)} outputs differ.")
    sys.exit(bool(changed))


if __name__ == "__main__":
    main(*sys.argv[1:])
