ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
else
PYTHON ?= python3
SCRIPTS := bin
endif
BIN := .venv/$(SCRIPTS)
READY := .venv/installed
SIONNA2 ?= .venv-sionna2
LOWEST ?= .venv-lowest
TORCH ?= torch==2.13.0
GPU_PYTHON ?= $(SIONNA2)/$(SCRIPTS)/python
GPU_READY := $(if $(filter file,$(origin GPU_PYTHON)),$(SIONNA2)/installed)
TESTS ?= -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-gpu test-slow test-sionna2 test-lowest laws lint check-install check-installers
.PHONY: docs notebooks figures comparisons conformance benchmark benchmark-gpu

demo: $(READY)
	$(BIN)/otfs-link run experiments/demo.toml --out results/demo
	@echo "The curves are in results/demo/curves.png. They are the paper's: OTFS with its turbo Rake, against OFDM with"
	@echo "one tap and one decoding. These receivers are not equally strong; the README's example compares equal ones."

test: $(READY)
	$(BIN)/pytest -q -m "not slow" $(TESTS)
	$(BIN)/pytest -q -m "not slow" $(TESTS) --dist load tests/gpu

# The GPU's tests on a card. GPU_PYTHON=python takes your own PyTorch and Sionna 2, and installs nothing.
test-gpu: $(GPU_READY)
	$(GPU_PYTHON) -c "from otfs_link.ops.devices import open_device; open_device('cuda')"
	$(GPU_PYTHON) -m pytest -q tests/gpu tests/coding/test_sionna_decoder.py

# The rest: long statistics, killed workers, other processors, and the longer examples of the manual.
test-slow: $(READY)
	$(BIN)/pytest -q -m slow $(TESTS)
	$(BIN)/pytest -q -m slow $(TESTS) --dist load tests/gpu

# All tests with Sionna 2 and PyTorch in the place of Sionna 1.2 and TensorFlow.
test-sionna2: $(SIONNA2)/installed
	$(SIONNA2)/$(SCRIPTS)/pytest -q $(TESTS)

# All tests with the lowest version of each package that pyproject.toml allows.
test-lowest: $(LOWEST)/installed
	$(LOWEST)/$(SCRIPTS)/pytest -q $(TESTS)

# The laws that every study obeys, on STUDIES random ones.
laws: $(READY)
	$(BIN)/python -m tests.laws $(STUDIES)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

check-install: $(READY)
	bash .ci/check-install $(BIN) pip:wheel

# Each tool and source, other machines, and beside each Sionna. Too slow for CI.
check-installers: $(READY)
	TORCH='$(TORCH)' bash .ci/check-install $(BIN) $(or $(CASES),all)

# Any warning, such as a broken link, is an error.
docs: $(READY)
	$(BIN)/pip install --quiet --editable ".[docs]"
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --nitpicky --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

notebooks: $(READY)
	$(BIN)/pip install --quiet --editable ".[notebooks]"
	$(BIN)/python -m docs.notebooks
	@echo "Open them with: source $(BIN)/activate && jupyter lab notebooks"

figures: $(READY)
	$(BIN)/python -m experiments.redraw

comparisons: $(READY)
	for name in receivers limit comparison placing estimation radios synchronisation pulses filters importance \
		decoders defaults sionna_mimo sionna_pusch; do $(BIN)/python -m experiments.$$name || exit; done
	$(BIN)/otfs-link run experiments/otsm.toml --out results/otsm

conformance: $(READY)
	$(BIN)/python -m experiments.conformance $(STUDY)

benchmark: $(READY)
	$(BIN)/python -m experiments.benchmark

benchmark-gpu: $(GPU_READY)
	$(GPU_PYTHON) -m experiments.benchmark.gpu

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)" --editable ".[sionna,cluster,gpu,dev]"
	echo > $@

$(SIONNA2)/installed: pyproject.toml
	$(PYTHON) -m venv $(SIONNA2)
	$(SIONNA2)/$(SCRIPTS)/pip install --quiet "$(TORCH)" "sionna-no-rt==2.2.*"
	$(SIONNA2)/$(SCRIPTS)/pip install --quiet --editable ".[cluster,gpu,dev]"
	$(SIONNA2)/$(SCRIPTS)/pip check
	$(SIONNA2)/$(SCRIPTS)/python -c "from codes import sionna_blocks; assert sionna_blocks.ON_TORCH"
	echo > $@

$(LOWEST)/installed: pyproject.toml | $(READY)
	$(PYTHON) -m venv --clear $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --extra sionna --extra cluster \
		pyproject.toml --output-file $(LOWEST)/versions.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/versions.txt --editable ".[sionna,cluster,dev]"
	$(LOWEST)/$(SCRIPTS)/pip install --quiet "$(TORCH)"
	echo > $@
