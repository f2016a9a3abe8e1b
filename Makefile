PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest/bin

.PHONY: demo test test-all test-lowest lint install

install: .venv/installed

demo: install
	$(BIN)/rxdsp demo

test: install
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

# The slow tests spend much of their time waiting, so a third file fits on two cores.
test-all: install
	$(BIN)/python -m pytest -n 3 --dist loadfile

test-lowest: .venv-lowest/installed
	$(LOWEST)/python -m pytest -n 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rxdsp needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@

# The product's dependencies are resolved alone, so that the test tools are new and cannot raise a floor.
# The linters stay out: import-linter needs a newer rich than the product does.
.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(LOWEST)/python -m pip install --quiet uv
	$(LOWEST)/uv pip compile --quiet --python $(LOWEST)/python --resolution lowest-direct --only-binary :all: \
		--extra all pyproject.toml --output-file .venv-lowest/floors.txt
	$(LOWEST)/uv pip install --quiet --python $(LOWEST)/python --constraint .venv-lowest/floors.txt -e ".[test]"
	touch $@
