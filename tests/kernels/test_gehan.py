import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from survaft._kernels.window import triangular_sums
from survaft.losses.gehan import GehanLoss
from survaft.penalties.terms import Terms

import twins


def random_case(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 60))
    point = np.round(rng.normal(size=n), 0 if seed % 2 else 8)
    event = rng.random(n) < rng.choice([0.2, 0.7, 1])
    event[0] = True
    weights = rng.uniform(0.2, 3, n) if seed % 3 else np.ones(n)
    strata = rng.integers(0, 4, n) if seed % 5 == 0 else None
    options = {"weights": weights / weights.sum(), "strata": strata}
    return point, event, options, rng


@pytest.mark.parametrize("seed", range(30))
def test_value_and_subgradient_equal_the_sum_over_pairs(seed):
    resid, event, options, rng = random_case(seed)
    loss = GehanLoss(event, **options)
    loss.value(rng.normal(size=len(resid)))  # leaves a stale order behind
    assert_allclose(loss.value(resid), twins.gehan_loss(resid, event, **options), atol=1e-14)
    differences, weight = twins.pairs(event, **options)
    expected = differences.T @ (weight * np.heaviside(differences @ resid, 0.5))
    subgradient, unique = loss.subgradient(resid)
    assert_allclose(subgradient, expected, atol=1e-14)
    assert unique == (np.sum(differences @ resid == 0) == event.sum())


@pytest.mark.parametrize("seed", range(30))
def test_prox_equals_clarabel(seed):
    point, event, options, rng = random_case(seed)
    step = 10 ** rng.uniform(-1.5, 1)
    z = cp.Variable(len(point))
    distance = options["weights"] @ cp.square(z - point) / (2 * step)
    twins.clarabel(distance + twins.gehan_expression(z, event, **options))
    assert_allclose(GehanLoss(event, **options).kernel.prox(point, step), z.value, atol=2e-5)


def test_prox_of_many_rows_is_optimal():
    # z is the prox when u = w (v - z) / step is a subgradient at z: u'z = f(z), and u'r <= f(r).
    rng = np.random.default_rng(0)
    n = 50_000
    loss = GehanLoss(rng.random(n) < 0.5, np.full(n, 1 / n))
    point = rng.normal(size=n)
    z = loss.kernel.prox(point, 1.3)
    dual = (point - z) / 1.3 / n
    assert_allclose(dual @ z, loss.value(z), rtol=1e-10)
    for level in np.quantile(point, np.linspace(0.01, 0.99, 25)):
        top = (point > level) * 1.0
        assert dual @ top <= loss.value(top) + 1e-11


def test_wrong_length_is_refused():
    with pytest.raises(ValueError, match="Expected 3 residuals, got 2"):
        GehanLoss(np.ones(3, bool), np.ones(3)).value(np.ones(2))


@pytest.mark.parametrize("seed", range(5))
def test_window_sums_equal_the_full_kernel_matrix(seed):
    rng = np.random.default_rng(seed)
    stratum = np.sort(rng.integers(0, 3, 80))
    position = np.round(rng.standard_t(2, 80), 1)
    position = position[np.lexsort((position, stratum))]
    values = rng.normal(size=(80, 3))
    kernel = np.maximum(1 - abs(position[:, None] - position) / 0.55, 0) / 0.55
    kernel *= (stratum[:, None] == stratum) & ~np.eye(80, dtype=bool)
    assert_allclose(triangular_sums(position, stratum, values, 0.55), kernel @ values, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_penalty_prox_and_entry_levels(seed):
    rng = np.random.default_rng(seed)
    l1, l2 = rng.uniform(0.1, 1, 7), np.r_[np.zeros(5), 0.5, 2]
    groups = [([4, 0], 0.8), ([1, 3, 2], 1.5)]
    terms = Terms(l1, l2, np.array([4, 0, 1, 3, 2]), np.array([0, 2, 5]), np.array([0.8, 1.5]))
    point, b = 2 * rng.normal(size=7), cp.Variable(7)
    twins.clarabel(cp.sum_squares(b - point) / 1.4 + twins.penalty_expression(b, l1, l2, groups))
    assert_allclose(terms.kernel().prox(point, 0.7), b.value, atol=1e-5)
    largest = terms.kernel().levels(point).max()
    assert not terms.times(largest * (1 + 1e-9)).kernel().prox(point, 1).any()
    assert terms.times(largest * (1 - 1e-9)).kernel().prox(point, 1).any()
