"""Sizes beyond the limits, interruption, and threads."""

import _thread
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import survaft as sa
from survaft import _runtime

from common import make_frame, make_problem

CLASSES = [sa.RankAFT, sa.BuckleyJames, sa.StuteAFT, sa.PartialRank, sa.FlexibleAFT]


def test_work_beyond_the_limit_is_refused_and_the_limit_can_be_raised(monkeypatch):
    model = sa.RankAFT(*make_problem(n=200_000, p=3))
    for call in [
        lambda: model.fit_cv(cv="loo"),
        lambda: model.fit_path(solver="admm"),
        lambda: sa.RankAFT(*make_problem()).fit("bootstrap", n_resamples=10**8),
    ]:
        with pytest.raises(ValueError, match=r"the limit is.*raise survaft\.limits\."):
            call()
    small = sa.RankAFT(*make_problem())
    monkeypatch.setattr(sa.limits, "operations", 1e6)
    with pytest.raises(ValueError, match="Use fewer folds"):
        small.fit_cv()
    monkeypatch.setattr(sa.limits, "operations", 1e10)
    assert small.fit_cv().converged


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_a_memory_cap_gives_a_message_and_no_crash():
    code = """
import resource, numpy as np, pandas as pd, survaft as sa
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
rows = np.arange(100_000)
frame = pd.DataFrame({"time": rows + 1.0, "event": rows % 2, "site": rows % 5000})
sa.rank_aft("Surv(time, event) ~ C(site)", frame)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "would need about 12 GB of memory, and the limit is 2.4 GB" in done.stderr


@pytest.mark.filterwarnings("ignore::survaft.SurvaftWarning")
@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_ctrl_c_ends_a_fit_and_its_workers(kind, n_jobs):
    model = kind(*make_problem(n=1500, p=20))
    before, blas = model.fit("none").params, threadpool_info()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        model.fit("perturbation", n_resamples=30_000, n_jobs=n_jobs)
    timer.join()
    assert model.fit("none").params.equals(before)
    for _ in range(600):
        if _runtime._blas_users:
            threading.Event().wait(0.05)
    assert threadpool_info() == blas


@pytest.mark.parametrize("kind", CLASSES)
def test_fits_in_two_threads_do_not_disturb_each_other(kind):
    frame = make_frame(300)
    model = kind(frame.time, frame.event, frame[["age", "dose", "arm"]])
    jobs = [lambda: model.fit("sandwich").bse, lambda: model.fit_path(n_alphas=8).params] * 4
    expected = [job() for job in jobs[:2]] * 4
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda job: job(), jobs))
    assert all(np.array_equal(a, b, equal_nan=True) for a, b in zip(found, expected, strict=True))
