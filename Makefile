PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-window lint

demo: .venv/.has-core
	$(BIN)/nora demo nora-demo --overwrite

test: .venv/.has-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -rfEs

# On a screen of its own wherever Xvfb is installed. If they are all skipped, this fails.
test-window: .venv/.has-test .venv/.has-viewer
	$(if $(shell command -v xvfb-run),xvfb-run --auto-servernum --server-args "-screen 0 1280x900x24") \
		$(BIN)/python -m pytest -rfEs tests/viewer/test_window.py

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
