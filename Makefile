PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# A plain install that was replaced leaves its compiled loops behind, and their folder would hide the checkout.
export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))

.PHONY: demo test docs bench guard gpu

demo: .venv/base
	$(BIN)/rbf-torch demo

test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

docs: .venv/dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

bench: .venv/bench
	$(BIN)/python -m experiments.benchmark $(if $(DATA),--data $(DATA))

guard: .venv/bench
	$(BIN)/python -m experiments.guard $(if $(DATA),--data $(DATA))

# It installs nothing, so that it runs on a machine with no network.
gpu:
	$(PYTHON) -m experiments.gpu

.venv/base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

.venv/dev .venv/bench: .venv/%: .venv/base
	$(INSTALL) --editable ".[$*]"
	touch $@
