PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile
# The tests start many processes, each of which would otherwise compile the source again.
unexport PYTHONDONTWRITEBYTECODE
JS_TOOLS := tools/dashboard
JS_BIN := $(JS_TOOLS)/node_modules/.bin
PYTHON_SOURCE := $(shell find connectors ops_service simulator_twin -name '*.py')

.PHONY: demo test test-long test-all lint lint-python lint-dashboard peers
.DELETE_ON_ERROR:

demo: .venv/installed
	$(BIN)/waterops demo $(ARGS)

test: .venv/installed-dev
	$(PYTEST) -m "not long" $(ARGS)

test-long: .venv/installed-dev
	$(PYTEST) -m long $(ARGS)

test-all: .venv/installed-dev
	$(PYTEST) $(ARGS)

lint: lint-python lint-dashboard

lint-python: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-dashboard: $(JS_TOOLS)/node_modules/installed $(JS_TOOLS)/generated/openapi.d.ts
	cd $(JS_TOOLS) && find ../../ops_service/dashboard -name '*.js' \
		-exec node_modules/.bin/biome ci --error-on-warnings api.d.ts {} +
	$(JS_BIN)/tsc --project $(JS_TOOLS)

$(JS_TOOLS)/generated/openapi.json: $(JS_TOOLS)/describe_api.py $(PYTHON_SOURCE) .venv/installed
	mkdir -p $(@D)
	$(BIN)/python -m tools.dashboard.describe_api > $@

$(JS_TOOLS)/generated/openapi.d.ts: $(JS_TOOLS)/generated/openapi.json $(JS_TOOLS)/node_modules/installed
	$(JS_BIN)/openapi-typescript $< --output $@ \
		--root-types --root-types-no-schema-prefix --default-non-nullable=false

peers: tests/peers/node_modules/installed

%/node_modules/installed: %/package.json
	cd $* && npm install --no-package-lock --ignore-scripts --no-audit --no-fund
	touch $@

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "waterops needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
