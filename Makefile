PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test smoke lint bench networks rigs soak mutants docs install

demo: install
	$(BIN)/softpid demo

test: install
	$(BIN)/pytest -n 3 --dist worksteal --durations 10

# A wheel, on another Python, outside the checkout.
smoke: install
	.ci/smoke

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python bench/run.py $(ONLY)

networks: install
	NETWORKS=20000 $(BIN)/pytest -n 2 tests/safety/test_networks.py

rigs: install
	RIGS=all $(BIN)/pytest tests/testbench/test_devices.py

soak: install
	$(BIN)/python soak/run.py $(SOAK)

mutants: install
	$(BIN)/python tests/mutation/run.py $(MUTANTS)

docs: install
	$(BIN)/python docs/generate.py

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
