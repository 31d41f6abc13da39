PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv --no-python-downloads
RESOLVE := $(UV) pip compile pyproject.toml --only-binary :all: --no-header --no-annotate
EXTRAS := amg flower hdf5 pandas plot
PLATFORMS := x86_64-manylinux_2_28 aarch64-manylinux_2_28 x86_64-apple-darwin aarch64-apple-darwin

.PHONY: demo test test-lowest wheels lint bench compare-releases clean

demo: .venv/installed
	$(BIN)/codedinv demo

# Three at a time even on two cores, since the tests on real processes mostly wait.
test: .venv/installed-test
	$(BIN)/pytest -n 3 --dist loadfile -q

# The same tests, with every dependency and extra at the lowest version that pyproject.toml allows.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/pytest -n 2 --dist loadfile -q $(TESTS)

# Fails unless the base install and the image have wheels for all that they need.
wheels: .venv/installed-resolve
	set -e; for python in 3.11 3.13; do \
	    for platform in $(PLATFORMS); do \
	        echo "Python $$python on $$platform"; \
	        $(RESOLVE) --python-version $$python --python-platform $$platform --extra flower >/dev/null; \
	    done; \
	done
	$(RESOLVE) --python-version 3.13 --python-platform x86_64-manylinux_2_28 --extra amg >/dev/null

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.pseudoinverse
	$(BIN)/python -m benchmarks.dense
	$(BIN)/python -m benchmarks.precision
	$(BIN)/python -m benchmarks.sparse
	$(BIN)/python -m benchmarks.least_squares
	$(BIN)/python -m benchmarks.null_spaces
	$(BIN)/python -m benchmarks.quantities
	$(BIN)/python -m benchmarks.memory

# Lists the seeded inputs that a released commit answered rightly, and the checkout does not.
compare-releases: .venv/installed
	$(BIN)/python -m benchmarks.releases $(if $(SEEDS),--seeds $(SEEDS))

clean:
	rm -rf .venv .venv-lowest

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml .venv/installed
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

.venv-lowest/installed: pyproject.toml .venv/installed-resolve
	$(PYTHON) -m venv --clear .venv-lowest
	$(RESOLVE) --python .venv-lowest --resolution lowest-direct $(EXTRAS:%=--extra %) >.venv-lowest/pins.txt
	$(UV) pip install --quiet --python .venv-lowest --constraints .venv-lowest/pins.txt --editable ".[test]"
	touch $@
