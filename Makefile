PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs bench clean

demo: $(VENV)/installed
	mkdir -p out
	$(BIN)/python -m robustcv.stitch data/left.jpg data/right.jpg -o out/panorama.jpg
	$(BIN)/python -m robustcv.register data/source.ply data/target.ply -o out/aligned.ply --view out/aligned.html
	$(BIN)/robustcv odometry data/sweeps -o out/poses.txt --view out/path.html

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n $(WORKERS) --dist loadfile -m "not slow" $(PYTEST_ARGS)

test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n $(WORKERS) --dist loadfile -m slow $(PYTEST_ARGS)

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/python -m mkdocs build --strict

bench: $(VENV)/installed-bench
	$(BIN)/python -m apps.benchmarks --write

clean:
	rm -rf $(VENV) out site build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
