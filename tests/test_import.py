import shutil
import subprocess
import sys
from pathlib import Path

import survaft as sa


def test_an_unbuilt_clone_says_how_to_build(tmp_path):
    compiled = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(Path(sa.__file__).parent, tmp_path / "survaft", ignore=compiled)
    done = subprocess.run(
        [sys.executable, "-c", "import survaft"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "pip install -e ." in done.stderr.splitlines()[-1]
