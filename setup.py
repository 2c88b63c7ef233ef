"""Compile the Cython kernels. Everything else about the package is in pyproject.toml."""

import multiprocessing
import os
import re
import sys
from pathlib import Path

import scipy
from Cython.Build import cythonize
from setuptools import Extension, setup

CORES = os.cpu_count() or 1
# SURVAFT_CHECKED=1 builds with bounds checks, for hunting memory faults.
CHECKED = os.environ.get("SURVAFT_CHECKED") == "1"
OPTIMIZE = ["-O1", "-g"] if CHECKED else ["-O3", "-g0"]
# Neither of the last two changes a result. They let loops with a comparison or a root vectorize.
FLAGS = [] if sys.platform == "win32" else [*OPTIMIZE, "-fno-math-errno", "-fno-trapping-math"]

# The kernels pass C ints to SciPy's BLAS. With wider ones they would read past their arrays.
BLAS_DECLARATIONS = (Path(scipy.__file__).parent / "linalg" / "cython_blas.pxd").read_text()
if re.search(r"ctypedef +(?!int +blas_int)\S.* blas_int", BLAS_DECLARATIONS):
    sys.exit("survaft needs a SciPy whose BLAS has 32-bit integers, as its wheels on PyPI have.")

# Cython writes its memoryview code once into this module, and not again into every kernel.
SHARED = "survaft._kernels._shared"
SOURCES = {SHARED: "survaft/_kernels/_shared.c"} | {
    f"survaft._kernels.{path.stem}": path.as_posix()
    for path in sorted(Path("survaft/_kernels").glob("*.pyx"))
}

setup(
    ext_modules=cythonize(
        [Extension(name, [source], extra_compile_args=FLAGS) for name, source in SOURCES.items()],
        shared_utility_qualified_name=SHARED,
        build_dir="build/checked" if CHECKED else "build/cython",
        nthreads=CORES if multiprocessing.get_start_method() == "fork" else 0,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={
        "build": {"build_base": "build/checked" if CHECKED else "build"},
        "build_ext": {"parallel": CORES},
    },
)
