# Each target sets up .venv first, with what that target needs.
PYTHON ?= python3
BIN := .venv/bin
TORCH := torch==2.13.0

# The oldest versions that setup.cfg allows. `make test-oldest PYTHON=python3.10` covers Python's too.
OLDEST := $(shell sed -n 's/^ *\([a-z-]*\)>=\([0-9.]*\).*/"\1==\2.*"/p' setup.cfg | grep -v setuptools)

.PHONY: demo test test-oldest test-releases lint benchmarks figures

demo: .venv/has-sklearn
	$(BIN)/python examples/train_svm.py --method all --max-evals 2000

test: .venv/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# A download of several gigabytes, so CI leaves it out.
test-oldest: .venv-oldest/ready
	.venv-oldest/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

# Users' programs under each release and under this checkout. It needs the git history.
test-releases: .venv/has-test
	PYTHONPATH=tests $(BIN)/python -m releases.compare

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: .venv/has-bench
	for name in suite methods hard programs clock operations smooth large calls overhead minibatch finetune linear text; do $(BIN)/python benchmarks/$$name.py || exit; done

figures: .venv/has-bench
	$(BIN)/python benchmarks/figures.py

.venv/has-%: setup.cfg
	test -d .venv || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(TORCH)
	$(BIN)/pip install -q $(TORCH) -e ".[$*]"
	touch $@

.venv-oldest/ready: setup.cfg
	test -d .venv-oldest || $(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q $(OLDEST) -e ".[test]"
	touch $@
