PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test,lint
BIN := $(VENV)/bin
# Tests run a process on each core, so BLAS threads would only get in each other's way.
PYTEST_FLAGS := -q -n auto --dist worksteal
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_FLAGS)

.PHONY: demo docs pictures test test-heavy test-slow test-lowest test-newest test-accelerators lint wheel-test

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

# The newest JAX needs a newer Python than jaxbeta does. uv looks for one on the path and among those of pyenv.
NEWEST_PYTHON ?= $(shell PATH="$$(printf '%s:' "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/*/bin)$$PATH" \
	$(BIN)/uv python find --system --no-project '>=3.12')

test-newest: $(VENV)/installed
	@test -n "$(NEWEST_PYTHON)" || { echo "Install Python 3.12 or later, or set NEWEST_PYTHON." >&2; exit 2; }
	$(BIN)/uv venv --quiet --clear --python "$(NEWEST_PYTHON)" $(VENV)-newest
	$(BIN)/uv pip install --quiet --compile-bytecode --upgrade --python $(VENV)-newest --editable '.[test]'
	$(VENV)-newest/bin/python -c 'import jax; print("JAX", jax.__version__)'
	OMP_NUM_THREADS=1 $(VENV)-newest/bin/pytest $(PYTEST_FLAGS)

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
