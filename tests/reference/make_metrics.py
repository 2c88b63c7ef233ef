"""Writes metrics.json with scikit-survival, on PBC as it is and with heavy ties.

Censorings are moved just after the events that they tie with, since scikit-survival would weigh
those events by the censoring curve after its step. ties.R covers such ties.
"""

import json
from pathlib import Path

import numpy as np

import survaft as sa


def cases():
    """time, event, a predictor of longer survival, a grid of times, and survival on it."""
    pbc = sa.datasets.load_pbc()
    predicted = (9.5 - 0.7 * np.log(pbc.bili) - 0.02 * pbc.age).to_numpy()
    time, event = pbc.time.to_numpy(float), (pbc.status == 2).to_numpy()
    times = np.array([500, 1000, 1700, 3000.0])
    for name, t, score in [
        ("pbc", time, predicted),
        ("tied", 500 * np.ceil(time / 500), np.round(predicted)),
    ]:
        yield (
            name,
            (t + 0.25 * ~event, event, score, times, np.exp(-times / np.exp(score)[:, None])),
        )


if __name__ == "__main__":
    import sksurv
    from sksurv import metrics
    from sksurv.util import Surv

    out = {"scikit-survival": sksurv.__version__}
    for name, (time, event, predicted, times, survival) in cases():
        y = Surv.from_arrays(event, time)
        auc, mean_auc = metrics.cumulative_dynamic_auc(y, y, -predicted, times)
        out[name] = {
            "harrell": metrics.concordance_index_censored(event, time, -predicted)[0],
            "uno": metrics.concordance_index_ipcw(y, y, -predicted, tau=3500)[0],
            "uno_train": metrics.concordance_index_ipcw(y[::2], y, -predicted, tau=3000)[0],
            "auc": list(auc),
            "integrated_auc": mean_auc,
            "brier": list(metrics.brier_score(y, y, survival, times)[1]),
            "integrated_brier": metrics.integrated_brier_score(y, y, survival, times),
        }
    (Path(__file__).parent / "metrics.json").write_text(json.dumps(out, indent=1) + "\n")
