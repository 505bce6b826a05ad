PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -q

# A warning, such as that of a dead link, fails the build.
SPHINX := $(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -c docs -d build/doctrees . build/site

.PHONY: demo test quick docs notebooks

demo: .venv/.demo
	$(BIN)/python -m torchkrig

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(SPHINX)
	$(PYTEST)

quick: .venv/.dev
	$(PYTEST) -m "not slow"

docs: .venv/.docs
	$(SPHINX)
	@echo "Open build/site/index.html"

# Renew the notebooks' outputs and the manual's pictures.
notebooks: .venv/.dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
	$(BIN)/python -m torchkrig --output docs/pictures/truss.png
	$(BIN)/python docs/pictures/draw.py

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

.venv/.docs: .venv/.torch pyproject.toml
	$(PIP) --editable ".[docs]"
	touch $@
