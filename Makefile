PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The release that the tests run against.
TORCH ?= torch==2.13.0
BUILD_INPUTS := pyproject.toml setup.py $(wildcard mosaic_compile/kernels/csrc/*)
# Compiling every module of every dependency takes minutes, so each is compiled and cached on first use.
PIP_FLAGS := --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n 2

.PHONY: demo test test-slow test-long lint

demo: $(VENV)/.hf
	$(BIN)/mosaic-compile generate openai-community/gpt2 --prompt "The safest place for a secret is"

test: $(VENV)/.test
	$(PYTEST) --dist loadfile

test-slow: $(VENV)/.test
	$(BIN)/pytest -m slow

test-long: $(VENV)/.test
	HYPOTHESIS_PROFILE=long $(PYTEST) tests/kernels tests/protocol tests/remote tests/gpu

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install $(PIP_FLAGS) "$(TORCH)"
	touch $@

$(VENV)/.hf $(VENV)/.test: $(VENV)/.%: $(VENV)/.torch $(BUILD_INPUTS)
	$(BIN)/pip install $(PIP_FLAGS) --editable ".[$*]"
	touch $@
