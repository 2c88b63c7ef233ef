"""The search for roots of the rank score on start-stop rows: long data, and rival roots."""

import re

import numpy as np
import pandas as pd
import pytest
from follow_up import DESIGNS, FORMULA
from numpy.testing import assert_allclose

import survaft as sa
from survaft.estimators import roots

import twins
from common import known_misfit

LONG = 70_000
"""From about 67,000 rows, the search runs on a part of 20,000 and ends with Newton steps on all."""
RANK_WEIGHTS = pytest.mark.parametrize("rank_weights", ["gehan", "logrank"])


@pytest.fixture
def searched(monkeypatch):
    """The samples on which the search from several starts has run."""
    samples, problem = [], roots.ScoreProblem

    def recorded(sample, *args):
        samples.append(sample)
        return problem(sample, *args)

    monkeypatch.setattr(roots, "ScoreProblem", recorded)
    return samples


def assert_is_root(data, coef, margin, rank_weights):
    """Each component of the twin's score rises through zero within ``margin`` of ``coef``."""
    for j, step in enumerate(np.diag(margin)):
        below, above = (
            twins.start_stop_score(data, coef + side * step, rank_weights)[j] for side in (-1, 1)
        )
        assert below < 0 < above


@RANK_WEIGHTS
@pytest.mark.parametrize(
    ("design", "n_subjects"), [("delayed entry", LONG), ("repeated measures", 20_000)]
)
def test_a_search_on_part_of_long_data_ends_at_the_root_of_all(
    design, n_subjects, rank_weights, searched
):
    data = DESIGNS[design](n_subjects, 0.5, np.random.default_rng(0))
    fit = sa.rank_aft(FORMULA, data, subject="id", rank_weights=rank_weights).fit()
    assert fit.converged
    assert_allclose([len(searched[0]), max(map(len, searched))], 20_000, rtol=0.05)
    # The part's own root would typically be 1.6 standard errors away: sqrt(70 / 20 - 1).
    assert_is_root(data, fit.params, 0.05 * fit.bse, rank_weights)
    assert (abs(fit.params - 0.5) < 3 * fit.bse).all()


def test_long_data_are_searched_whole_if_the_part_lacks_a_level(searched):
    data = DESIGNS["delayed entry"](LONG, 0.5, np.random.default_rng(0))
    sa.rank_aft(FORMULA, data).fit("none")
    left_out = data.index[~data["x2"].isin(searched[0].exog[:, 1])]
    assert 0 < len(left_out) < LONG
    data["rare"] = data.index.isin(left_out[:300]) * 1.0
    data.loc[data["rare"] == 1, ["start", "stop"]] *= np.exp(1)
    fit = sa.rank_aft(FORMULA + " + rare", data).fit()
    assert fit.converged and len(searched[-1]) == LONG
    assert_is_root(data, fit.params, 0.05 * fit.bse, "gehan")
    assert (abs(fit.params - [0.5, 0.5, 1]) < 3 * fit.bse).all()


def cohorts(n, late_share):
    """Three cohorts that differ only in the scale of their times, and enter at half that scale.

    The treated have a log scale of 0.2. Early controls have 0, and late controls 2. No one lives to
    e^2 times the first entry, so the treated can be at risk with either cohort of controls, and
    match it exactly: the score has a root at 0.2 - 0 and another at 0.2 - 2.
    """
    # The part of long data is drawn with seed 0. With that seed here, it would hold no controls.
    rng = np.random.default_rng(1)
    treated, late = rng.random(n) < 0.5, rng.random(n) < late_share
    scale = np.exp(np.where(treated, 0.2, 2.0 * late))
    survival = (0.5**3 + rng.exponential(size=n)) ** (1 / 3)  # a Weibull time, given entry at 0.5
    censoring = rng.uniform(0.6, 3, n)
    return pd.DataFrame({
        "id": np.arange(n),
        "start": 0.5 * scale,
        "stop": np.minimum(survival, censoring) * scale,
        "event": survival <= censoring,
        "treated": treated * 1.0,
    })  # fmt: skip


@RANK_WEIGHTS
@pytest.mark.parametrize("n", [1000, LONG])
@known_misfit  # no one time ratio relates the treated to both cohorts of controls
def test_a_rival_root_is_named(n, rank_weights, searched):
    data = cohorts(n, late_share=0.7)
    model = sa.rank_aft("Surv(start, stop, event) ~ treated", data, rank_weights=rank_weights)
    with pytest.warns(sa.ConvergenceWarning, match="another root") as caught:
        fit = model.fit()
    (message,) = (str(each.message) for each in caught if each.category is sa.ConvergenceWarning)
    rival, own = map(float, re.search(r"treated (\S+) \(not (\S+)\)", message).groups())
    assert max(map(len, searched)) < 21_000  # on long data, the rival is found in the part
    assert fit.converged and message in fit.summary().notes
    assert own == pytest.approx(fit.params.item(), abs=5e-4)
    margin = 3 * fit.bse.item()
    assert_allclose([own, rival], [0.2, -1.8], atol=margin)
    assert_is_root(data, fit.params, 0.1 * fit.bse, rank_weights)
    # The message has three digits, so 0.01 is one unit in its last place.
    assert_is_root(data, pd.Series({"treated": rival}), [0.01], rank_weights)


@RANK_WEIGHTS
def test_one_cohort_of_controls_has_no_rival(rank_weights):
    data = cohorts(1000, late_share=0)
    fit = sa.rank_aft("Surv(start, stop, event) ~ treated", data, rank_weights=rank_weights).fit()
    assert not any("another root" in note for note in fit.summary().notes)
    assert_is_root(data, fit.params, 0.1 * fit.bse, rank_weights)
    assert fit.params.item() == pytest.approx(0.2, abs=3 * fit.bse.item())
