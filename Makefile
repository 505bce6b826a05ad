PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -q

.PHONY: demo test quick

demo: .venv/.demo
	$(BIN)/python -m torchkrig

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST)

quick: .venv/.dev
	$(PYTEST) -m "not slow"

# torch goes in first and alone, so that nothing else picks another build of it.
.venv/.torch: constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) "$$(grep '^torch==' constraints.txt)"
	touch $@

.venv/.demo: .venv/.torch pyproject.toml
	$(PIP) --editable ".[plots]"
	touch $@

.venv/.dev: .venv/.torch pyproject.toml
	$(PIP) --editable ".[dev]"
	touch $@
