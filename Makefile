# Each target makes .venv if there is none, and installs only the extra that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-interop test-oldest lint docs bench clean
.PRECIOUS: $(VENV)/%.installed
# Two installers must not write to the environment at once.
.NOTPARALLEL:

demo: $(VENV)/demo.installed
	$(BIN)/python -m models.deblur $(ARGS)

# The workers fill the cores already, so BLAS gets one thread in each. mmops's own loops get two, to be tested so.
TEST_THREADS := MMOPS_NUM_THREADS=2 OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1
test: $(VENV)/test.installed
	$(TEST_THREADS) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 $(ARGS)

# The tests that need torch, JAX or another toolbox. On Linux, PyPI's torch is a CUDA build of several gigabytes:
# set PIP_EXTRA_INDEX_URL to PyTorch's index of CPU builds, and pip takes that build instead.
test-interop: $(VENV)/interop.installed
	JAX_PLATFORMS=cpu $(TEST_THREADS) $(BIN)/python -m pytest -q -n auto --maxprocesses 2 $(or $(ARGS),tests/interop)

# The lowest versions that pyproject.toml admits, put ahead of those installed. They need Python 3.11 or 3.12.
OLDEST := pylops==2.8.0 numpy==2.0.0 scipy==1.14.0 sympy==1.13.0 numba==0.61.0 llvmlite==0.44.0 PyWavelets==1.6.0
test-oldest: $(VENV)/test.installed
	$(BIN)/python -m pip install -q --no-deps --upgrade --target $(VENV)/oldest $(OLDEST)
	PYTHONPATH=$(abspath $(VENV))/oldest $(TEST_THREADS) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 \
		tests/kernels tests/operators tests/modelling tests/penalties/test_smooth_*.py \
		tests/schemes/test_subspace.py tests/schemes/test_products.py tests/robustness/test_pylops_*.py $(ARGS)

lint: $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/docs.installed
	$(BIN)/sphinx-build -W --keep-going -b html docs build/docs $(ARGS)

bench: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf $(VENV) build output docs/tutorials docs/_generated

$(VENV)/created:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("mmops needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/%.installed: pyproject.toml | $(VENV)/created
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
