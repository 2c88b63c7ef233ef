import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survaft as sa
from survaft.saving.archive import FORMAT_VERSION

from common import make_frame
from reference.make_saved import answers, make_results

FOLDERS = [
    Path(__file__).parents[1] / "reference" / f"saved_{v + 1}" for v in range(FORMAT_VERSION)
]
NAMES = ["rank", "buckley_james", "stute", "partial_rank", "path", "exact_path", "cv"]


@pytest.fixture(scope="module")
def fresh():
    return make_results()


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", NAMES)
def test_files_of_every_format_open_whole(folder, name):
    expected = json.loads((folder / "answers.json").read_text())[name]
    for suffix in (".removed", ""):
        results = sa.load(folder / f"{name}{suffix}.survaft")
        assert_allclose(answers(name, results), expected, rtol=1e-9, atol=1e-12)
        assert "Rows" in str(results.summary())
    # The full file can go on fitting.
    fit = (
        results.path.at(0.05)
        if name == "cv"
        else results.at(results.alphas[0] * 0.95)
        if "path" in name
        else results
    )
    assert fit.get_prediction(n_resamples=3, seed=0).predicted.notna().all()
    assert fit.model.fit_regularized(0.1).converged


@pytest.mark.parametrize("name", NAMES)
def test_save_pickle_and_joblib(fresh, name, tmp_path):
    results, path = fresh[name], tmp_path / "file"
    joblib.dump(results, path)
    copies = [joblib.load(path), pickle.loads(pickle.dumps(results))]
    for remove_data in (True, False):
        results.save(path, remove_data)
        copies.append(sa.load(path))
    for copy in copies:
        assert answers(name, copy) == answers(name, results)
        assert str(copy.summary()) == str(results.summary())


def test_a_new_process_predicts_the_same(tmp_path):
    frame, power = make_frame(), 0.3
    bend = lambda x: x**power  # noqa: E731, F841
    fit = sa.rank_aft(
        "Surv(time, event) ~ cr(age, 3, constraints='center') + center(bend(dose)) * arm", frame
    ).fit()
    fit.save(tmp_path / "fit", remove_data=True)
    code = "import survaft, sys; print(survaft.load(sys.argv[1]).predict("
    code += "{'age': 41, 'dose': 2.5, 'arm': 'c'}, 'median').item())"
    printed = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit"], capture_output=True, check=True
    )
    assert (
        float(printed.stdout) == fit.predict({"age": 41, "dose": 2.5, "arm": "c"}, "median").item()
    )


@pytest.mark.parametrize("verb", ["fit", "fit_path", "fit_cv"])
def test_remove_data_leaves_no_rows(verb, tmp_path):
    frame = make_frame().assign(secret="unused text", dose=np.random.default_rng(1).random(120))
    frame.index = pd.Index([f"patient-{k}" for k in range(120)])
    results = getattr(sa.rank_aft("Surv(time, event) ~ center(dose) + arm", frame), verb)()
    rows = [value.tobytes() for value in np.r_[results.model.exog[:, -1], frame.dose]]
    results.save(tmp_path / "whole")
    results.save(tmp_path / "bare", remove_data=True)
    whole, bare = ((tmp_path / name).read_bytes() for name in ("whole", "bare"))
    assert b"patient-7" in whole and rows[0] in whole
    assert b"patient" not in bare and not any(row in bare for row in rows)
    assert b"secret" not in whole and b"unused text" not in whole
    loaded = sa.load(tmp_path / "bare")
    with pytest.raises(ValueError, match="remove_data=True"):
        loaded.predict() if verb == "fit" else getattr(loaded, "path", loaded).at(0.0123)
    assert results.model.nobs == 120


def test_a_failed_save_leaves_the_old_file(fresh, tmp_path, monkeypatch):
    path = tmp_path / "fit"
    fresh["rank"].save(path)
    before = path.read_bytes()
    monkeypatch.setattr(fresh["cv"], "extra", (each for each in ()), raising=False)
    with pytest.raises(TypeError, match="generator"):
        fresh["cv"].save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_files_that_cannot_be_read(fresh, tmp_path):
    path = tmp_path / "fit"
    fresh["rank"].save(path)
    for content, message in [
        (path.read_bytes()[:500], "cut short"),
        (b"time,event\n", "not written by"),
        (b"survaft-results 999\n", "Upgrade survaft"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            sa.load(path)


@pytest.mark.parametrize("model", ["stute", "buckley_james"])
def test_a_path_without_its_data_keeps_its_summaries_and_cautions(model, tmp_path):
    frame = make_frame().assign(event=lambda d: d.event * (d.time < d.time.median()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.ModelWarning)
        path = getattr(sa, model)("Surv(time, event) ~ .", frame).fit_path(n_alphas=3)
    path.save(tmp_path / "path", remove_data=True)
    text = " ".join(str(sa.load(tmp_path / "path").at(path.alphas[-1]).summary()).split())
    assert "dose" in text
    assert ("estimate is biased" in text) == (model == "stute")
