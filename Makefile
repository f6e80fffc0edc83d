PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

# Without cached bytecode, each process that a test starts would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs peers

demo: $(READY)
	$(BIN)/python examples/penalty_sweep.py

test: $(READY)
	$(MAKE) -j2 lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

peers: $(READY)
	$(BIN)/pip install -e ".[benchmarks]"

# torch goes first, so that no other package chooses its version. Most modules are never imported, so
# compiling them would only take time.
$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile torch==2.13.0
	$(BIN)/pip install -q --no-compile -r requirements-dev.txt -e .
	touch $@
