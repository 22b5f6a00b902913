PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)/lowest

.PHONY: run test test-lowest lint clean

run: $(VENV)/has-stdask
	$(BIN)/stdask run workflows/examples/nanoparticle.toml -o results/nanoparticle.zarr --overwrite
	$(BIN)/stdask plot results/nanoparticle.zarr

# The tests start hundreds of processes, which should not each compile the package.
# They run side by side, so none of them may have BLAS take every core.
test: $(VENV)/has-test
	$(BIN)/python -m compileall -q stdask
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=8 --dist=worksteal

# Clusters, on the lowest versions that pyproject.toml allows.
test-lowest: $(LOWEST)/has-test
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest tests/parallel/test_cancel.py tests/parallel/test_clusters.py \
		tests/parallel/test_mpi_phases.py -k "test_cancel or is_silent or forgets or trade_tiles"

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf $(VENV)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("stdask needs Python 3.11 or later; set PYTHON" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-stdask: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(LOWEST)/has-test: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check \
		--only-binary=:all: --requirement $(LOWEST)/requirements.txt --editable . hypothesis mpich pytest
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
