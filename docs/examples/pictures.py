"""Runs the tutorials, which redraws the pictures in docs/images."""

import os
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1]

os.environ["MPLBACKEND"] = "agg"
os.chdir(DOCS / "images")
for page in sorted(DOCS.glob("tutorial-*.md")):
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)), {})
Path("colon.survaft").unlink()
