# Each target sets up .venv first, with what that target needs.
PYTHON ?= python3
BIN := .venv/bin
TORCH := torch==2.13.0

.PHONY: demo test lint benchmarks figures

demo: .venv/has-sklearn
	$(BIN)/python examples/train_svm.py

test: .venv/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: .venv/has-bench
	for name in suite smooth large calls overhead minibatch linear text; do $(BIN)/python benchmarks/$$name.py || exit; done

figures: .venv/has-bench
	$(BIN)/python benchmarks/figures.py

.venv/has-%: setup.cfg
	test -d .venv || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(TORCH)
	$(BIN)/pip install -q $(TORCH) -e ".[$*]"
	touch $@
