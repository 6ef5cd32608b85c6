# Each target sets up .venv first, with the versions of constraints.txt.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: reproduce test test-all quick lint docs benchmark

reproduce: .venv/ready
	$(BIN)/python -m eval.reproduce $(ARGS)

# The tests run side by side, so the threads of NumPy and of the processes that they start would only get in the way.
test test-all quick: export OMP_NUM_THREADS = 1

test: .venv/ready
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

test-all: .venv/ready
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal --all $(ARGS)

quick: .venv/ready
	$(BIN)/pytest -n auto --maxprocesses 4 -m 'not slow' $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/ready
	$(BIN)/sphinx-build --fail-on-warning --quiet --builder html $(ARGS) docs build/site

benchmark: .venv/ready
	$(BIN)/python -m eval.benchmark $(ARGS)

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt torch
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@
