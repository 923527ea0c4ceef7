PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow test-gpu lint peers reference

run: .venv/installed
	$(BIN)/python -m experiments.run

# One process a core, each with one thread.
test: .venv/with-triton
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

test-slow: .venv/with-triton
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m slow

# Without a GPU, the kernel's tests run in Triton's interpreter and those that need one skip.
test-gpu: .venv/with-triton
	$(BIN)/python -m pytest -q -rs -m 'slow or not slow' -k 'cuda or gpu'

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: .venv/installed
	$(BIN)/python -m docs.reference.generate

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[dev]'
	$(BIN)/python -m compileall -q torchsej
	touch $@

.venv/with-triton: .venv/installed
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[triton]'
	touch $@

# The libraries that the benchmarks compare with. Each has its own environment, since `particles` needs an
# older numpy than JAX does.
peers: .venv-peers/jax/installed .venv-peers/particles/installed .venv-peers/pydpf/installed \
	.venv-peers/stochvol/installed

# An R package, from conda-forge. This needs micromamba.
.venv-peers/stochvol/installed:
	micromamba create -q -y -p $(CURDIR)/$(@D) -c conda-forge r-stochvol
	touch $@

# On the same release of torch as ours. It declares Python 3.12, torchvision and torchaudio, but runs on 3.11
# and imports neither, so what it does import is installed by name.
.venv-peers/pydpf/installed: constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q -c constraints.txt torch numpy pandas polars joblib
	$(@D)/bin/python -m pip install -q --no-deps --ignore-requires-python pydpf==1.2.3
	touch $@

.venv-peers/%/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q $*
	touch $@
