import re
import runpy
from contextlib import nullcontext
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import survaft as sa
from survaft.saving import expressions

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [p for p in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if BLOCK.search(p.read_text())]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_the_examples_run(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    scope = {"__name__": "example"}
    for block in BLOCK.findall(page.read_text()):
        # An example that warns says so in a comment. Any other warning is an error.
        expected = re.search(r"# warns: (.*)", block)
        with pytest.warns(sa.SurvaftWarning, match=expected[1]) if expected else nullcontext():
            exec(block, scope)
    pyplot.close("all")
    assert capsys.readouterr().out
    for picture in re.findall(r"\(images/(.*?)\)", page.read_text()):
        assert (tmp_path / picture).exists()
        assert (ROOT / "docs" / "images" / picture).exists()


def test_the_demo_prints_both_reports(capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / "demo.py"))
    printed = capsys.readouterr().out
    assert "-2.7761" in printed
    assert "cross-validation" in printed


def test_the_manual_lists_what_an_untrusted_formula_may_use():
    page = (ROOT / "docs" / "saving.md").read_text()
    names = [*expressions.NUMPY_FUNCTIONS, *expressions.METHODS, *expressions.ATTRIBUTES]
    assert [name for name in names if f"`{name}`" not in page] == []
