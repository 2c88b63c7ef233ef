"""Files with code in them, and damaged ones."""

import hashlib
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from statsmodels.robust.norms import AndrewWave

import survaft as sa

from common import make_frame
from reference.make_saved import answers

SAVED = Path(__file__).parents[1] / "reference" / "saved_2"
NAMES = ["rank", "buckley_james", "stute", "partial_rank", "path", "exact_path", "cv"]


def members_of(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def write(members, path, document=None):
    """With right checksums, so that only the other guards stand in the way."""
    if document is not None:
        members = members | {"results.json": json.dumps(document).encode()}
    manifest = json.loads(members["manifest.json"])
    manifest["sha256"] = {name: hashlib.sha256(each).hexdigest() for name, each in members.items()}
    with zipfile.ZipFile(path, "w") as file:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            file.writestr(name, content)


def fit_of(terms, **scope):
    return sa.rank_aft(f"Surv(time, event) ~ {terms}", make_frame(), eval_env=scope).fit()


class Doubled(sa.Lasso):
    pass


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: fit_of("bend(dose)", bend=lambda x: x**0.3), "<lambda>"),
        (lambda: fit_of("np.cosh(dose)"), "cosh"),
        (lambda: fit_of("dose.pow(2)"), "dose.pow"),
        (lambda: fit_of("I([d * d for d in dose])"), "for d in dose"),
        (lambda: fit_of("age").model.fit_regularized(0.01, Doubled()), "Doubled"),
        (
            lambda: sa.buckley_james(
                "Surv(time, event) ~ age", make_frame(), loss=AndrewWave()
            ).fit("none"),
            "AndrewWave",
        ),
    ],
)
def test_code_is_refused_by_name_and_opens_when_trusted(make, name, tmp_path):
    fit, frame = make(), make_frame()
    fit.save(tmp_path / "file")
    with pytest.raises(ValueError, match=f"{name}.*trusted=False runs none"):
        sa.load(tmp_path / "file", trusted=False)
    assert sa.load(tmp_path / "file").predict(frame).equals(fit.predict(frame))


def test_format_1_is_refused():
    with pytest.raises(ValueError, match="format 1, a pickle"):
        sa.load(SAVED.with_name("saved_1") / "rank.survaft", trusted=False)


COLUMN = {"column": "dose"}
PLAIN = {"arguments": [COLUMN], "options": {}}


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ({"call": {"function": "save"}, **PLAIN}, "function 'save', which is not listed"),
        ({"method": "to_csv", "of": COLUMN, **PLAIN}, "method 'to_csv', which is not listed"),
        ({"attribute": "__class__", "of": COLUMN}, "attribute '__class__'"),
        ({"operator": "if 1 else", "of": [COLUMN, COLUMN]}, "operator 'if 1 else'"),
        ({"module": "json"}, "the module 'json'"),
        ({"call": {"function": "log"}, **PLAIN, "options": {"a=1,b": COLUMN}}, "no name"),
        ({"operator": "**", "of": [{"value": 9}, {"value": 9}]}, "reads no column"),
    ],
)
def test_a_formula_is_limited_to_what_is_listed(tree, message, tmp_path):
    fit_of("np.log(dose)").save(path := tmp_path / "file")
    members = members_of(path)
    document = json.loads(members["results.json"])
    (factor,) = document["model"]["data"]["schema"]["design"]["factors"].values()
    factor["expression"]["tree"] = tree
    write(members, path, document)
    with pytest.raises(ValueError, match=message):
        sa.load(path, trusted=False)


def test_sizes_are_checked_before_unpacking(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "file", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("arrays/0.npy", bytes(10**7))
    monkeypatch.setattr(sa.limits, "memory_gb", 0.001)
    with pytest.raises(ValueError, match=r"limits\.memory"):
        sa.load(tmp_path / "file", trusted=False)


def test_another_pythons_bytecode_is_never_run(tmp_path):
    fit = fit_of("bend(dose)", bend=lambda x: x**0.3)
    fit.save(path := tmp_path / "file")
    members = members_of(path)
    text = members["results.json"].replace(b'"python": "3.', b'"python": "2.')
    write(members | {"results.json": text}, path)
    opened = sa.load(path)
    assert str(opened.summary()) == str(fit.summary())
    with pytest.raises(ValueError, match=r"bytecode of Python 2\."):
        opened.predict(make_frame())


@pytest.mark.parametrize("rows", [slice(None), slice(100), slice(0, 100, 3)])
def test_remove_data_refuses_a_function_that_holds_the_rows(rows, tmp_path):
    trial = make_frame()[rows].drop(columns="time")
    fit = fit_of("scaled(dose)", scaled=lambda x: x / trial.dose.std())
    with pytest.raises(ValueError, match=r"'trial', which the function .* holds the training rows"):
        fit.save(tmp_path / "file", remove_data=True)
    assert not list(tmp_path.iterdir())


def places(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, (dict, list)):
            yield from places(value)


def damage(kind, source, path, rng):
    content, members = bytearray(source.read_bytes()), members_of(source)
    if kind == "cut":
        path.write_bytes(content[: rng.integers(len(content))])
    elif kind == "flip":
        content[rng.integers(len(content))] ^= 1 << int(rng.integers(8))
        path.write_bytes(content)
    elif kind == "shape":
        name = rng.choice([name for name in members if name.endswith("npy")])
        array, header = np.load(io.BytesIO(members[name])), io.BytesIO()
        shape = [(10**12,), (10**9, 10**9), (0, 10**15), (array.size + 1,)][rng.integers(4)]
        declared = {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, declared)
        write(members | {name: header.getvalue() + array.tobytes()}, path)
    else:
        document = json.loads(members["results.json"])
        fields = [(node, key) for node, key in places(document) if isinstance(node, dict)]
        node, key = fields[rng.integers(len(fields))]
        if kind == "missing":
            del node[key]
        else:
            others = [each for each in ("?", 10**12, [[]], {"?": 1}) if not alike(each, node[key])]
            node[key] = others[rng.integers(len(others))]
        write(members, path, document)


def alike(one, other):
    """Another number in place of a number is a different sound file. So is one in place of null."""
    return type(one) is type(other) or (type(one) is int and type(other) in (float, type(None)))


@pytest.mark.filterwarnings("ignore::survaft.SurvaftWarning")
@pytest.mark.parametrize("kind", ["cut", "flip", "shape", "missing", "mistyped"])
@pytest.mark.parametrize("name", NAMES)
def test_a_damaged_file_gives_an_error_or_the_right_answer(name, kind, tmp_path):
    rng, n_refused = np.random.default_rng(list(f"{name}{kind}".encode())), 0
    for suffix in ("", ".removed"):
        source = SAVED / f"{name}{suffix}.survaft"
        expected = answers(name, sa.load(source))
        for _ in range(20):
            damage(kind, source, tmp_path / "file", rng)
            try:
                found = answers(name, sa.load(tmp_path / "file", trusted=False))
            except ValueError:
                n_refused += 1
            else:
                assert found == expected
    assert n_refused >= 20
