"""Writes pickled_1: what commit 9d0e087 wrote with pickle, joblib and save, and its answers.

It was run with that commit on the path, under Python 3.11, NumPy 2.4 and pandas 3.1. Never rewrite
its files.
"""

import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from statsmodels.robust.norms import AndrewWave

import survaft as sa
from survaft.sklearn import RankAFTRegressor

from reference.make_saved import answers, make_results

PBC = sa.datasets.load_pbc()[:120]
NEW = PBC[::30]
SMALL = "Surv(time, status == 2) ~ age + np.log(bili) + standardize(albumin)"


def more_fits():
    """Options that make_saved.py does not use."""
    frame = PBC.set_index(["sex", "id"], drop=False).rename_axis(["a", "b"])
    scope = {"bend": lambda x: x**0.3, "risk": {"f": 1.0, "m": 2.5}}
    model = sa.rank_aft(SMALL, frame, weights="albumin")
    return {
        "logrank": sa.rank_aft(SMALL, PBC, rank_weights="g-rho", rho=0.5).fit(),
        "weighted": model.fit_regularized(0.02, "adaptive_lasso", cov_type="sandwich"),
        "refitted": model.fit_regularized(0.1, refit=True, cov_type="subsample", seed=0),
        "own_loss": sa.buckley_james(SMALL, PBC, loss=AndrewWave()).fit("sandwich"),
        "own_function": sa.rank_aft(
            "Surv(time, status == 2) ~ bend(bili) + I(sex.map(risk))", PBC, eval_env=scope
        ).fit(),
        "partial_refitted": sa.partial_rank(SMALL, PBC).fit_regularized(0.001, refit=True),
    }


def other_objects():
    model, y = sa.rank_aft(SMALL, PBC), np.rec.fromarrays([PBC.status == 2, PBC.time])
    fit = model.fit()
    return {
        "model": model,
        "prediction": fit.get_prediction(NEW, "quantile", q=0.1, n_resamples=5, seed=0),
        "groups": fit.risk_groups(PBC),
        "summary": fit.summary(),
        "screen": sa.screen(model),
        "stability": sa.stability_selection(model, n_resamples=4, seed=0),
        "estimator": RankAFTRegressor(0.01).fit(PBC[["age", "bili"]], y),
    }


def other_answers(objects):
    numbers = [
        objects["model"].fit("none").params,
        objects["prediction"].summary_frame().to_numpy().ravel(),
        [objects["groups"].pvalue, len(str(objects["summary"]))],
        objects["screen"].scores,
        objects["stability"].frequencies,
        objects["estimator"].predict(NEW[["age", "bili"]]),
        objects["estimator"].results_.params,
    ]
    return pd.Series(np.concatenate(numbers)).fillna(0).tolist()


if __name__ == "__main__":
    folder = Path(__file__).parent / "pickled_1"
    folder.mkdir()
    more, others = more_fits(), other_objects()
    results = make_results() | more
    for name, fit in more.items():
        fit.save(folder / f"{name}.survaft")
        fit.save(folder / f"{name}.removed.survaft", remove_data=True)
    # A result that was saved without its data, opened, and then pickled.
    results["cv"].save(folder / "draft", remove_data=True)
    results["cv_removed"] = sa.load(folder / "draft")
    (folder / "draft").unlink()
    expected = {name: answers(name.removesuffix("_removed"), r) for name, r in results.items()}
    (folder / "answers.json").write_text(json.dumps(expected | {"others": other_answers(others)}))
    (folder / "results.pickle").write_bytes(pickle.dumps(results | {"others": others}))
    joblib.dump(results | {"others": others}, folder / "results.joblib", compress=3)
