# Each target sets up what it needs in .venv. Pass arguments in ARGS, as in: make bench ARGS=--quick
PYTHON ?= python3
BIN := .venv/bin
export ORT_DISABLE_TELEMETRY := 1

.PHONY: demo install dev test lint bench
.PRECIOUS: .venv/has-%

demo: .venv/has-tools
	$(BIN)/kerbcast demo $(ARGS)

install: .venv/has-tools

dev: .venv/has-dev

test: dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	PYTHONPATH=tools $(BIN)/python -m benchmarks $(ARGS)

.venv/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable '.[$*]'
	touch $@
