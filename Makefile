# Each target creates .venv and installs what it needs.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# CUDA 13 needs driver 580 and a card of compute capability 7.5; older ones take CUDA 12.
CUDA := $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null \
	| awk -F', ' '$$1 + 0 > 0 { n++; if ($$1 + 0 < 580 || $$2 + 0 < 7.5) old = 1 } \
		END { if (n) print old ? "cuda12" : "cuda13" }')
COMPILER := $(shell { command -v cc || command -v gcc || command -v clang; } >/dev/null || echo compiler)

EXTRAS_demo := $(or $(CUDA),$(COMPILER))
EXTRAS_test := test,$(or $(CUDA),no-gpu)
EXTRAS_ci := $(EXTRAS_test),ci

.PHONY: demo test sweep lint bench install-check

demo: .venv/demo.$(CUDA).installed
	$(BIN)/gpunewton demo

test: .venv/test.$(CUDA).installed
	$(PYTEST) -m "not sweep"

sweep: .venv/test.$(CUDA).installed
	$(PYTEST) -m sweep

lint: .venv/ci.$(CUDA).installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/ci.$(CUDA).installed
	$(BIN)/pytest benchmarks --benchmark-columns=min,median,rounds

install-check: .venv/ci.$(CUDA).installed
	bash .ci/check-install

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.$(CUDA).installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(EXTRAS_$*),[$(EXTRAS_$*)])"
	touch $@
