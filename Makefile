PYTHON ?= python3
PYDPF_PYTHON ?= python3.12
BIN := .venv/bin

.PHONY: run test test-slow lint peers reference

run: .venv/installed
	$(BIN)/python -m experiments.run

# One process a core, each with one thread.
test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

test-slow: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: .venv/installed
	$(BIN)/python -m docs.reference.generate

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[dev]'
	touch $@

# The libraries that the benchmarks compare with. Each has its own environment, since `particles` needs an
# older numpy than JAX does, and `pydpf` needs Python 3.12 or later.
peers: .venv-peers/jax/installed .venv-peers/particles/installed .venv-peers/pydpf/installed

# On the same release of torch as ours.
.venv-peers/pydpf/installed: constraints.txt
	$(PYDPF_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q -c constraints.txt pydpf
	touch $@

.venv-peers/%/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q $*
	touch $@
