# Every target sets up its own environment. PYTHON and VENV choose another interpreter,
# and TESTS some of the tests.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READERS := .venv-readers
# The tests never import most of what they install. The rest is compiled on first use, and kept.
INSTALL := -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
# The tests on real archives run where those lie beside the clone, or where this names them.
export BAYES_REPERR_DATA ?= $(abspath $(wildcard ../shared/data))
PYTEST := OPENBLAS_NUM_THREADS=1 BAYES_REPERR_READERS="$(CURDIR)/$(READERS)/bin/python" \
	$(BIN)/python -m pytest -n auto --maxprocesses 4

BY_VERSION := api/test_stored_results.py theory \
	$(addprefix assimilation/test_,blue.py filters.py four_d_var.py) \
	$(addprefix inference/test_,dense.py fit.py regressions.py sampler.py spectral.py) \
	$(addprefix inference/test_,anywhere.py user_models.py)

STUDIES := theory.paper_figures \
	$(addprefix inference.,anywhere_calibration approximations) \
	$(addprefix inference.,archive_length blue_loss coverage daily_updates false_alarms families) \
	$(addprefix inference.,fit_calibration joint_calibration rank_calibration time_scales worlds) \
	$(addprefix real_data.,anywhere experiments field_families gallery held_out predictors) \
	$(addprefix real_data.,rain seasons stations) \
	$(addprefix assimilation.,cullen lorenz96 twins) \
	$(addprefix innovations.,diagnostics radar) \
	$(addprefix benchmarks.,anywhere engine exploring layers pairs_benchmark scale speed updates)

.PHONY: test test-slow test-versions demo lint docs figures
.NOTPARALLEL:  # Some studies measure time.

test: $(VENV)/.dev $(READERS)/.ready
	$(PYTEST) --dist loadfile -m "not slow" $(TESTS)

test-slow: $(VENV)/.dev $(READERS)/.ready
	$(PYTEST) --dist worksteal -m slow $(TESTS)

test-versions: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m "not slow or end_to_end" $(BY_VERSION:%=tests/%)

demo: $(VENV)/.core
	$(BIN)/bayes-reperr demo --out demo --overwrite

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs site

figures: $(STUDIES:%=numbers/%.txt)

# A study runs again only if it did not finish, or if any code has changed since.
numbers/%.txt: $(shell find analyses bayes_reperr -name '*.py') | $(VENV)/.dev
	mkdir -p numbers
	$(BIN)/python -m analyses.$* $(ARGUMENTS) > $@.part
	mv $@.part $@

numbers/benchmarks.anywhere.txt: ARGUMENTS = numbers/archives/anywhere
numbers/real_data.experiments.txt: ARGUMENTS = numbers/experiments
numbers/benchmarks.scale.txt: ARGUMENTS = numbers/archives
numbers/benchmarks.speed.txt: ARGUMENTS = .venv-peers/bin/python dense latent
numbers/benchmarks.exploring.txt: ARGUMENTS = .venv-peers/bin/python
numbers/benchmarks.exploring.txt numbers/benchmarks.speed.txt: | .venv-peers/.ready

.venv-peers/.ready:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet pymc nutpie gpboost netCDF4
	touch $@

# Other projects' readers of our exports. Their pins clash with ours.
$(READERS)/.ready: Makefile
	$(or $(shell .ci/recent-python),$(PYTHON)) -m venv --clear $(READERS)
	$(READERS)/bin/python $(INSTALL) pydartdiags==0.7.1 \
		"dapper==1.9.0; python_version >= '3.12'"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[dev,analyses]"
	touch $@ $(VENV)/.core
