PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal -q

.PHONY: run test test-all lint benchmark

run: $(VENV)/.run
	$(BIN)/python launch/main.py --config=configs/japanese_vowels.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(TESTS)

test-all: $(VENV)/.dev
	$(PYTEST) $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/job_names.py

benchmark: $(VENV)/.torch
	$(BIN)/python benchmarks/suite.py speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -r requirements.txt
	touch $@

$(VENV)/.dev $(VENV)/.torch: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@
