# Every target but `gpu` installs what it needs into a local virtual environment first.
PYTHON ?= $(shell command -v python3.11 || echo python3)
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# Python then compiles only the modules that are used, and only once.
unexport PYTHONDONTWRITEBYTECODE
# The newest JAX needs a newer Python than the oldest does.
NEWER_PYTHON ?= python3.12

.PHONY: test thorough quick oldest newest demo lint docs notebooks packaging benchmark stress \
	stress-derivatives gpu

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

# The same tests, compiled as users' code is.
thorough: $(VENV)/installed-dev
	XLA_FLAGS= $(BIN)/python -m pytest -n 2 --dist worksteal --thorough

quick: $(VENV)/installed-quick
	$(BIN)/python -m pytest -n 2 tests/core tests/trace tests/numerics tests/linalg \
		tests/convex/test_cones.py tests/smooth tests/plot \
		tests/smps/test_refusals.py tests/layers/test_simplex.py tests/layers/reweighting/test_functions.py

# The quick tests with every run-time dependency at its lower bound, and at its latest release.
oldest:
	$(MAKE) quick VENV=.venv-oldest PINS="$$(sed -n '/^dependencies/,/^plot/p' pyproject.toml \
		| grep -o '[a-z]*>=[0-9.]*' | sed 's/>=/==/' | xargs)"

newest:
	$(MAKE) quick VENV=.venv-newest PYTHON=$(NEWER_PYTHON)

# Only skfolio's data is read. Its dependencies would overwrite CVXPY's files.
notebooks: $(VENV)/installed-dev
	$(PIP) --no-deps "skfolio>=1.12.2"
	$(BIN)/python -m pytest -n 2 --dist worksteal -m notebooks tests/test_notebooks.py

packaging: $(VENV)/installed-dev
	$(BIN)/python -m pytest -m packaging tests/test_packaging.py

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build
	@echo "Open build/site/index.html"

demo: $(VENV)/installed-demo
	$(BIN)/jaxdro demo

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# `make benchmark SUITES="projection scaling"` runs only those.
benchmark: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks $(SUITES)

# `make stress STRESS="recourse --seed 3"` passes those arguments on.
stress: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks.stress $(STRESS)

# `make stress-derivatives STRESS="solve_qp --seed 1 2 3"` likewise.
stress-derivatives: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks.stress.derivatives $(STRESS)

# It installs nothing: PYTHON must have a JAX that sees the GPU, and jaxdro's other dependencies.
# `make gpu GPU="check --jobs 4"` passes those arguments on.
gpu: PYTHON = python3
gpu:
	$(PYTHON) -m benchmarks.device --out $(or $(OUT),build/device) $(GPU)

# pip, not python: a failed `venv` can leave the interpreter behind without it.
$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(PIP) --editable ".[$*]" $(PINS)
	touch $@
