PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs bench reproduce notebooks check-notebooks check-install check-lowest clean
.PHONY: gpu-report check-gpu gpu-budget

demo: $(VENV)/.package
	$(BIN)/jaxmsm demo

test: $(VENV)/.dev
	$(BIN)/python -m compileall -q jaxmsm
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in build/site. A broken link or a docstring that cannot be parsed is an error.
docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Needs R with msm. ONLY="kernel bootstrap" picks benchmarks by name.
bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ONLY)

# The papers' simulations at full size, and their figures in build/figures. ONLY picks parts.
reproduce: $(VENV)/.dev
	$(BIN)/python -m benchmarks.reproduce $(ONLY)

# Compiles for an H100 and an A100, with no card, into build/gpu. ONLY picks jobs by name.
gpu-report: $(VENV)/.dev
	$(BIN)/python -m benchmarks.gpu $(ONLY)

check-gpu: $(VENV)/.dev
	$(BIN)/python -m benchmarks.gpu --check

# Rewrites the host waits that check-gpu allows.
gpu-budget: $(VENV)/.dev
	$(BIN)/python -m benchmarks.gpu --write-budget

EXECUTE = PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 $(BIN)/jupyter-execute

# Runs the notebooks at full size, and saves their outputs.
notebooks: $(VENV)/.dev
	ls notebooks/*.ipynb | $(EXECUTE) --inplace

check-notebooks: $(VENV)/.dev
	ls notebooks/*.ipynb | QUICK=1 $(EXECUTE)

check-install:
	PYTHON=$(PYTHON) bash .ci/check-install

check-lowest:
	PYTHON=$(PYTHON) bash .ci/check-lowest

clean:
	rm -rf $(VENV) build dist .import_linter_cache .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.package
