# Each target sets up what it needs in its own environment, $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-oldest record lint docs dist clean

demo: $(VENV)/with-plot
	$(BIN)/python vignettes/tour.py

# The tests run in parallel, so each process keeps to one BLAS thread.
test: $(VENV)/with-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# The same tests, with every dependency at the lower bound that pyproject.toml declares.
test-oldest:
	mkdir -p $(VENV)/oldest
	sed -nE 's/[^"]*"([a-z-]+)(\[[a-z,]+\])?>=([0-9.]+)[^"]*"/\1==\3;/gp' pyproject.toml \
		| tr ';' '\n' | grep == | grep -v setuptools > $(VENV)/oldest/bounds.txt
	$(MAKE) test VENV=$(VENV)/oldest PIP_OPTIONS="--constraint $(VENV)/oldest/bounds.txt"

# Ask R again for the answers that the tests compare with: all, or those of TESTS="tests/...".
# Set RSCRIPT if Rscript is not on the path.
record: $(VENV)/with-test
	$(BIN)/python tests/recordings.py $(TESTS)

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/with-docs
	$(BIN)/mkdocs build --strict

# The source distribution, and a wheel that is built from it.
DIST ?= dist
dist: $(VENV)/with-dist
	$(BIN)/python -m build --outdir $(DIST)

clean:
	rm -rf $(VENV) build dist site gamformula.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gamformula needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check $(PIP_OPTIONS) --editable ".[$*]"
	@touch $@
