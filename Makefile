PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# For `make test-torch`.
CONDA ?= micromamba
TORCH ?= 2.9.1
TORCH_PYTHON ?= 3.11
OTHER := .venv-torch$(TORCH)-python$(TORCH_PYTHON)

# Without cached bytecode, each process that a test starts would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-torch lint docs peers

demo: $(READY)
	$(BIN)/python examples/penalty_sweep.py

test: $(READY)
	$(MAKE) -j2 lint docs
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST)

# Without MKL_CBWR, that build rounds by the addresses of its arrays, and tests compare bits.
test-torch: $(OTHER)/.ready
	MKL_CBWR=AUTO OMP_NUM_THREADS=1 $(OTHER)/bin/python $(PYTEST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	PYTHONPATH=docs/extensions $(BIN)/zensical build --clean --strict

peers: $(READY)
	$(BIN)/pip install -e ".[benchmarks]"

# torch goes first, so that no other package chooses its version. Most modules are never imported, so
# compiling them would only take time.
$(READY): pyproject.toml requirements-dev.txt torch_regnewton/__init__.py
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile torch==2.13.0
	$(BIN)/pip install -q --no-compile -r requirements-dev.txt -e .
	touch $@

$(OTHER)/.ready: pyproject.toml requirements-dev.txt torch_regnewton/__init__.py
	$(CONDA) create -q -y -p ./$(OTHER) --override-channels -c conda-forge \
		python=$(TORCH_PYTHON) pytorch-cpu=$(TORCH) pip
	$(OTHER)/bin/python -m pip install -q --no-compile -r requirements-dev.txt -e .
	touch $@
