import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.iolib.summary2 import summary_col

import survaft as sa

from common import MODELS, make_frame

FRAME = make_frame(200).rename(columns={"dose": "_$x^$"})
FIT = sa.rank_aft("Surv(time, event) ~ .", FRAME).fit()


def drawn(plot, *args):
    ax = Figure().subplots()
    assert plot(*args, ax=ax) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_path_and_cv_plots_show_their_numbers():
    cv = FIT.model.fit_cv(n_alphas=6, seed=0)
    line = next(line for line in drawn(cv.path.plot).lines if line.get_label() == "age")
    assert_allclose(line.get_xydata().T, [cv.path.alphas, cv.path.params["age"]])
    assert_allclose(drawn(cv.plot).lines[0].get_ydata(), cv.scores["mean"])
    assert len(drawn(FIT.model.fit_exact_path().plot).get_legend().get_texts()) == 5


def test_fit_plots_show_their_numbers():
    forest = drawn(FIT.plot_forest)
    assert_allclose(np.sort(forest.lines[-1].get_xdata()), np.sort(np.exp(FIT.params)))
    assert set(FIT.table().text.iloc[:, 3]) <= {each.get_text() for each in forest.texts}
    curves = drawn(FIT.plot_survival, FRAME[:2], [5, 20])
    assert_allclose(
        [line.get_ydata() for line in curves.lines], FIT.predict_survival(FRAME[:2], [5, 20])
    )
    assert len(drawn(FIT.plot_residuals).get_legend().get_texts()) == 3
    points = drawn(FIT.plot_calibration, FRAME, 10).lines[1].get_xydata()
    assert_allclose(points, FIT.calibration(FRAME, 10)[["predicted", "observed"]])
    assert "Log-rank" in drawn(FIT.risk_groups(FRAME).plot).get_legend().get_title().get_text()


def test_report_plots_show_their_numbers():
    line = drawn(FIT.plot_effect, "age", 60).lines[1]
    assert_allclose(line.get_ydata(), np.exp(FIT.params["age"] * (line.get_xdata() - 60)))
    assert len(drawn(FIT.plot_effect, "arm", None, "sex").get_legend().get_texts()) == 2
    curves = FIT.adjusted_survival("arm", n_resamples=5, seed=0)
    ax = drawn(curves.plot)
    times, survival = ax.lines[0].get_xydata()[:20].T
    assert_allclose(survival, curves.summary_frame(times).loc["a", "survival"])
    assert str((FRAME.arm == "a").sum()) in [each.get_text() for each in ax.texts]
    checks = FIT.check(seed=0)
    for name in checks.table.index:
        assert len(drawn(checks.plot, name).lines) == 51
    assert len(drawn(FIT.plot_qq, "arm").get_legend().get_texts()) == 2
    assert len(drawn(FIT.plot_residuals, FRAME.index % 4).get_legend().get_texts()) == 4
    red, _, blue = to_rgb(drawn(FIT.risk_groups().plot).lines[0].get_color())
    assert red > blue


@pytest.mark.parametrize("model", MODELS)
def test_summary_col_beside_a_cox_model(model):
    frame = make_frame(200)
    ours = getattr(sa, model)("Surv(time, event) ~ age + dose", frame).fit("sandwich")
    cox = PHReg(frame.time, frame[["age", "dose"]], frame.event).fit()
    table = summary_col([ours, cox], stars=True, info_dict={"N": lambda fit: len(fit.model.endog)})
    assert f"{ours.params['age']:.4f}***" in table.as_text()
    assert f"({ours.bse['age']:.4f})" in table.as_latex()
    assert "<table>" in ours._repr_html_()
