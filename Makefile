PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-all lint docs bench

demo: .venv/.with-nothing
	$(BIN)/jaxalloc demo

test: .venv/.with-test
	$(PYTEST) -m "not slow"

test-slow: .venv/.with-test
	$(PYTEST) -m slow

test-all: .venv/.with-test
	$(PYTEST)

lint: .venv/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p jaxalloc

docs: .venv/.with-docs
	PYTHONPATH=docs/site $(BIN)/zensical build --strict
	for folder in examples benchmarks; do \
		mkdir -p build/manual/$$folder && cp $$folder/*.* build/manual/$$folder; \
	done

bench: .venv/.with-bench
	$(BIN)/python benchmarks/exact.py
	$(BIN)/python benchmarks/start_up.py report
	$(BIN)/python benchmarks/transcription.py
	$(BIN)/python benchmarks/limits.py
	$(BIN)/python benchmarks/optimisers.py
	$(BIN)/python benchmarks/cost_plot.py
	$(BIN)/python benchmarks/control.py
	$(BIN)/python benchmarks/control.py --first
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/policy_search.py
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/pacing.py
	$(BIN)/python benchmarks/pacing.py --speed
	$(BIN)/python benchmarks/weekly.py
	$(BIN)/python benchmarks/weekly.py --speed
	$(BIN)/python benchmarks/replay.py
	$(BIN)/python benchmarks/replay.py --speed

# One stamp for each extra, so that a target installs only what it needs, and only once.
.venv/.with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".$(if $(filter-out nothing,$*),[$*])"
	touch $@
