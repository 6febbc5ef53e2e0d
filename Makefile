# Every target sets up its own environment. PYTHON and VENV choose another interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4

STUDIES := theory.paper_figures \
	$(addprefix inference.,archive_length blue_loss coverage daily_updates false_alarms families) \
	$(addprefix inference.,fit_calibration joint_calibration rank_calibration time_scales) \
	$(addprefix real_data.,field_families held_out predictors rain seasons stations) \
	$(addprefix assimilation.,cullen lorenz96 twins) \
	$(addprefix innovations.,diagnostics radar) \
	$(addprefix benchmarks.,engine layers pairs_benchmark scale speed updates)

.PHONY: test test-slow demo lint figures always
.NOTPARALLEL:  # Some studies measure time.

test: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) --dist worksteal -m slow

demo: $(VENV)/.core
	$(BIN)/bayes-reperr demo --out demo --overwrite

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

figures: $(STUDIES:%=numbers/%.txt)

numbers/%.txt: $(VENV)/.dev always
	mkdir -p numbers
	$(BIN)/python -m analyses.$* $(ARGUMENTS) > $@

numbers/benchmarks.scale.txt: ARGUMENTS = numbers/archives
numbers/benchmarks.speed.txt: ARGUMENTS = .venv-peers/bin/python dense latent
numbers/benchmarks.speed.txt: .venv-peers/.ready

.venv-peers/.ready:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet pymc nutpie netCDF4
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev,analyses]"
	touch $@ $(VENV)/.core
