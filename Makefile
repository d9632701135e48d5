PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed
SIONNA2 ?= .venv-sionna2
TORCH ?= torch==2.13.0

.PHONY: demo test test-sionna2 lint check-install notebooks figures comparisons conformance benchmark

demo: $(READY)
	$(BIN)/otfs-link run experiments/demo.toml --out results/demo
	@echo "The curves are in results/demo/curves.png"

test: $(READY)
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

# The same tests with Sionna 2 and PyTorch in the place of Sionna 1.2 and TensorFlow.
test-sionna2: $(SIONNA2)/installed
	$(SIONNA2)/bin/pytest -q $(or $(TESTS),-n auto --maxprocesses 4 --dist loadfile)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install: $(READY)
	rm -rf dist
	$(BIN)/python -m build --wheel
	PYTHON=$(BIN)/python bash .ci/check-install dist/*.whl

notebooks: $(READY)
	$(BIN)/pip install --quiet --editable '.[notebooks]'
	$(BIN)/python -m docs.notebooks
	@echo "Open them with: source .venv/bin/activate && jupyter lab notebooks"

figures: $(READY)
	$(BIN)/python -m experiments.redraw

comparisons: $(READY)
	$(BIN)/python -m experiments.receivers
	$(BIN)/python -m experiments.comparison
	$(BIN)/python -m experiments.estimation

conformance: $(READY)
	$(BIN)/python -m experiments.conformance $(STUDY)

benchmark: $(READY)
	$(BIN)/python -m experiments.benchmark

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[cluster,dev]'
	touch $@

$(SIONNA2)/installed: pyproject.toml
	$(PYTHON) -m venv $(SIONNA2)
	$(SIONNA2)/bin/pip install --quiet '$(TORCH)' 'sionna-no-rt==2.2.*'
	$(SIONNA2)/bin/pip install --quiet --editable '.[cluster,dev]'
	$(SIONNA2)/bin/pip check
	$(SIONNA2)/bin/python -c 'from codes import sionna_blocks; assert sionna_blocks.ON_TORCH'
	touch $@
