# Each target sets up what it needs in its own virtual environment. PYTHON chooses the interpreter.
# VENV is never taken from the environment, because `make clean` removes it.
VENV := .venv
PYTHON ?= $(shell for name in python3 python python3.13 python3.12 python3.11; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile
SOURCE := base dynamics estimation scenario diagnostics controller studies interface

# A strict editable install links file by file, so it is made again when the list of files changes.
STATE := $(firstword $(shell { cat pyproject.toml; find $(SOURCE) -type f ! -name '*.pyc' | sort; } | cksum))
installed = $(VENV)/installed-$(1)-$(STATE)

# Those links live in build/, so it is also made again when that folder is gone.
UNLINKED := $(if $(wildcard build/__editable__.*),,unlinked)

.PHONY: demo test test-slow lint docs figures bench clean unlinked

demo: $(call installed,base)
	$(BIN)/ietdmfc demo --out demo-output --force

test: $(call installed,test)
	$(PYTEST) -m 'not slow' $(TESTS)

test-slow: $(call installed,test)
	$(PYTEST) -m slow $(TESTS)

lint: $(call installed,lint)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p ietdmfc
	$(BIN)/lint-imports

# Every warning is an error. The tutorials run each time, since the code beneath them may have changed.
docs: $(call installed,docs)
	$(BIN)/python -m sphinx build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html."

figures: $(call installed,base)
	$(BIN)/python docs/figures/draw.py

bench: $(call installed,bench)
	$(BIN)/python -m benchmarks $(ROWS)

clean:
	rm -rf $(VENV) .venv-other build dist demo-output docs/generated docs/index.md *.egg-info

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or later was not found. Name one: make PYTHON=/path/to/python"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(call installed,%): $(UNLINKED) | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--editable '.$(if $(filter base,$*),,[$*])' --config-settings editable_mode=strict
	@find $(VENV) -maxdepth 1 -name 'installed-*' ! -name '*-$(STATE)' -delete
	@touch $@
