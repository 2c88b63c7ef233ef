"""Compiled loops. They see arrays only, and release the GIL."""

from importlib.util import find_spec

if find_spec(f"{__name__}._shared") is None:
    raise ImportError(
        "This copy of survaft is a clone whose kernels are not compiled for this Python. Build "
        "them with `pip install -e .` in the clone. To use an installed survaft instead, run "
        "Python from another folder."
    )
