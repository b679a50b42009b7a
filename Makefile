PYTHON ?= python3

BIN := .venv/bin
SOURCES := schemas pipeline agents deploy console
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: demo test test-faults test-quick test-install lint constraints
.SILENT:

demo: .venv/installed
	$(BIN)/regimewatch demo

# Three at a time even on two cores, since the live tests mostly wait. ARGS=-n0 runs them in turn.
test: .venv/installed-dev
	$(if $(ARGS),,$(BIN)/python -m regimewatch.pipeline.precompile)
	$(BIN)/pytest -q -n 3 --dist worksteal -m 'not slow' $(ARGS)

test-faults: .venv/installed-dev
	$(BIN)/python -m regimewatch.pipeline.precompile
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow $(ARGS)

# What needs no services and compiles no detector, so that it is quick after an edit too.
test-quick: .venv/installed-dev
	$(BIN)/pytest -q -n 2 -m 'not integration' tests/agents tests/deploy tests/schemas/test_config.py \
		$(addprefix tests/pipeline/,alerts autoconfig formats windows) $(ARGS)

# What a user gets: the wheel, outside the checkout, with the newest dependencies that pyproject.toml allows.
test-install: .venv/installed-dev
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(BIN)/python -m build --outdir "$$folder" . >"$$folder/log" 2>&1 || { cat "$$folder/log"; exit 1; }; \
	$(BIN)/python -m venv "$$folder/venv"; \
	cd "$$folder"; unset PYTHONPATH; \
	venv/bin/python -m pip install --quiet --disable-pip-version-check *.whl; \
	venv/bin/python "$(CURDIR)/tests/install/live_worker.py"

# mypy and import-linter cannot follow an editable install's import hook, so they get the installed layout as links.
lint: .venv/installed-dev
	$(BIN)/ruff check --quiet .
	$(BIN)/ruff format --check --quiet .
	rm -rf .namespace; mkdir -p .namespace/regimewatch
	ln -s $(addprefix ../../,$(SOURCES) api/methods $(wildcard api/*.py)) .namespace/regimewatch
	MYPYPATH=.namespace $(BIN)/mypy --package regimewatch
	$(BIN)/mypy wheel_build
	report=$$(PYTHONPATH=.namespace $(BIN)/lint-imports 2>&1) || { echo "$$report"; exit 1; }; echo "$$report" | tail -n 1

# Pins for every platform and Python version. It keeps the pins that still fit; ARGS=--upgrade renews them.
constraints: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-annotate \
		--custom-compile-command "make constraints" --output-file constraints.txt pyproject.toml $(ARGS)

# pip is the last thing that venv writes, so a failed attempt is not taken for a finished one.
$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "Regimewatch needs Python 3.11 or later, and $(PYTHON) is $$($(PYTHON) -V 2>/dev/null || echo missing)." >&2; \
		echo "Name a newer one, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	echo "Installing Regimewatch in .venv" >&2
	$(INSTALL) .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	echo "Installing Regimewatch and its development tools in .venv" >&2
	$(INSTALL) '.[dev]'
	touch $@ .venv/installed
