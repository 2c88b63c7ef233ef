"""Any size that a user can type is checked before work starts."""

import oversize
import psutil
import pytest

import survaft as sa
from survaft import _limits


@pytest.mark.parametrize("name", oversize.CALLS)
def test_an_oversize_call_is_refused(name, monkeypatch):
    monkeypatch.setattr(sa.limits, "memory_gb", 3.2)
    with pytest.raises(ValueError, match=r"the limit is|at most|too long"):
        oversize.CALLS[name]()


def test_all_pairs_of_200_columns_are_allowed():
    model = oversize.made(".*.", 200)
    assert len(model.exog_names) == 200 * 201 // 2
    assert (model.exog[:, -1] == oversize.FRAME["g198"] * oversize.FRAME["g199"]).all()


def test_workers_without_tasks_are_not_started():
    assert oversize.MODEL.fit_cv(n_alphas=3, n_jobs=10**9, seed=0).converged


def test_the_memory_is_the_machines():
    assert 0 < _limits._memory_on_offer() <= psutil.virtual_memory().total
