# Each target sets up .venv first if it has to. Only Python and make are needed; R is optional.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# The stamp carries R's version, so that installing or upgrading R brings the rpy2 that fits it.
R_VERSION := $(shell Rscript --vanilla -e 'cat(format(getRversion()))' 2>/dev/null)
READY := $(VENV)/ready-R$(R_VERSION)

export PIP_DISABLE_PIP_VERSION_CHECK := 1

# A worker for each core, so each gets one thread. ARGS='-n 0' runs the tests in one process.
PYTEST := -m pytest -n auto --maxprocesses 8 --dist worksteal
test test-lowest: export OMP_NUM_THREADS := 1
test test-lowest: export OPENBLAS_NUM_THREADS := 1

.PHONY: help setup airway test lint r-check vignettes simulations accuracy calibration benchmark \
	data check-install check-released test-lowest test-pydeseq2

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "make %-14s %s\n", $$1, $$2}' Makefile

setup: $(READY) ## Create .venv, with cfmodel installed for development

$(READY): pyproject.toml scripts/install_rpy2.py
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python scripts/install_rpy2.py
	rm -f $(VENV)/ready-R*
	touch $@

airway: $(READY) ## Shrink the airway fold changes, and write a table and a figure to output/
	$(BIN)/python examples/airway.py

test: $(READY) ## Run the tests (ARGS go to pytest)
	$(BIN)/python $(PYTEST) $(ARGS)

lint: $(READY) ## Check style and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

r-check vignettes: export RETICULATE_PYTHON := $(CURDIR)/$(BIN)/python

r-check: $(READY) ## Check and test the R package (needs R)
	Rscript scripts/check_r_package.R

vignettes: $(READY) ## Build the vignettes
	$(BIN)/python vignettes/build.py

simulations: $(READY) ## Run the simulation studies (ARGS go to the script)
	$(BIN)/python benchmarks/simulations.py $(ARGS)

accuracy: $(READY) ## Measure accuracy on other priors, and beside DESeq2 and limma (needs R)
	$(BIN)/python benchmarks/accuracy.py $(ARGS)

calibration: $(READY) ## Measure coverage and false calls within groups of units (ARGS go to the script)
	$(BIN)/python benchmarks/calibration.py $(ARGS)

benchmark: $(READY) ## Time cfmodel beside its peers (ARGS go to the script)
	$(BIN)/python benchmarks/speed.py $(ARGS)

data: $(READY) ## Rebuild data/ from its sources (needs R and DESeq2)
	$(BIN)/python -m pip install --quiet h5py
	$(BIN)/python data/rebuild.py

check-install: $(READY) ## Run the README's example from a wheel and from a git URL
	$(BIN)/python scripts/check_install.py

check-released: $(READY) ## Run the programs written for each release on that release (needs R)
	$(BIN)/python scripts/check_released_programs.py

test-lowest: $(READY) ## Run the tests that need no R on the oldest declared dependencies
	$(BIN)/python scripts/lowest_requirements.py > $(VENV)/lowest.txt
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(VENV)-lowest/bin/python -m pip install --quiet -r $(VENV)/lowest.txt --editable .
	$(VENV)-lowest/bin/python $(PYTEST) -m 'not r' $(ARGS)

# PyDESeq2 and AnnData hold pandas back, so they get an environment of their own.
test-pydeseq2: export CFMODEL_REQUIRE_PYDESEQ2 := 1
test-pydeseq2: ## Test against PyDESeq2 and AnnData (needs Python 3.11 or later)
	$(PYTHON) -m venv --clear $(VENV)-pydeseq2
	$(VENV)-pydeseq2/bin/python -m pip install --quiet --editable '.[test,anndata,pydeseq2]'
	$(VENV)-pydeseq2/bin/python -m pytest tests/deseq2/test_pydeseq2.py tests/counts/test_anndata.py $(ARGS)
