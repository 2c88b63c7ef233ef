import json
import pickle
import re
import subprocess
import sys
import warnings
import zipfile
from decimal import Decimal

import joblib
import numpy as np
import pandas as pd
import patsy
import pytest

import survaft as sa

from common import make_frame, past_follow_up
from reference.make_saved import answers, make_results

NAMES = ["rank", "buckley_james", "stute", "partial_rank", "path", "exact_path", "cv"]


@pytest.fixture(scope="module")
def fresh():
    return make_results()


@pytest.mark.parametrize("name", NAMES)
@past_follow_up
def test_save_pickle_and_joblib(fresh, name, tmp_path):
    results, path = fresh[name], tmp_path / "file"
    joblib.dump(results, path)
    copies = [joblib.load(path), pickle.loads(pickle.dumps(results))]
    for remove_data in (True, False):
        results.save(path, remove_data)
        copies.append(sa.load(path, trusted=False))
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


def reopened(results, tmp_path, remove_data=False, trusted=False):
    results.save(tmp_path / "file", remove_data)
    return sa.load(tmp_path / "file", trusted)


@pytest.mark.parametrize("name", NAMES)
def test_a_file_names_no_class_and_no_path(fresh, name, tmp_path):
    fresh[name].save(tmp_path / "file")
    with zipfile.ZipFile(tmp_path / "file") as file:
        text = file.read("results.json").decode()
        assert json.loads(file.read("manifest.json"))["survaft"] == sa.__version__
        for member in set(file.namelist()) - {"results.json", "manifest.json"}:
            assert np.load(file.open(member), allow_pickle=False).dtype.kind in "bif"
    assert not re.search(r"survaft|patsy|Results|Estimator|Design|/\w+/", text)


def test_a_function_takes_no_path_with_it(tmp_path):
    scope = {"bend": lambda x: x**0.3}
    fit = sa.rank_aft("Surv(time, event) ~ bend(dose)", make_frame(), eval_env=scope).fit()
    fit.save(tmp_path / "file")
    assert b"test_round_trip.py" not in (tmp_path / "file").read_bytes()


LEVELS = ["low", "mid", "high"]
GRADES = pd.Series(pd.Categorical(LEVELS, LEVELS, ordered=True), list("abc"))
TERMS = [
    "I(arm.map(GRADES) >= 'mid') + age",
    "C(arm, patsy.Treatment('b')) * standardize(age)",
    "ns(age, 3) + poly(dose, 2) + strata(sex, arm) + offset(log(dose)) + cluster(age)",
    "C(C(arm, Sum)) + I(age.isin(range(50))) + dose.astype(np.int64)",
    "C(arm, Poly) + cr(age, 3, constraints='center') + np.sqrt(dose)",
    "te(cr(age, 3), cr(dose, 3), constraints='center')",
    "pd.cut(age, [0, 55, 200]) + I(arm.isin(['a', 'c'])) + I(-dose ** 2 / 3)",
    "np.where(age > 60, dose, 0) + I(arm.str.upper() == 'A') + age.clip(upper=60)",
]


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("remove_data", [False, True])
def test_ordinary_formulas_open_untrusted(terms, remove_data, tmp_path):
    frame = make_frame()
    scope = {"GRADES": GRADES, "patsy": patsy}
    fit = sa.rank_aft(f"Surv(time, event) ~ {terms}", frame, eval_env=scope).fit("none")
    assert reopened(fit, tmp_path, remove_data).predict(frame).equals(fit.predict(frame))


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-01-01", periods=120, tz="Europe/Oslo"),
        pd.period_range("2020-01", periods=120, freq="M"),
        pd.to_timedelta(np.arange(120), "D"),
        pd.interval_range(0, 120),
        pd.MultiIndex.from_product([list("abc"), range(40)], names=["site", None]),
        pd.Index([Decimal(k) / 4 for k in range(120)]),
        pd.Index([k if k % 2 else f"é{k}" for k in range(120)], name=("a", 1)),
        pd.CategoricalIndex([f"p{k}" for k in range(120)]),
    ],
    ids=lambda labels: labels.inferred_type,
)
def test_row_labels_and_levels_of_any_type(labels, tmp_path):
    frame = make_frame().set_axis(labels)
    frame["level"] = pd.Series(labels.to_flat_index()[np.arange(120) % 2], labels, object)
    fit = sa.rank_aft("Surv(time, event) ~ C(level) + age", frame).fit()
    copy = reopened(fit, tmp_path)
    assert copy.predict().index.tolist() == labels.tolist()
    assert copy.predict().index.names == labels.names
    assert copy.predict(frame).equals(fit.predict(frame))


def test_a_subclass_and_added_attributes_come_back(tmp_path):
    class Mine(sa.RankAFT):
        def greeting(self):
            return "hello"

    fit = Mine.from_formula("Surv(time, event) ~ age", make_frame()).fit()
    fit.study = {"name": "A", "sites": [1, 2]}
    fit.model.tag, fit.model._secret = "A", 7
    copy = reopened(fit, tmp_path, trusted=True)
    assert copy.model.greeting() == "hello" and copy.study == fit.study
    assert (copy.model.tag, copy.model._secret) == ("A", 7)
    fit.res = fit.resid
    with pytest.raises(ValueError, match="attribute 'res' holds the training rows"):
        fit.save(tmp_path / "file", remove_data=True)


def test_a_cut_into_very_many_bins_opens_if_it_is_trusted(tmp_path):
    term = "I(pd.cut(age, 2000).cat.codes)"
    fit = sa.rank_aft(f"Surv(time, event) ~ {term}", make_frame()).fit()
    fit.save(tmp_path / "fit")
    assert sa.load(tmp_path / "fit").params.equals(fit.params)
