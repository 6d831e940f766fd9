PYTHON ?= python3
BIN := .venv/bin
PARTS := cli controllers library models supervision

.PHONY: demo test lint benchmark clean

demo: .venv/.run
	$(BIN)/bondgraph demo

test: .venv/.test
	$(BIN)/pytest -n auto

# mypy and import-linter do not follow setuptools' folder mapping, so they get a copy in the installed layout.
lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/layout && mkdir -p build/layout
	cp -Rp bondgraph pyproject.toml build/layout/ && cp -Rp $(PARTS) build/layout/bondgraph/
	cd build/layout && ../../$(BIN)/mypy --cache-dir ../../.mypy_cache -p bondgraph
	cd build/layout && ../../$(BIN)/lint-imports --no-cache

benchmark: .venv/.run build/do-mpc/.run
	$(BIN)/python benchmarks/ladder.py
	$(BIN)/python benchmarks/crystallizer.py
	$(BIN)/python benchmarks/tube.py
	$(BIN)/python benchmarks/nmpc.py build/do-mpc/bin/python

clean:
	rm -rf .venv build bondgraph-demo *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable .
	touch $@

# A peer has an environment of its own, so that its requirements cannot change ours.
build/do-mpc/.run: | $(BIN)/python
	$(PYTHON) -m venv build/do-mpc
	build/do-mpc/bin/python -m pip install --quiet --disable-pip-version-check --no-compile "do-mpc==5.1.*"
	touch $@

.venv/.test .venv/.lint: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@ .venv/.run
