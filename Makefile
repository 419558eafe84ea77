# Each target sets up what it needs in .venv. Pass arguments in ARGS, as in: make bench ARGS=--quick
PYTHON ?= python3
BIN := .venv/bin
export ORT_DISABLE_TELEMETRY := 1
# Packages are installed with no bytecode, which is written on first import. Many container images forbid that, and then
# each process that a test starts would compile numpy, numba and the rest again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install dev test test-quick lint bench wheelhouse services image constraints test-long test-integration test-lowest rehearsal
.PRECIOUS: .venv/has-%

demo: .venv/has-tools
	$(BIN)/kerbcast demo $(ARGS)

install: .venv/has-tools

dev: .venv/has-dev

# Many tests wait on other processes, so four workers are quicker even on two cores.
test: dev
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

# No broker, browser or install, and fewer random cases.
test-quick: dev
	KERBCAST_SEQUENCES=25 KERBCAST_JAMS=8 $(BIN)/pytest -n auto --dist worksteal -m 'not slow and not long' $(ARGS)

# The long forms: 10,000 sequences of faults, 1,000 kills and 600 jams.
test-long: dev
	KERBCAST_SEQUENCES=10000 KERBCAST_KILLS=1000 KERBCAST_JAMS=600 \
		$(BIN)/pytest -n auto -k 'test_simulation or no_heartbeat or kills_and_broker or any_jam' $(ARGS)

# RabbitMQ, NATS, podman and Home Assistant. docs/development.md lists the Debian packages that they need.
test-integration: dev .venv/home-assistant/bin/hass test-lowest
	$(BIN)/pytest -m long $(ARGS)

# The guides, with each package at the lowest version that pyproject.toml allows.
test-lowest: .venv/lowest/bin/kerbcast
	PYTHONPATH=tools .venv/lowest/bin/pytest -o cache_dir=.venv/lowest/cache tests/project/test_guides.py

.venv/lowest/bin/kerbcast: pyproject.toml | $(BIN)/pip
	$(PYTHON) -m venv --clear .venv/lowest
	grep -oE '"[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' | grep -v hatchling >.venv/lowest/bounds.txt
	.venv/lowest/bin/pip install --quiet --disable-pip-version-check --constraint .venv/lowest/bounds.txt \
		--editable '.[tools,compile]' hypothesis jsonschema pandas pytest

.venv/home-assistant/bin/hass: tests/support/home-assistant.txt | $(BIN)/pip
	$(PYTHON) -m venv .venv/home-assistant
	.venv/home-assistant/bin/pip install --quiet --disable-pip-version-check --requirement $<
	touch $@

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
BOX_EXTRAS ?= compile
wheelhouse: | $(BIN)/pip
	rm -rf wheelhouse
	PIP_CONSTRAINT=constraints.txt PIP_BUILD_CONSTRAINT=constraints.txt \
		$(BIN)/pip wheel --quiet --no-deps --wheel-dir wheelhouse .
	$(BIN)/pip download --quiet --only-binary :all: --constraint constraints.txt --dest wheelhouse --python-version $(BOX_PYTHON) \
		--platform manylinux2014_$(BOX_ARCH) $$(seq -f '--platform manylinux_2_%g_$(BOX_ARCH)' 17 $(BOX_GLIBC)) \
		"$$(echo wheelhouse/kerbcast-*.whl)[$(BOX_EXTRAS)]"

# The broker, the service and the page on this computer, as services. Run it with sudo.
services:
	$(MAKE) wheelhouse BOX_EXTRAS=compile,tools BOX_ARCH=$$(uname -m) BOX_GLIBC=$$(getconf GNU_LIBC_VERSION | cut -d. -f2) \
		BOX_PYTHON=$$($(PYTHON) -c 'import sys; print(*sys.version_info[:2], sep=".")')
	PYTHON=$(PYTHON) firmware_config/install.sh --page wheelhouse

# A container image. TARGET is box or dashboard, and ARCH amd64 or arm64.
ARCH ?= $(if $(filter file,$(origin BOX_ARCH)),$(shell uname -m),$(BOX_ARCH))
BASE ?= docker.io/library/python:3.11-slim-bookworm
TARGET ?= box
IMAGE ?= kerbcast-$(TARGET)
ENGINE ?= $(if $(shell command -v podman),podman,docker)
machine = $(subst amd64,x86_64,$(subst arm64,aarch64,$(ARCH)))
box_extras := compile,ntcip
dashboard_extras := dashboard
image:
	$(if $(filter x86_64 aarch64,$(machine)),,$(error ARCH must be amd64 or arm64))
	$(if $($(TARGET)_extras),,$(error TARGET must be box or dashboard))
	$(MAKE) wheelhouse BOX_ARCH=$(machine) BOX_EXTRAS=$($(TARGET)_extras)
	ENGINE=$(ENGINE) BASE=$(BASE) IMAGE=$(IMAGE) TARGET=$(TARGET) EXTRAS=$($(TARGET)_extras) MACHINE=$(machine) \
		PYTHON=$(BIN)/python BUILD_FLAGS='$(BUILD_FLAGS)' container/build.sh

# The pins must suit the box's Python, which may be older than this one.
constraints: | $(BIN)/pip
	$(BIN)/pip install --quiet --dry-run --ignore-installed --report - hatchling '.[compile,ntcip,dashboard]' \
		--python-version $(BOX_PYTHON) --only-binary :all: --target wheelhouse \
		| $(BIN)/python tools/pin_versions.py >constraints.txt

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable '.[$*]'
	touch $@
