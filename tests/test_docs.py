import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [p for p in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if BLOCK.search(p.read_text())]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_the_examples_run(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(BLOCK.findall(page.read_text())), {"__name__": "example"})
    assert capsys.readouterr().out


def test_the_demo_prints_both_reports(capsys):
    runpy.run_path(str(ROOT / "docs" / "examples" / "demo.py"))
    printed = capsys.readouterr().out
    assert "-2.7761" in printed
    assert "cross-validation" in printed
