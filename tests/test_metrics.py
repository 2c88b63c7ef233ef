import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survaft as sa
from survaft import metrics

import twins
from common import make_problem, reference
from reference.make_metrics import cases

CASES = dict(cases())


@pytest.mark.parametrize("name", CASES)
def test_metrics_equal_scikit_survival(name):
    time, event, predicted, times, survival = CASES[name]
    ours = {
        "harrell": metrics.concordance(time, event, predicted),
        "uno": metrics.uno_concordance(time, event, predicted, tau=3500),
        "uno_train": metrics.uno_concordance(
            time, event, predicted, tau=3000, train=(time[::2], event[::2])
        ),
        "auc": metrics.time_dependent_auc(time, event, predicted, times),
        "integrated_auc": metrics.integrated_auc(time, event, survival, times),
        "brier": metrics.brier_score(time, event, survival, times),
        "integrated_brier": metrics.integrated_brier_score(time, event, survival, times),
    }
    for key, expected in reference("metrics.json")[name].items():
        assert_allclose(ours[key], expected, rtol=1e-12, err_msg=key)


@pytest.mark.parametrize("step", [1, 500])
def test_tied_times_are_weighted_as_in_r(step):
    _, event, predicted, times, survival = CASES["tied"]
    time = step * np.ceil(sa.datasets.load_pbc().time.to_numpy() / step)
    expected = reference("ties.json")[f"step {step}"]
    assert_allclose(metrics.uno_concordance(time, event, predicted), expected["uno"])
    assert_allclose(metrics.brier_score(time, event, survival, times), expected["brier"])
    assert_allclose(metrics.time_dependent_auc(time, event, predicted, times), expected["auc"])
    assert_allclose(metrics.brier_score(time, event, 0 * survival + 0.5, times), 0.25)


def test_an_event_tied_with_the_last_censoring_has_a_weight():
    assert_allclose(metrics.uno_concordance([1, 2, 3, 3], [1, 1, 1, 0], [1, 3, 2, 4]), 5 / 6)


def test_weighted_metrics_equal_their_twins():
    time, event, exog = make_problem("everything")
    predicted, weights = exog[:, 0] - exog[:, 1] / 2, np.linspace(1, 3, 40)
    resid = np.log(time) - predicted
    _, atoms, share = twins.augmented(resid, event, weights)
    for metric, expected in [
        (metrics.concordance, twins.concordance(time, event, predicted, weights)),
        (metrics.gehan_loss, twins.gehan_loss(resid, event, weights=weights)),
        (metrics.prediction_error, share @ abs(atoms)),
    ]:
        assert_allclose(metric(time, event, predicted, weights=weights), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.concordance([1, 2], [1, 1], [0, np.nan]), "predicted is missing"),
        (lambda: metrics.concordance([1, 2], [0, 0], [0, 1]), "No pair"),
        (lambda: metrics.concordance([1, 2], [1, 2], [0, 1]), "0/1 or boolean"),
        (lambda: metrics.concordance([1, 2], [1, 1], [0, 1, 2]), "each of the 2 rows"),
        (lambda: metrics.brier_score([1, 2], [1, 1], [0.5, 0.5], [2]), "below the longest time"),
        (lambda: metrics.brier_score([1, 2], [1, 1], [0.5, 3], [1.5]), "probabilities"),
        (
            lambda: metrics.uno_concordance([1, 3], [1, 1], [0, 1], train=([1, 2], [1, 0])),
            "lower tau",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_concordance_depends_on_the_order_alone():
    time, event, score = np.arange(1, 41), np.arange(40) % 3 > 0, np.sin(np.arange(40)) * 50
    for metric in (metrics.concordance, metrics.uno_concordance):
        assert metric(time, event, np.exp(score)) == metric(time, event, score)


def test_predictions_for_other_times_are_refused():
    survival = pd.DataFrame(np.full((4, 2), 0.5), columns=pd.Index([2.5, 1.5], name="time"))
    for metric in (metrics.brier_score, metrics.time_dependent_auc):
        with pytest.raises(ValueError, match="Predict at the same times"):
            metric([1, 2, 3, 4], [1, 1, 0, 1], survival, [1.5, 2.5])


@pytest.mark.parametrize(
    "name",
    [
        "uno_concordance",
        "time_dependent_auc",
        "integrated_auc",
        "brier_score",
        "integrated_brier_score",
    ],
)
def test_weights_count_as_repeated_rows(name):
    rng = np.random.default_rng(0)
    time, event, counts = rng.integers(1, 12, 80), rng.random(80) < 0.7, rng.integers(0, 4, 80)
    predicted = rng.integers(1, 9, 80 if "uno" in name else (80, 2)) / 10
    metric, times = getattr(sa.metrics, name), [] if "uno" in name else [[3, 6]]
    rows = np.repeat(np.arange(80), counts)
    expected = metric(time[rows], event[rows], predicted[rows], *times)
    for train in (None, (time, event, counts)):
        found = metric(time, event, predicted, *times, weights=counts / 7, train=train)
        assert_allclose(found, expected)
