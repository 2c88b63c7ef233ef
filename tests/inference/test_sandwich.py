import numpy as np
import pytest
from numpy.testing import assert_allclose

import survaft as sa
from survaft.inference import rank_sandwich

from common import by_chance, make_problem


def test_slope_and_influence_equal_the_sums_over_pairs(monkeypatch):
    monkeypatch.setattr(rank_sandwich, "bandwidth", lambda sets: 0.8)
    time, event, exog = make_problem("tied", p=3)
    weights, strata = np.linspace(1, 3, 40), np.arange(40) % 2
    sample = sa.RankAFT(time, event, exog, weights=weights, strata=strata).data.sample
    slope, influence = rank_sandwich.rank_sandwich(sample, exog.copy(), sample.log_time, None)
    w = weights / weights.sum()
    pair = np.outer(w * event, w) * (strata[:, None] == strata)
    dx, de = exog[:, None] - exog, sample.log_time - sample.log_time[:, None]
    kernel = np.maximum(1 - abs(de) / 0.8, 0) / 0.8
    assert_allclose(slope, np.einsum("ij,ijk,ijl->kl", pair * kernel, dx, dx))
    terms = (pair * (de >= 0))[:, :, None] * dx
    assert_allclose(influence, terms.sum(axis=0) + terms.sum(axis=1), atol=1e-14)


@pytest.mark.parametrize("clustered", [False, True])
@by_chance
def test_intervals_cover(clustered):
    rng = np.random.default_rng(5)
    hits = []
    for _ in range(300):
        exog = np.column_stack([rng.normal(size=200), np.repeat(rng.random(50) < 0.5, 4)])
        noise = rng.normal(size=200) + clustered * np.repeat(rng.normal(size=50), 4)
        survival, censoring = np.exp(exog @ [1, -0.5] + noise), rng.exponential(3, 200)
        cluster = np.arange(200) // 4 if clustered else None
        model = sa.RankAFT(
            np.minimum(survival, censoring), survival <= censoring, exog, cluster=cluster
        )
        limits = model.fit().conf_int()
        hits.append((limits[0] < [1, -0.5]) & (limits[1] > [1, -0.5]))
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.033)
