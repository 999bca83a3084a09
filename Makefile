PYTHON ?= python3
VENV ?= .venv
PIP := $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt
READY := $(VENV)/.dev-installed
PACKAGES := config drivers buffer gateway central tools
# More workers than cores, because many tests wait for a real server or a real clock.
WORKERS ?= 4
IN_PARALLEL := -q -n $(WORKERS) --dist loadgroup --no-loadscope-reorder
PYTEST := $(VENV)/bin/pytest $(IN_PARALLEL)

.PHONY: help demo test quick coverage lint hooks soak bench install uninstall lock system-packages bytecode
help: ## List the targets
	@grep -h '## ' $(MAKEFILE_LIST) | grep -v grep | sed 's/:.*## /\t/' | expand -t 18

demo: $(VENV)/.demo-installed ## Run the whole chain on a simulated plant
	$(VENV)/bin/n2ogw demo

test: $(READY) system-packages bytecode ## Run the tests
	$(PYTEST) -rs

quick: $(READY) bytecode ## Run the tests that are not marked slow
	$(PYTEST) -m 'not soak and not slow'

coverage: $(READY) system-packages bytecode ## Run the tests, and show which lines they miss; ONLY=tests/config picks some
	$(PYTEST) --cov --cov-report term:skip-covered --cov-report html --timeout 1200 $(ONLY)

hooks: $(READY) ## Have git run the checks of `make lint` before each commit
	$(VENV)/bin/pre-commit install

lint: $(READY) ## Check style, types and the layering of packages
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

soak: $(READY) system-packages ## Run the long proofs; the power cuts need root
	$(VENV)/bin/pytest -m soak -s -rs --show-capture=no --timeout 7200

bench: $(READY) ## Measure cost and speed; ONLY="cost storage" picks some
	tests/install-system-packages collectd-core libmodbus5 libmosquitto1
	$(VENV)/bin/python -m tools.bench $(ONLY)

install: ## Install or upgrade the service; DESTDIR=folder stages it
	PYTHON=$(PYTHON) DESTDIR="$(DESTDIR)" systemd/install.sh install

uninstall: ## Remove the service, and keep data and settings
	DESTDIR="$(DESTDIR)" systemd/install.sh uninstall

lock: ## Pin every dependency again, after a change in pyproject.toml; needs uv
	uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		--output-file constraints.txt pyproject.toml

# The tests start n2ogw hundreds of times. With PYTHONDONTWRITEBYTECODE set, each start would compile it again.
bytecode: | $(VENV)/bin/python
	$(VENV)/bin/python -m compileall -q $(PACKAGES)

system-packages:
	tests/install-system-packages

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%-installed: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(PIP) --editable '.[$*]'
	touch $@

include mk/*.mk
