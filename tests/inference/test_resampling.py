from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import survaft as sa
from survaft._options import Options
from survaft.inference.rank_sandwich import rank_sandwich
from survaft.inference.resampling import resampled_covariance

from common import make_frame, make_problem

KINDS = ["bootstrap", "perturbation", "subsample"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_variance_of_a_clustered_mean(kind):
    time, event, exog = make_problem(n=400, p=3)
    sample = sa.RankAFT(
        np.repeat(time[:100], 4), event, exog, cluster=np.arange(400) // 4
    ).data.sample
    mean = np.array([sample.log_time.mean()])
    options = Options(kind, 3000, seed=0)
    found = resampled_covariance(
        lambda each: SimpleNamespace(params=np.array([each.shares @ each.log_time])),
        sample,
        mean,
        np.arange(1),
        options,
    )
    assert_allclose(found.matrix, np.var(sample.log_time) / 100, rtol=0.08)


@pytest.mark.parametrize("kind", KINDS)
def test_resampled_errors_are_near_the_sandwich_and_seeded(kind):
    model = sa.RankAFT(*make_problem(n=300, p=3))
    fit = model.fit(kind, n_resamples=150, seed=1)
    assert_allclose(fit.bse, model.fit().bse, rtol=0.25)
    assert fit.resamples.equals(model.fit(kind, n_resamples=150, seed=1, n_jobs=2).resamples)
    limits = fit.conf_int(0.1, method="percentile")
    assert_allclose(limits.T, np.quantile(fit.resamples, [0.05, 0.95], axis=0))
    assert "percentile" in str(fit.summary(interval="percentile"))


@pytest.mark.filterwarnings("ignore:Too few subjects")
def test_failed_resamples_are_counted():
    frame = make_frame()
    frame["rare"] = frame.index.isin(frame.index[frame.event == 1][:2]) * 1.0
    model = sa.rank_aft("Surv(time, event) ~ age + rare", frame)
    with pytest.warns(sa.InferenceWarning, match="of 100 resamples had no usable fit"):
        fit = model.fit("bootstrap", n_resamples=100, seed=0)
    assert 3 < fit.n_failed_resamples == 100 - len(fit.resamples) < 30  # about 100 / e^2
    assert f"{fit.n_failed_resamples} failed" in str(fit.summary())


def test_the_penalized_sandwich_is_cai_huang_and_tians():
    time, event, exog = make_problem(n=120)
    model = sa.RankAFT(time, event, exog)
    fit = model.fit_regularized(0.06, cov_type="sandwich")
    on = (fit.params != 0).to_numpy()
    assert 0 < on.sum() < 6
    slope, influence = rank_sandwich(model.data.sample, exog[:, on], fit.resid.to_numpy(), None)
    bread = np.linalg.inv(slope + np.diag((0.06 * exog.std(axis=0, ddof=1) / abs(fit.params))[on]))
    expected = bread @ influence.T @ influence @ bread * 120 / (120 - on.sum())
    assert_allclose(fit.cov_params(), expected, rtol=1e-8)
    assert fit.bse[~on].isna().all()
    assert "ignore selection" in str(fit.summary())
    resampled = model.fit_regularized(0.06, cov_type="bootstrap", n_resamples=20, seed=0)
    assert list(resampled.resamples) == fit.selected


def test_refit_is_the_plain_fit_on_the_selected_columns():
    time, event, exog = make_problem(n=120)
    model = sa.RankAFT(time, event, exog)
    fit = model.fit_regularized(0.06, refit=True)
    on = (fit.params != 0).to_numpy()
    plain = sa.RankAFT(time, event, exog[:, on]).fit()
    assert_allclose(fit.summary_frame()[on], plain.summary_frame())
    assert "ignore selection" in str(fit.summary())
    assert "No column" in str(model.fit_regularized(5, refit=True).summary())


def test_few_clusters_and_perfect_fits_are_flagged():
    time, event, exog = make_problem(p=3)
    with pytest.warns(sa.InferenceWarning, match="only 5 clusters"):
        sa.RankAFT(time, event, exog, cluster=np.arange(40) % 5).fit()
    with pytest.warns(sa.InferenceWarning, match="too sparse or too tied"):
        fit = sa.RankAFT(np.exp(exog.sum(axis=1)), event, exog).fit("perturbation", n_resamples=20)
    assert fit.bse.isna().all()
