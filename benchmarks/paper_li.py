"""Tables 1, 3 and 9 of Li, Liang, Mao and Wang: python benchmarks/paper_li.py [N_SETS]

Cells are ours (the paper's). SEE is the squared estimation error, PE the prediction error, SEN and
SPE the sensitivity and specificity of selection. ! marks a figure over 25% worse than the paper's.
"""

from __future__ import annotations

from harness import over_seeds, print_row

# isort: split
import sys
from functools import partial
from typing import Any

import numpy as np

import survaft as sa
from survaft.estimators.buckley_james import validation_error
from survaft.scoring.criteria import HeldOut
from survaft.selection.refit import refit_path

LOSSES = ["squared", "absolute", "huber", "tukey"]
MEASURES = ["SEE", "PE", "SEN", "SPE"]
ONES = [1, 1, 1, 1]
# For each row of a table: SEE, PE, SEN and SPE, by loss.
# fmt: off
PAPER = {
    "Table 1, normal errors": {
        "oracle": [[.370, .536, .385, .385], [1.949, 1.969, 1.951, 1.951]],
        "VE1": [[1.262, 1.951, 1.283, 1.310], [1.996, 2.071, 2.000, 2.002],
                [1, .999, 1, 1], [.677, .562, .662, .659]],
        "VE1, refit": [[.575, .995, .624, .638], [1.983, 2.023, 1.986, 1.986],
                       [.994, .991, .992, .991], [.950, .862, .942, .941]],
        "VE2": [[1.291, 1.918, 1.339, 1.336], [2.000, 2.064, 2.003, 2.004],
                [1, .999, 1, 1], [.678, .585, .681, .668]],
        "VE2, refit": [[.578, .913, .595, .612], [1.981, 2.017, 1.983, 1.986],
                       [.994, .991, .994, .995], [.948, .890, .950, .939]],
    },
    "Table 3, outliers": {
        "oracle": [[.335, .034, .027, .022], [1.055, .906, .902, .897]],
        "VE1": [[1.233, .205, .131, .099], [1.297, .977, .951, .935],
                ONES, [.632, .490, .616, .588]],
        "VE1, refit": [[.529, .045, .036, .028], [1.138, .914, .908, .901],
                       [.989, 1, 1, 1], [.967, .937, .960, .964]],
        # The paper's text is damaged in this row, so it has only the estimation error.
        "VE2": [[1.163, .205, .123, .095]],
        "VE2, refit": [[.539, .045, .038, .027], [1.136, .914, .908, .900],
                       [.990, 1, 1, 1], [.958, .940, .952, .968]],
    },
    "Table 9, outliers and groups": {
        "oracle": [[1.661, .179, .150, .119], [1.752, 1.464, 1.457, 1.448]],
        "VE2, refit": [[3.864, .287, .240, .187], [2.271, 1.652, 1.633, 1.618],
                       [.887, 1, 1, 1], [.740, .771, .820, .824]],
        "VE2, refit, sparse group": [[2.841, .251, .204, .157], [1.876, 1.480, 1.491, 1.475],
                                     [.926, 1, 1, 1], [.850, .790, .864, .870]],
    },
}
# fmt: on


def one_set(table: str, seed: int) -> Any:
    """Measures by row, measure and loss. Each path is fitted once and tuned in every way."""
    data, truth = sa.datasets.simulate_li(
        500, outliers="outliers" in table, grouped="groups" in table, seed=seed
    )
    real = truth.to_numpy() != 0
    out = np.empty((len(PAPER[table]), 4, 4))
    for k, loss in enumerate(LOSSES):
        model = sa.buckley_james("Surv(time, event) ~ .", data[:200], loss=loss)
        validation, test = (
            model.data.schema.read_sample(data[200:300])[0],
            model.data.schema.read_sample(data[300:])[0],
        )
        estimator, paths = model._estimator, {}
        for row, name in enumerate(PAPER[table]):
            if name == "oracle":
                penalty = sa.Lasso(weights=np.where(real, 0, np.inf))
                best = model.fit_regularized(1, penalty, refit=True, cov_type="none")._point
            else:
                grouped, refit = "group" in name, "refit" in name
                if (grouped, False) not in paths:
                    penalty = sa.SparseGroupLasso(np.arange(30) // 5) if grouped else "lasso"
                    points = model.fit_path(penalty, None, 25, 0.01, tol=1e-4)._points
                    paths[grouped, False] = points
                    paths[grouped, True] = refit_path(estimator, model.data.sample, points, 1e-4)
                points = [point for point in paths[grouped, refit] if point is not None]
                held = [
                    HeldOut(validation, np.array([p.predict(validation.exog) for p in points]).T)
                ]
                criterion = estimator.criteria()["event_loss" if "VE1" in name else "expected_loss"]
                best = points[int(np.argmin(criterion.calibrated([held]).score(held)[0]))]
            out[row, :, k] = (
                np.sum((best.params - np.r_[1, truth]) ** 2),
                validation_error(sa.losses.Absolute(), 1, False, test, best.predict(test.exog))[0],
                np.mean(best.coef[real] != 0),
                np.mean(best.coef[~real] == 0),
            )
    return out


if __name__ == "__main__":
    for table, rows in PAPER.items():
        means = over_seeds(partial(one_set, table), int([*sys.argv, 100][1])).mean(axis=0)
        print_row(table, "", *LOSSES, header=True)
        for (name, published), found in zip(rows.items(), means, strict=True):
            for measure, theirs, ours in zip(MEASURES, published, found, strict=False):
                ratios = ours / theirs if measure in ("SEE", "PE") else theirs / ours
                cells = zip(ours, theirs, ratios, strict=True)
                print_row(
                    name,
                    measure,
                    *(f"{a:.3f} ({b:.3f}){' !' * int(r > 1.25)}" for a, b, r in cells),
                )
        print()
