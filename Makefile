# Each target first sets up its environment, if pyproject.toml is newer than it.
PYTHON ?= python3
# The newest Python after 3.11 that runs, on the PATH or under pyenv. It gets the newest JAX.
NEWEST ?= $(shell for n in 20 19 18 17 16 15 14 13 12; do \
	for p in python3.$$n "$$(pyenv root 2>/dev/null)"/versions/3.$$n.*/bin/python; do \
	"$$p" -c "" 2>/dev/null && echo "$$p" && break 2; done; done)
# Which tests, as in `make test TESTS=tests/core`. By default, all.
TESTS ?=
BIN := .venv/bin
PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist loadfile $(TESTS)

.PHONY: demo test test-all test-lowest test-newest test-jax lint docs pictures bench notebooks

demo: .venv/base
	$(BIN)/jaxopt-price price examples/book.csv

test: .venv/dev
	$(BIN)/python $(PYTEST) -m "not slow"

test-all: .venv/dev
	$(BIN)/python $(PYTEST)

# Every dependency at the lowest version that pyproject.toml allows.
test-lowest: .venv-lowest/dev
	.venv-lowest/bin/python $(PYTEST)

test-newest: .venv-newest/dev
	.venv-newest/bin/python $(PYTEST)

# What rests most on JAX's release: the reference prices, the Greeks, sharding and program sizes.
test-jax: TESTS = tests/adaptive/test_accuracy.py tests/integral/test_prices.py \
	tests/integral/test_greeks.py tests/runtime/test_sharding.py tests/runtime/test_program_size.py \
	-k "reference or idiom or test_program_size"
test-jax: $(if $(NEWEST),test-newest)
	$(if $(NEWEST),,@echo "no Python after 3.11 is installed, so the newest JAX is not tested")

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
	$(or $(NEWEST),$(PYTHON)) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install -q -e ".[test]"
	touch $@
