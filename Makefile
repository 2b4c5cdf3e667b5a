PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-slow test-oldest test-newest lint docs bench bench-long stress studies

demo: .venv/run
	$(BIN)/hglmm demo

test: .venv/dev
	$(BIN)/pytest -q --numprocesses 2 -m "not slow"

test-slow: .venv/dev
	$(BIN)/pytest -q --numprocesses 2 -m slow

# A slice that reaches every dependency, for the two ends of the admitted versions. SLICE=tests runs them all.
SLICE ?= tests/test_platforms.py tests/test_ecosystem.py tests/runtime/test_private_hooks.py tests/linalg \
	tests/io/tables tests/io/maps/test_attributes.py tests/io/test_released_files.py tests/plot/test_svg.py \
	tests/design/test_formulaic_hooks.py tests/design/test_misreadings.py tests/results/test_draws.py \
	tests/io/test_shapes.py tests/plot/test_panels.py tests/plot/test_lines.py tests/cli/test_analyses.py
# Other versions use their own dependencies in ways that are deprecated, or soon will be.
SLICE_OPTIONS := -q --numprocesses 2 -m "not slow" -W ignore::DeprecationWarning -W ignore::PendingDeprecationWarning
NEWEST_PYTHON ?= $(shell .ci/newest-python)

test-oldest:
	$(PYTHON) -m venv .venv/oldest
	sed -n 's/.*"\([a-z][a-z0-9-]*\)>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml | grep -v hatchling > .venv/oldest/floors.txt
	.venv/oldest/bin/python -m pip install --quiet --no-compile --constraint .venv/oldest/floors.txt --editable ".[test]"
	NUMBA_CACHE_DIR=.venv/oldest/numba .venv/oldest/bin/pytest $(SLICE_OPTIONS) $(SLICE)

test-newest:
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/python -m pip install --quiet --no-compile --upgrade --editable ".[test]"
	NUMBA_CACHE_DIR=.venv/newest/numba .venv/newest/bin/pytest $(SLICE_OPTIONS) $(SLICE)

docs: .venv/dev
	$(BIN)/mkdocs build --strict --quiet

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/bench
	$(BIN)/python benchmarks/defaults.py
	$(BIN)/python benchmarks/workloads.py
	$(BIN)/python benchmarks/small.py
	$(BIN)/python benchmarks/trials.py
	$(BIN)/python benchmarks/communities.py small defaults
	$(BIN)/python benchmarks/smooths.py
	$(BIN)/python benchmarks/responses.py
	$(BIN)/python benchmarks/chart.py

# Large data, slow peers, and the error of Vecchia's approximation.
bench-long: .venv/bench
	$(BIN)/python benchmarks/dense.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/workloads.py observers slopes roughness growth ratings
	$(BIN)/python benchmarks/communities.py large
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/cloning.py

stress: .venv/bench
	$(BIN)/python benchmarks/stress.py --first-seed 740000 --fits 2130
	$(BIN)/python benchmarks/stress.py --laplace --first-seed 500000 --fits 280 --starts 8

# The simulations run in full by hand; here they get REPLICATES data sets.
REPLICATES ?= 20
studies: .venv/run
	for study in field texas glm_review baltimore; do $(BIN)/python studies/$$study.py || exit; done
	$(BIN)/python studies/intervals.py --replicates $(REPLICATES)
	$(BIN)/python studies/cloning.py --replicates $(REPLICATES)
	$(BIN)/python studies/default_coverage.py --replicates $(REPLICATES)
	$(BIN)/python studies/totals.py --replicates $(REPLICATES)
	$(BIN)/python studies/rejections.py --replicates $(REPLICATES)
	$(BIN)/python studies/responses.py --replicates $(REPLICATES)
	$(BIN)/python studies/smooths.py --replicates $(REPLICATES)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	@touch $@

.venv/dev .venv/bench: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[$(@F)]"
	@touch $@
