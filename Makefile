# Each target creates an environment, and installs what it needs.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# CUDA 13 needs driver 580 and a card of compute capability 7.5; older ones take CUDA 12.
CUDA := $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null \
	| awk -F', ' '$$1 + 0 > 0 { n++; if ($$1 + 0 < 580 || $$2 + 0 < 7.5) old = 1 } \
		END { if (n) print old ? "cuda12" : "cuda13" }')
COMPILER := $(shell { command -v cc || command -v gcc || command -v clang; } >/dev/null || echo compiler)

# PyPI's Linux build of PyTorch is for CUDA 13, and cannot be installed beside CuPy for CUDA 12,
# which the emulator uses too. There the targets that need PyTorch get an environment of their own.
# With a CPU build of PyTorch, TOOLS=.venv keeps all in one.
TOOLS := $(if $(filter cuda13,$(CUDA)),.venv,.venv-torch)
CUPY := $(or $(CUDA),no-gpu)

COMMA := ,
EXTRAS_demo := $(or $(CUDA),$(COMPILER))
EXTRAS_test := test,$(CUPY)
EXTRAS_report := $(EXTRAS_test)$(if $(filter cuda13,$(CUDA)),$(COMMA)torch)
EXTRAS_ci := $(if $(filter .venv,$(TOOLS)),$(EXTRAS_test),test),ci
TESTS := .venv/test.$(CUDA).installed
CHECKS := $(TOOLS)/ci.$(CUDA).installed
BENCH := pytest --benchmark-columns=min,median,rounds

.PHONY: demo test sweep thorough lint bench install-check gpu-report gpu-wheels

demo: .venv/demo.$(CUDA).installed
	$(BIN)/gpunewton demo

test: $(TESTS)
	$(PYTEST) -m "not sweep and not thorough"

sweep: $(TESTS)
	$(PYTEST) -m "sweep and not thorough"

thorough: $(TESTS)
	$(PYTEST) -m thorough

lint: $(CHECKS)
	$(TOOLS)/bin/ruff check .
	$(TOOLS)/bin/ruff format --check .
	$(TOOLS)/bin/mypy
	$(TOOLS)/bin/lint-imports --no-cache

bench: $(TESTS) $(CHECKS)
	$(BIN)/$(BENCH) benchmarks/test_kernels.py
	$(TOOLS)/bin/$(BENCH) benchmarks/test_versus_torch.py

gpu-report: .venv/report.$(CUDA).installed
	$(BIN)/python -m benchmarks.gpu_report gpu-report $(if $(MNIST),--mnist "$(MNIST)") \
		$(if $(CIFAR),--cifar "$(CIFAR)")

# What a machine with CuPy, PyTorch and the usual scientific packages lacks for the report.
WHEELS_FOR ?= 3.12
gpu-wheels:
	$(PYTHON) -m pip download --quiet --no-deps --only-binary=:all: --dest gpu-wheels \
		--python-version $(WHEELS_FOR) --platform manylinux_2_28_x86_64 \
		"nvmath-python>=1.1" "cuda-pathfinder>=1.8.4,<2" platformdirs webencodings

install-check: $(CHECKS)
	$(TOOLS)/bin/python .ci/check_resolution.py
	bash .ci/check-install $(TOOLS)

.venv/bin/python .venv-torch/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

define install
$(@D)/bin/python -m pip install --quiet --editable ".$(if $(EXTRAS_$*),[$(EXTRAS_$*)])"
touch $@
endef

.venv/%.$(CUDA).installed: pyproject.toml | .venv/bin/python
	$(install)

.venv-torch/%.$(CUDA).installed: pyproject.toml | .venv-torch/bin/python
	$(install)
