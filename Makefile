# Each target sets up what it needs in .venv. Pass arguments in ARGS, as in: make bench ARGS=--quick
PYTHON ?= python3
BIN := .venv/bin
export ORT_DISABLE_TELEMETRY := 1

.PHONY: demo install dev test lint bench wheelhouse test-long rehearsal
.PRECIOUS: .venv/has-%

demo: .venv/has-tools
	$(BIN)/kerbcast demo $(ARGS)

install: .venv/has-tools

dev: .venv/has-dev

test: dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

# The long forms: 10,000 sequences of faults, and 1,000 kills.
test-long: dev
	KERBCAST_SEQUENCES=10000 KERBCAST_KILLS=1000 $(BIN)/pytest -n auto -k 'test_simulation or no_heartbeat or kills_and_broker' $(ARGS)

rehearsal: install
	PYTHONPATH=tools $(BIN)/python -m rehearsal $(ARGS)

lint: dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	PYTHONPATH=tools $(BIN)/python -m benchmarks $(ARGS)

# Everything that firmware_config/install.sh needs, for a box with this processor, Python and glibc 2.x.
BOX_ARCH ?= aarch64
BOX_PYTHON ?= 3.11
BOX_GLIBC ?= 36
wheelhouse: | $(BIN)/pip
	rm -rf wheelhouse
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir wheelhouse .
	$(BIN)/pip download --quiet --only-binary :all: --dest wheelhouse --python-version $(BOX_PYTHON) \
		--platform manylinux2014_$(BOX_ARCH) $$(seq -f '--platform manylinux_2_%g_$(BOX_ARCH)' 17 $(BOX_GLIBC)) \
		"$$(echo wheelhouse/kerbcast-*.whl)[compile]"

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable '.[$*]'
	touch $@
