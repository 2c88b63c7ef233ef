"""Save every kind of result, or check such files: python tests/exchange.py write|read FOLDER

`make exchange` runs the two under different Pythons or dependencies.
"""

import json
import sys
from pathlib import Path

from numpy.testing import assert_allclose

import survaft as sa

from reference.make_saved import answers, make_results


def write(folder):
    folder.mkdir(parents=True)
    for name, results in make_results().items():
        results.save(folder / f"{name}.full.survaft")
        results.save(folder / f"{name}.removed.survaft", remove_data=True)
        expected = [answers(name, results), str(results.summary())]
        (folder / f"{name}.json").write_text(json.dumps(expected))


def read(folder):
    paths = sorted(folder.glob("*.survaft"))
    assert paths, f"There is nothing in {folder}"
    for path in paths:
        name, results = path.name.partition(".")[0], sa.load(path, trusted=False)
        numbers, summary = json.loads((folder / f"{name}.json").read_text())
        assert_allclose(answers(name, results), numbers, rtol=1e-9, atol=1e-12)
        assert str(results.summary()) == summary, path
    print(f"{len(paths)} files agree under Python {sys.version.split()[0]}")


if __name__ == "__main__":
    {"write": write, "read": read}[sys.argv[1]](Path(sys.argv[2]))
