import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, RepeatedStratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import survaft as sa
from survaft import sklearn as wrappers

from common import make_problem

TIME, EVENT, EXOG = make_problem(n=150)
Y = np.rec.fromarrays([EVENT, TIME], names=["status", "days"])
MODELS = {
    "RankAFTRegressor": sa.RankAFT,
    "BuckleyJamesRegressor": sa.BuckleyJames,
    "StuteRegressor": sa.StuteAFT,
    "PartialRankRegressor": sa.PartialRank,
}


@pytest.mark.filterwarnings("ignore::survaft.ModelWarning")
@pytest.mark.parametrize("name", MODELS)
def test_pipelines_and_grid_searches(name):
    estimator = clone(getattr(wrappers, name)(penalty=sa.ElasticNet(0.9, weights={"x1": 2})))
    pipeline = make_pipeline(StandardScaler(), estimator)
    search = GridSearchCV(
        pipeline, {f"{name.lower()}__alpha": [0.02, 50]}, cv=3, error_score="raise"
    ).fit(EXOG, Y)
    assert search.best_estimator_[-1].alpha == 0.02
    assert search.best_score_ > 0.7
    assert_allclose(
        estimator.fit(EXOG, Y).predict(EXOG), MODELS[name](TIME, EVENT, EXOG).fit("none").predict()
    )
    with pytest.raises(ValueError, match="structured array"):
        estimator.fit(EXOG, TIME)


def test_a_repeated_splitter():
    splitter = RepeatedStratifiedKFold(n_splits=3, n_repeats=2, random_state=0)
    cv = sa.RankAFT(TIME, EVENT, EXOG).fit_cv(cv=splitter, n_alphas=3)
    assert cv.summary().facts["Validation"] == "3 folds, 2 times"


def parallel_numbers(n_jobs):
    model = sa.BuckleyJames(TIME, EVENT, EXOG, loss="huber")
    options = {"seed": 1, "n_jobs": n_jobs}
    return np.concatenate([
        model.fit_cv("adaptive_lasso", n_alphas=4, **options).scores.to_numpy().ravel(),
        sa.RankAFT(TIME, EVENT, EXOG).fit("bootstrap", n_resamples=25, **options).bse,
        sa.stability_selection(model, n_resamples=4, **options).frequencies,
    ])  # fmt: skip


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_the_same_numbers_serially_on_threads_on_processes_and_on_dask():
    from distributed import Client, LocalCluster

    expected = parallel_numbers(None)
    assert np.array_equal(parallel_numbers(2), expected)
    with joblib.parallel_config(backend="loky"):
        assert np.array_equal(parallel_numbers(2), expected)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert np.array_equal(parallel_numbers(-1), expected)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 2
