# Every target sets up what it needs in .venv. It takes Python 3.11 or later and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard survaft/_kernels/*.pyx survaft/_kernels/*.pxd)

.PHONY: demo test lint bench clean

demo: .venv/built
	$(BIN)/python docs/examples/demo.py

test: .venv/built .venv/with-test
	$(BIN)/python -m pytest -q

lint: .venv/built .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(KERNELS)
	$(BIN)/mypy

bench: .venv/built .venv/with-bench
	$(BIN)/python benchmarks/speed.py

clean:
	rm -rf .venv build dist *.egg-info survaft/_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/built: pyproject.toml setup.py $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# An extra's packages are installed by name, so that the kernels are not compiled again.
.venv/with-%: pyproject.toml | .venv/built
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))\
	['project']['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(BIN)/python -m pip install -q -r $@.txt
	touch $@
