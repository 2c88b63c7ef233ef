# Every target sets up what it needs in .venv. It takes Python 3.11 or later and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install -q --no-compile
PYTEST := -m pytest -q -n auto --maxprocesses 4
KERNELS := $(wildcard survaft/_kernels/*.pyx survaft/_kernels/*.pxd)

.PHONY: demo test lint docs bench checked oldest clean

demo: .venv/built
	$(BIN)/python docs/examples/demo.py

test: .venv/built .venv/with-test
	$(BIN)/python $(PYTEST)

lint: .venv/built .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" cython-lint $(KERNELS)
	$(BIN)/mypy

docs: .venv/built .venv/with-docs
	$(BIN)/python -m sphinx -q -W docs build/html

bench: .venv/built .venv/with-bench
	$(BIN)/python benchmarks/speed.py

# The numerical tests, on a copy built with bounds checks and AddressSanitizer. It needs GCC.
checked: .venv/built .venv/with-test
	rm -rf build/sanitized
	SURVAFT_CHECKED=1 CFLAGS=-fsanitize=address LDFLAGS=-fsanitize=address \
	$(BIN)/python $(INSTALL) --no-deps --target build/sanitized .
	cp -r tests benchmarks pyproject.toml build/sanitized
	cd build/sanitized && LD_PRELOAD="$$(cc -print-file-name=libasan.so) \
	$$(cc -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
	../../$(BIN)/python -m pytest -q -s tests/kernels tests/models tests/inference

# The suite on the lowest version of each dependency that pyproject.toml allows.
oldest: .venv/built
	$(PYTHON) -m venv --clear build/oldest
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
	print(*project['dependencies'], *project['optional-dependencies']['test'], sep='\n')" \
	| sed 's/>=/==/' > build/oldest/pins.txt
	build/oldest/bin/python $(INSTALL) -r build/oldest/pins.txt
	build/oldest/bin/python $(PYTEST)

clean:
	rm -rf .venv build dist *.egg-info survaft/_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/built: pyproject.toml setup.py $(KERNELS) | $(BIN)/python
	$(BIN)/python $(INSTALL) -e .
	touch $@

# An extra's packages are installed by name, so that the kernels are not compiled again.
.venv/with-%: pyproject.toml | .venv/built
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))\
	['project']['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(BIN)/python $(INSTALL) -r $@.txt
	touch $@
