PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable

.PHONY: report test check data lab bench archive

report: .venv/base  ## options go in ARGS, as in: make report ARGS="--scale full"
	$(BIN)/replication run $(ARGS)

data: .venv/base
	$(BIN)/replication data fetch $(ARGS)

lab: .venv/base
	$(BIN)/replication lab $(ARGS)

test: .venv/test
	$(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

check: .venv/test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/bench
	$(BIN)/python benchmarks/run.py $(ARGS)

archive: .venv/base
	$(BIN)/replication run --scale full --html-only --out report/archive

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml requirements.lock | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/test .venv/bench: pyproject.toml requirements.lock | $(BIN)/python
	$(INSTALL) ".[$(@F)]"
	touch $@ .venv/base
