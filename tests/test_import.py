import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import survaft as sa


def test_an_unbuilt_clone_says_how_to_build(tmp_path):
    compiled = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(Path(sa.__file__).parent, tmp_path / "survaft", ignore=compiled)
    done = subprocess.run(
        [sys.executable, "-c", "import survaft"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "pip install -e ." in done.stderr.splitlines()[-1]


@pytest.mark.parametrize("before", ["", "import statsmodels.tools.sm_exceptions; "])
@pytest.mark.parametrize(("action", "status", "shown"), [("error", 1, True), ("ignore", 0, False)])
def test_a_convergence_warning_obeys_the_command_line(before, action, status, shown):
    code = (
        f"{before}import warnings, survaft; warnings.warn('unfinished', survaft.ConvergenceWarning)"
    )
    done = subprocess.run(
        [sys.executable, "-W", action, "-c", code], capture_output=True, text=True
    )
    assert done.returncode == status
    assert ("ConvergenceWarning: unfinished" in done.stderr) == shown
