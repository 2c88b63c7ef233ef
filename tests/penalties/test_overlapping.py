import cvxpy as cp
import numpy as np
import pytest

import survaft as sa

from common import make_problem

SETS = {"a": ["x1", "x2", "x3"], "b": ["x3", "x4", "absent"], "c": ["x1", "x4", "x5"]}


@pytest.mark.parametrize("alpha", [0.01, 0.04, 0.1])
def test_equals_clarabel(alpha):
    time, event, exog = make_problem()
    model = sa.RankAFT(time, event, exog)
    fit = model.fit_regularized(alpha, sa.OverlappingGroupLasso(SETS), tol=1e-9)
    x, groups = exog / exog.std(axis=0, ddof=1), [[0, 1, 2], [2, 3], [0, 3, 4], [5]]
    parts = [cp.Variable(len(group)) for group in groups]
    resid = np.log(time) - sum(x[:, g] @ part for g, part in zip(groups, parts, strict=True))
    i, j = np.nonzero(np.outer(event, np.ones(len(time))))
    loss = cp.sum(cp.pos(resid[j] - resid[i])) / len(time) ** 2
    penalty = sum(np.sqrt(part.size) * cp.norm(part) for part in parts)
    best = cp.Problem(cp.Minimize(loss + alpha * penalty)).solve(solver="CLARABEL")
    assert fit.objective == pytest.approx(best, rel=1e-7)
    norms = [np.linalg.norm(part.value) for part in parts[:3]]
    np.testing.assert_allclose(fit.sets["norm"], norms, atol=2e-3)


@pytest.mark.filterwarnings("ignore::survaft.ModelWarning")
@pytest.mark.parametrize("kind", [sa.RankAFT, sa.StuteAFT])
def test_disjoint_sets_give_the_group_lasso(kind):
    model, sets = kind(*make_problem()), {"a": ["x1", "x2"], "b": ["x3", "x4", "x5", "x6"]}
    one, other = (
        model.fit_regularized(0.03, each(sets), tol=1e-9)
        for each in (sa.OverlappingGroupLasso, sa.GroupLasso)
    )
    assert one.objective == pytest.approx(other.objective, rel=1e-8)


def test_absent_genes_are_counted_and_a_tuned_fit_is_saved(tmp_path):
    penalty = sa.OverlappingGroupLasso(SETS, others="exclude")
    cv = sa.RankAFT(*make_problem(n=80)).fit_cv(penalty, n_alphas=8, seed=0)
    cv.save(tmp_path / "a")
    best = sa.load(tmp_path / "a", trusted=False).best
    assert best.sets["missing"].tolist() == [0, 1, 0]
    assert best.params["x6"] == 0 != best.params["x1"]
    assert str(best.summary()) == str(cv.best.summary())


def test_sets_with_no_known_gene_are_refused():
    with pytest.raises(ValueError, match="No set has a penalized column"):
        sa.RankAFT(*make_problem()).fit_path(sa.OverlappingGroupLasso({"a": ["TP53"]}))
