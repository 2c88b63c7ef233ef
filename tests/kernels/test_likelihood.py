"""The likelihood beside SciPy's, and its derivatives beside differences."""

from dataclasses import replace

import follow_up
import numpy as np
import pytest
import visits
from numpy.testing import assert_allclose
from scipy import stats

import survaft as sa
from survaft.losses.error_law import N_SLOPES, ErrorLaw
from survaft.losses.likelihood import Likelihood


def sample_of(kind):
    rng = np.random.default_rng(0)
    if kind in follow_up.DESIGNS:
        formula, options = follow_up.FORMULA, {"subject": "id"}
        data = follow_up.DESIGNS[kind](90, 0.5, rng).sample(frac=0.9, random_state=0)
    else:
        formula, data, options = visits.draw("t3", kind, 90, 0.5, rng)
    n = len(data)
    rows = {"weights": rng.uniform(0.5, 2, n), "strata": np.arange(n) % 2, "offset": rng.random(n)}
    return sa.flexible_aft(formula, data, **options, **rows).data.sample


@pytest.mark.parametrize("kind", [*visits.SCHEMES[1:], "right-censored", *follow_up.DESIGNS])
def test_derivatives_equal_differences(kind):
    sample, rng = sample_of(kind), np.random.default_rng(1)
    likelihood, x = Likelihood(sample), sample.exog
    law = likelihood.rough_law(sample.log_time)
    law = replace(law, scale=law.scale / 2, smoothing=2.0)  # so that some lie beyond the knots
    start = np.append([0.03, -0.02], rng.normal(size=2 * N_SLOPES + 2) / 5 - 0.5)

    def at(point):
        moved = replace(law, params=point[2:].reshape(2, -1))
        return likelihood.derivatives(sample.log_time - x @ point[:2], moved, x), moved

    def gradient(point):
        found = at(point)[0]
        return np.append(-found.dual @ x, found.law_gradient)

    steps, (found, moved) = 1e-6 * np.eye(len(start)), at(start)
    slopes = [(at(start + h)[0].value - at(start - h)[0].value) / 2e-6 for h in steps]
    assert_allclose(gradient(start), slopes, rtol=1e-5, atol=1e-5)
    hessian = np.array([(gradient(start + h) - gradient(start - h)) / 2e-6 for h in steps])
    assert_allclose(found.hessian, hessian[:2, :2], rtol=1e-5, atol=1e-4)
    assert_allclose(found.cross.reshape(-1, 2), hessian[2:, :2], rtol=1e-5, atol=1e-4)
    assert_allclose(found.law_hessian[1], hessian[-N_SLOPES - 1 :, -N_SLOPES - 1 :], atol=1e-4)
    along = rng.normal(size=found.cross.shape)
    scores = likelihood.scores(
        sample.log_time - x @ start[:2], replace(moved, smoothing=0), x, along
    )
    plain = likelihood.derivatives(sample.log_time - x @ start[:2], replace(moved, smoothing=0), x)
    assert_allclose(scores.sum(0), plain.dual @ x + np.tensordot(plain.law_gradient, along, 2))


@pytest.mark.parametrize("z", [-900, -45, -30.1, -29.9, -8, 0, 8, 29.9, 31, 45, 900])
def test_it_is_stable_far_in_the_tails(z):
    left, right = np.exp([0, -np.inf, 0, 0]), np.exp([np.inf, 0, 0, 0.01])
    sample = sa.FlexibleAFT.from_intervals(left, right, np.arange(4.0)).data.sample
    law = ErrorLaw(np.zeros(1, int), np.array([-z * 1.0]), np.ones(1), np.zeros((1, 25)), np.inf)
    found = Likelihood(sample).derivatives(sample.log_time, law, sample.exog)
    near, far = stats.norm.logsf(np.sort(np.abs([z, z + 0.01])))
    between = near + np.log1p(-np.exp(far - near))
    expected = [stats.norm.logsf(z), stats.norm.logcdf(z), stats.norm.logpdf(z), between]
    assert_allclose(found.terms, expected, rtol=1e-9, atol=1e-12)
    assert_allclose(found.dual[0], np.exp(stats.norm.logpdf(z) - expected[0]), 1e-7, 1e-12)
    assert 0 < found.hessian.item() <= 14.001
