# Every target installs what it needs into a local virtual environment first.
PYTHON ?= $(shell command -v python3.11 || echo python3)
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test demo lint benchmark stress

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -n 2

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

# pip, not python: a failed `venv` can leave the interpreter behind without it.
$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
