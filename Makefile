# Each interpreter gets its own environment, as in `make test PYTHON=python3.12`.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
RUN := $(VENV)/bin/python
# It installs the development tools in a fifth of pip's time.
UV := $(RUN) -m uv --quiet
WORKERS ?= 2
# The tests of one file share their compiled programs, so one worker takes them all.
BY_FILE := $(RUN) -m pytest -n $(WORKERS) --dist loadfile --no-loadscope-reorder
# Installs leave byte-compiling to the first import. Every later process should find it done.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-long test-pymc test-matrix lint notebooks wheel gpu gpu-small scoreboard

demo: $(VENV)/.installed-plot
	$(RUN) -m iterlap_jax

test: $(VENV)/.installed-dev
	$(BY_FILE) -m 'not slow and not long' --ignore tests/pymc

test-slow: $(VENV)/.installed-dev
	$(BY_FILE) -m 'slow and not long' --ignore tests/pymc

test-long: $(VENV)/.installed-dev
	$(RUN) -m pytest -n $(WORKERS) -m long

test-pymc: $(VENV)/.installed-dev
	$(RUN) -m pytest -n $(WORKERS) -m 'not long' tests/pymc

# Every test on every interpreter, and all other checks.
test-matrix:
	.ci/run --matrix

lint: $(VENV)/.installed-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports

# Add NOTEBOOK_FLAGS=--inplace to store the new outputs. That compiles afresh, as a reader would.
CACHED = JAX_COMPILATION_CACHE_DIR="$$($(RUN) -c 'from tests.settings import CACHE; print(CACHE)')"
notebooks: $(VENV)/.installed-dev
	$(if $(NOTEBOOK_FLAGS),,$(CACHED)) TQDM_DISABLE=1 PATH="$(abspath $(VENV))/bin:$$PATH" \
		jupyter execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

# Runs the demonstration from a built wheel, away from the sources and without any extra.
wheel: $(VENV)/.installed-dev
	rm -rf build dist
	$(UV) build --wheel
	$(UV) venv --python $(RUN) build/env
	$(UV) pip install --python build/env dist/*.whl
	cd build/env && bin/python -m iterlap_jax

# The working tree beside an earlier commit, as in `make scoreboard BASE=HEAD~3`.
BASE ?= HEAD
scoreboard: $(VENV)/.installed-dev
	$(RUN) -m benchmarks.scoreboard --base $(BASE)

# It installs nothing: PYTHON must have NumPyro, and the build of JAX that suits the device.
gpu:
	$(PYTHON) -m benchmarks.gpu

gpu-small: $(VENV)/.installed-dev
	$(RUN) -m benchmarks.gpu --small

$(VENV)/.installed-%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet uv
	$(UV) pip install --python $(RUN) --editable '.[$*]'
	touch $@
