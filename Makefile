PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test,lint
BIN := $(VENV)/bin
# Tests run a process on each core, so BLAS threads would only get in each other's way.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

.PHONY: demo docs pictures test test-heavy test-slow test-lowest test-accelerators lint wheel-test

demo: $(VENV)/installed
	$(BIN)/jaxbeta fit --config configs/demo.toml --out out/demo

docs: $(VENV)/docs-installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

pictures: $(VENV)/installed
	$(BIN)/python docs/redraw.py
	$(BIN)/python docs/chart.py

test: $(VENV)/installed
	$(PYTEST)

test-heavy: $(VENV)/installed
	$(PYTEST) -m "heavy and not slow"

test-slow: $(VENV)/installed
	$(PYTEST) -m slow

test-lowest:
	UV_RESOLUTION=lowest-direct $(MAKE) test test-heavy VENV=$(VENV)-lowest

# The vendors' compilers are large, so they have an environment of their own. A TPU's allows one process at a time.
test-accelerators:
	$(MAKE) $(VENV)-accelerators/installed VENV=$(VENV)-accelerators EXTRAS=test,cuda,tpu
	JAX_PLATFORMS=cpu $(VENV)-accelerators/bin/pytest -q -m accelerators tests/accelerators

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-test: $(VENV)/installed
	UV=$(BIN)/uv .ci/install-test wheel $(BIN)/python main

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxbeta needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable '.[$(EXTRAS)]'
	touch $@

$(VENV)/docs-installed: $(VENV)/installed
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[docs]'
	touch $@
