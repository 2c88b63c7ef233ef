import numpy as np
import pytest
from numpy.testing import assert_allclose

import survaft as sa

import twins
from common import MODELS, make_problem


def test_statistics_equal_their_twins():
    time, event, exog = make_problem("everything", n=60)
    exog[:, 4] = 1
    c = np.array([twins.concordance(time, event, column) for column in exog.T])
    covariance = np.cov(np.c_[np.log(time), exog].T, aweights=twins.kaplan_meier_jumps(time, event))
    correlation = covariance[0, 1:] / np.sqrt(covariance[0, 0] * np.diag(covariance)[1:] + 1e-12)
    for method, expected in [
        ("somers", 2 * c - 1),
        ("concordance", c),
        ("correlation", correlation),
    ]:
        found = sa.screen(time, event, exog, method=method, keep=2)
        assert_allclose(found.scores.sort_index(), expected, atol=1e-9)
        strength = abs(expected - (method == "concordance") / 2)
        assert found.selected == [f"x{j + 1}" for j in np.argsort(-strength)[:2]]


def test_screening_inside_folds_keeps_noise_near_a_half():
    inside, outside = [], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = rng.exponential(size=150), rng.random(150) < 0.7, rng.normal(size=(150, 5000))
        options = {"criterion": "concordance", "seed": 0, "n_alphas": 5}
        cv = sa.RankAFT(*data).fit_cv(screen=True, **options)
        inside.append(cv.scores["mean"].iloc[-1])
        kept = sa.screen(*data).selected
        assert len(kept) == 29 and set(cv.path.at(cv.path.alphas[-1]).selected) <= set(kept)
        leaked = sa.RankAFT(*data[:2], data[2][:, [int(name[1:]) - 1 for name in kept]])
        outside.append(leaked.fit_cv(**options).scores["mean"].iloc[-1])
    assert abs(np.mean(inside) - 0.5) < 0.04
    assert np.mean(outside) > 0.7


def test_unpenalized_columns_are_never_screened_out():
    cv = sa.RankAFT(*make_problem(n=100)).fit_cv(sa.Ridge(unpenalized=["x6"]), screen=1, n_alphas=3)
    assert cv.best.selected == ["x1", "x6"]


@pytest.mark.parametrize("model", MODELS)
def test_stability_selection_finds_the_signal(model):
    data, _ = sa.datasets.simulate_dai_li(200, 60, censored=0.1, seed=0)
    fitted = getattr(sa, model)("Surv(time, event) ~ .", data)
    found = sa.stability_selection(fitted, n_resamples=10, max_selected=7, seed=0)
    assert set(found.selected) == {"x1", "x2", "x3", "x4", "x5"}
    assert 0 < found.expected_false < 3


def test_screening_a_formula_sees_the_callers_functions():
    negate = np.negative  # noqa: F841
    genes = sa.datasets.load_nki70()
    scores = sa.screen("Surv(time, event) ~ negate(PRC1) + PRC1", genes).scores
    assert_allclose(scores["negate(PRC1)"], -scores["PRC1"])
