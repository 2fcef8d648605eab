# Each target first sets up its environment, if pyproject.toml is newer than it.
PYTHON ?= python3
# The newest Python on the PATH that runs.
NEWEST ?= $(shell for n in 20 19 18 17 16 15 14 13 12 11; do \
	python3.$$n -c "" 2>/dev/null && echo python3.$$n && break; done)
# Which tests, as in `make test TESTS=tests/core`. By default, all.
TESTS ?=
BIN := .venv/bin
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile $(TESTS)

.PHONY: demo test test-all test-lowest test-newest lint docs pictures bench notebooks

demo: .venv/base
	$(BIN)/jaxopt-price price examples/book.csv

test: .venv/dev
	$(BIN)/python $(PYTEST) -m "not slow"

test-all: .venv/dev
	$(BIN)/python $(PYTEST)

# Every dependency at the lowest version that pyproject.toml allows.
test-lowest: .venv-lowest/dev
	.venv-lowest/bin/python $(PYTEST)

# The newest Python, which gets the newest JAX.
test-newest: .venv-newest/dev
	.venv-newest/bin/python $(PYTEST)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, as a site in site/. Any warning fails the build.
docs: .venv/dev
	$(BIN)/python -m mkdocs build --strict

# The pictures of the README and the tutorial.
pictures: .venv/dev
	$(BIN)/python docs/redraw.py

bench: .venv/dev
	$(BIN)/python -m benchmarks

notebooks: .venv/dev
	$(BIN)/python notebooks/refresh.py

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/dev: .venv/base
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@

.venv-lowest/dev: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	grep -oE '"[A-Za-z][A-Za-z0-9_-]*>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' \
		> .venv-lowest/versions.txt
	.venv-lowest/bin/python -m pip install -q -c .venv-lowest/versions.txt -e ".[dev]"
	touch $@

.venv-newest/dev: pyproject.toml
	$(NEWEST) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install -q -e ".[dev]"
	touch $@
