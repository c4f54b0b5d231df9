PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-all lint docs evidence bench

demo: $(VENV)/.has-core
	@$(BIN)/dtc demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

# Adds the slow, cluster and packaging tests.
test-all: test
	$(BIN)/pytest -n 2 --dist loadfile -m "slow or cluster or packaging"

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site, in build/site. Any warning, such as a broken link, fails the build.
docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

evidence: $(VENV)/.has-core
	$(BIN)/python -m benchmarks.evidence

# The peers need an older numba, so they get an environment of their own, without the constraints.
bench: $(VENV)/.has-core $(VENV)-peers/.has-peers
	$(BIN)/python -m benchmarks.speed --peer-python $(VENV)-peers/bin/python

$(BIN)/python $(VENV)-peers/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dtc needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv $(@:/bin/python=)

$(VENV)/.has-core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -c constraints.txt -e .
	@touch $@

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -c constraints.txt -e ".[$*]"
	@touch $@

$(VENV)-peers/.has-peers: benchmarks/peers.txt | $(VENV)-peers/bin/python
	$(VENV)-peers/bin/python -m pip install --quiet --disable-pip-version-check -r $<
	@touch $@
