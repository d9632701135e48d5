PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed

.PHONY: demo test lint check-install figures comparisons benchmark

demo: $(READY)
	$(BIN)/otfs-link run experiments/demo.toml --out results/demo
	@echo "The curves are in results/demo/curves.png"

test: $(READY)
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install: $(READY)
	rm -rf dist
	$(BIN)/python -m build --wheel
	PYTHON=$(BIN)/python bash .ci/check-install dist/*.whl

figures: $(READY)
	$(BIN)/python -m experiments.redraw

comparisons: $(READY)
	$(BIN)/python -m experiments.receivers
	$(BIN)/python -m experiments.otfs_or_ofdm

benchmark: $(READY)
	$(BIN)/python -m experiments.benchmark

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[cluster,dev]'
	touch $@
