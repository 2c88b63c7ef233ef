"""Timing, data and peers for the benchmarks. Import it first: it sets BLAS to one thread."""

from __future__ import annotations

import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import json
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
# Some designs are shared with the tests. Worker processes take over this path.
sys.path.append(str(HERE.parent / "tests"))


def timed(call: Callable[[], Any], budget: float = 3.0, most: int = 25) -> tuple[float, Any]:
    """The median time of as many runs as fit in the budget, and the last result."""
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < most):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


@cache
def ask_r(expression: str) -> str | None:
    """The value of an R expression as text, or None if R is missing or fails."""
    if shutil.which("Rscript") is None:
        return None
    done = subprocess.run(["Rscript", "-e", f"cat({expression})"], capture_output=True, text=True)
    return done.stdout if done.returncode == 0 else None


def r_version(package: str) -> str | None:
    return ask_r(f"format(packageVersion('{package}'))")


def run_r(
    task: str, frame: pd.DataFrame, timeout: float | None = None, **options: Any
) -> dict[str, Any]:
    """Run a function of peers.R on a frame whose first columns are time and event."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder)
        frame.to_numpy(dtype=float).T.tofile(path / "data")
        (path / "in.json").write_text(
            json.dumps({"rows": len(frame), "options": options}, default=list)
        )
        subprocess.run(["Rscript", HERE / "peers.R", task, folder], check=True, timeout=timeout)
        return json.loads((path / "out.json").read_text())


def pbc() -> pd.DataFrame:
    """The usual five-covariate model of PBC, as time, event and columns."""
    import survaft as sa

    data = sa.datasets.load_pbc().dropna(subset="protime")
    logs = np.log(data[["bili", "albumin", "protime"]])
    return data.assign(event=data["status"] == 2)[["time", "event", "age", "edema"]].join(logs)


def wilms() -> pd.DataFrame | None:
    """The Wilms tumour data of R's survival package, if that is installed."""
    return pd.DataFrame(run_r("wilms", pbc())) if r_version("survival") else None


def arrays(frame: pd.DataFrame) -> tuple[Any, Any, Any]:
    return (
        frame["time"].to_numpy(),
        frame["event"].to_numpy(bool),
        frame.iloc[:, 2:].to_numpy(float),
    )


def survset(name: str, *, factors: bool = False) -> pd.DataFrame:
    """A SurvSet data set's rows with a positive time: time, event, and its numeric columns."""
    from SurvSet.data import SurvLoader

    frame = SurvLoader().load_dataset(name)["df"]
    columns = frame.filter(regex="^(num|fac)_" if factors else "^num_").columns
    return frame.loc[frame["time"] > 0, ["time", "event", *columns]]


def survset_names(min_numeric: int = 0) -> list[str]:
    """The SurvSet data sets with one row a subject and more numeric columns than this."""
    from SurvSet.data import SurvLoader

    index = SurvLoader().df_ds
    return sorted(index["ds"][~index["is_td"] & (index["n_num"] > min_numeric)], key=str.lower)


def simulate(n: int, p: int) -> tuple[Any, Any, Any]:
    """Times, events and normal columns, of which four matter. About 40% of rows are censored."""
    rng = np.random.default_rng(0)
    exog = rng.standard_normal((n, p))
    survival = np.exp(exog[:, :4] @ [1, -0.7, 0.5, 0.5] + rng.standard_normal(n))
    censoring = rng.exponential(3, n)
    return np.minimum(survival, censoring), survival <= censoring, exog


def sparse_rows(n: int, p: int) -> tuple[Any, Any, Any]:
    """As :func:`simulate`, with ones in 0.5% of a SciPy matrix. 100 columns matter."""
    from scipy import sparse

    rng = np.random.default_rng(0)
    exog = sparse.random_array(
        (n, p), density=0.005, format="csc", rng=rng, data_sampler=lambda size: np.ones(size)
    )
    survival = np.exp(exog[:, :100] @ np.tile([1, -0.7, 0.5, 0.5], 25) + rng.standard_normal(n))
    censoring = rng.exponential(3, n)
    return np.minimum(survival, censoring), survival <= censoring, exog


def over_seeds(function: Callable[[int], Any], n_sets: int) -> Any:
    """The results for seeds 0, 1, ... as an array, on all cores. Warnings are not shown."""
    from joblib import Parallel, delayed

    def quietly(seed: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return function(seed)

    return np.array(Parallel(n_jobs=-1)(delayed(quietly)(seed) for seed in range(n_sets)))


def print_environment(r_packages: Iterable[str] = ()) -> None:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    print(f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, one BLAS thread")
    versions = [f"Python {platform.python_version()}"]
    for package in ("survaft", "numpy", "scipy", "pandas", "statsmodels"):
        versions.append(f"{package} {metadata.version(package)}")
    for package in r_packages:
        versions.append(f"{package} (R) {r_version(package) or 'is not installed'}")
    if blas := ask_r("extSoftVersion()['BLAS']"):
        versions.append(f"R's BLAS is {blas}")
    print(", ".join(versions), end="\n\n", flush=True)


def print_row(*cells: Any, header: bool = False) -> None:
    """A row of a Markdown table."""
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |")
    print("|---" * len(cells) + "|\n" if header else "", end="", flush=True)
