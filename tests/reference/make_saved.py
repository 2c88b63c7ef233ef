"""Writes saved results of the present format, with what they should answer.

Run it once for each new format version. Never rewrite the files of an earlier one.
"""

import json
from pathlib import Path

import numpy as np

import survaft as sa
from survaft.saving.archive import FORMAT_VERSION

FORMULA = "Surv(time, status == 2) ~ bs(age, 4) + center(np.log(bili)) + C(sex) + albumin"


def make_results():
    pbc = sa.datasets.load_pbc()[:120]
    rank = sa.rank_aft(FORMULA, pbc)
    complete = pbc.assign(status=2)
    return {
        "rank": sa.rank_aft(FORMULA, pbc, strata="hepato", cluster="id").fit(),
        "buckley_james": sa.buckley_james(FORMULA, pbc, loss="huber").fit(n_resamples=10, seed=0),
        "stute": sa.stute(FORMULA, complete).fit_khan_shaw(
            "WEnetCC", lambda2s=[0, 1], n_alphas=4, seed=0
        ),
        "partial_rank": sa.partial_rank(FORMULA, pbc).fit_regularized(0.01, "scad"),
        "path": rank.fit_path(sa.SparseGroupLasso("terms", weights={"albumin": 2}), n_alphas=4),
        "exact_path": rank.fit_exact_path("adaptive_lasso", alpha_min_ratio=0.9),
        "cv": rank.fit_cv(["lasso", "mcp"], screen=5, n_alphas=4, refit=True, seed=0),
    }


def answers(name, results):
    """What a user would ask of these results, as plain numbers."""
    new = sa.datasets.load_pbc()[:120:30]
    fit = results
    if name == "cv":
        fit = results.best
    elif name.endswith("path"):
        fit = results.at(results.alphas[-1])
    numbers = [fit.params, fit.bse.fillna(0), fit.predict(new), [fit.score(new)]]
    if name == "cv":
        numbers.append(results.scores["mean"])
    if name in ("rank", "buckley_james", "stute", "cv"):
        numbers.append(fit.predict(new, "quantile", q=0.3))
    return np.concatenate(numbers).tolist()


if __name__ == "__main__":
    folder = Path(__file__).parent / f"saved_{FORMAT_VERSION}"
    folder.mkdir()
    expected = {}
    for name, results in make_results().items():
        results.save(folder / f"{name}.survaft")
        results.save(folder / f"{name}.removed.survaft", remove_data=True)
        expected[name] = answers(name, results)
    (folder / "answers.json").write_text(json.dumps(expected) + "\n")
