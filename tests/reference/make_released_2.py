"""Writes released_2: the files and pickles of commit d737ba4 that saved_2 has no example of.

It was run with that commit on the path, under Python 3.11, NumPy 2.4 and pandas 3. Never rewrite
its files.
"""

import json
import pickle
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import survaft as sa
from survaft.sklearn import FlexibleAFTRegressor

PBC = sa.datasets.load_pbc()[:120]
YEARS = PBC.assign(year=np.ceil(PBC["time"] / 365.25))
VISITS = sa.datasets.load_bcdeter()
HEART = sa.datasets.load_heart()
EYES = sa.datasets.load_retinopathy()[:160]
GENES = sa.datasets.load_nki70().iloc[:, :20]
SMALL = "Surv(time, status == 2) ~ age + np.log(bili)"
TRANSPLANT = "Surv(start, stop, event) ~ age + surgery + transplant"

NEW_ROWS = {
    "flexible": PBC[::30],
    "lognormal": PBC[::30],
    "flexible_cv": PBC[::30],
    "rounded": PBC[::30],
    "coarse": PBC[::30],
    "intervals": VISITS[::30],
    "start_stop": HEART[::40],
    "flexible_start_stop": HEART[::40],
    "gee": EYES[::40],
}
NAMES = [*NEW_ROWS, "double_selection", "nested_cv"]


def make_results():
    genes = sa.rank_aft("Surv(time, event) ~ .", GENES)
    in_years = SMALL.replace("time", "year")
    gee = sa.buckley_james(
        "Surv(futime, status) ~ trt + risk", EYES, cluster="id", correlation="exchangeable"
    )
    return {
        "flexible": sa.flexible_aft(SMALL, PBC, strata="hepato").fit(),
        "lognormal": sa.flexible_aft(SMALL, PBC, smoothing=np.inf).fit(),
        "flexible_cv": sa.flexible_aft(SMALL, PBC).fit_cv(n_alphas=4, seed=0),
        "rounded": sa.flexible_aft(in_years, YEARS, resolution=1).fit(),
        "coarse": sa.rank_aft("Surv(np.ceil(year / 3), status == 2) ~ hepato", YEARS).fit(),
        "intervals": sa.flexible_aft("Interval(lower, upper) ~ C(treat)", VISITS).fit(),
        "start_stop": sa.rank_aft(TRANSPLANT, HEART, subject="id", rank_weights="logrank").fit(),
        "flexible_start_stop": sa.flexible_aft(TRANSPLANT, HEART, subject="id").fit(),
        "gee": gee.fit(n_resamples=20, seed=0),
        "double_selection": genes.fit_double_selection(),
        "nested_cv": sa.nested_cv(genes, outer=3, cv=3, n_alphas=4, seed=0),
    }


def flat(parts):
    """Plain numbers, with zero for any that is not finite."""
    numbers = np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts])
    return np.where(np.isfinite(numbers), numbers, 0).tolist()


def answers(name, results):
    """What a user would ask of these results."""
    if name == "double_selection":
        return flat([results.summary_frame(), results.n_controls])
    if name == "nested_cv":
        return flat([results.table, results.gain, results.frequencies])
    fit, new = getattr(results, "best", results), NEW_ROWS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.SurvaftWarning)
        parts = [fit.params, fit.bse, fit.predict(new), fit.predict(new, "quantile", q=0.2)]
        parts.append(fit.predict_survival(new, [2, 20, 200]))
    if hasattr(fit, "llf"):
        parts.append([fit.llf, fit.aic, fit.df_law])
    return flat(parts)


def other_objects():
    """Those that pickle writes as they are, with no format of ours."""
    model = sa.rank_aft(SMALL + " + sex", PBC)
    fit = model.fit()
    y = np.rec.fromarrays([PBC.status == 2, PBC.time])
    return {
        "model": model,
        "flexible_model": sa.flexible_aft(SMALL, PBC, smoothing=np.inf),
        "prediction": fit.get_prediction(PBC[::30], "survival", times=900, n_resamples=9, seed=0),
        "adjusted": fit.adjusted_survival("sex", n_resamples=9, seed=0),
        "performance": fit.validate(n_resamples=9),
        "check": fit.check(n_paths=50, seed=0),
        "table": fit.table(),
        "summary": fit.summary(),
        "score_test": fit.score_test("age"),
        "screen": sa.screen(model),
        "pooled": sa.pool([fit, sa.rank_aft(SMALL + " + sex", PBC.eval("age = age // 5")).fit()]),
        "estimator": FlexibleAFTRegressor().fit(PBC[["age", "bili"]], y),
    }


def other_answers(objects):
    texts = [objects["summary"], objects["table"], objects["score_test"]]
    return flat([
        objects["model"].fit("none").params,
        objects["flexible_model"].fit("information").bse,
        objects["prediction"].predicted,
        objects["prediction"].se,
        objects["adjusted"].rmst(900)[["rmst", "difference", "std_err"]],
        objects["performance"].table,
        objects["check"].table.select_dtypes("number"),
        [len(str(text)) for text in texts],
        objects["screen"].summary_frame(),
        objects["pooled"].summary_frame(),
        objects["estimator"].predict(pd.DataFrame({"age": [40, 60], "bili": [1, 5]})),
    ])  # fmt: skip


if __name__ == "__main__":
    folder = Path(__file__).parent / "released_2"
    folder.mkdir()
    results, others = make_results(), other_objects()
    for name, each in results.items():
        each.save(folder / f"{name}.survaft")
        each.save(folder / f"{name}.removed.survaft", remove_data=True)
    expected = {name: answers(name, each) for name, each in results.items()}
    (folder / "answers.json").write_text(json.dumps(expected | {"others": other_answers(others)}))
    (folder / "results.pickle").write_bytes(pickle.dumps(results | {"others": others}))
    joblib.dump(results | {"others": others}, folder / "results.joblib", compress=3)
