PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The compilers for accelerators get environments of their own. The budgets hold for this version.
COMPILER_JAX := 0.10.2

.PHONY: demo test lint docs browser accelerators tpu

demo: $(VENV)/.installed
	$(BIN)/jaxdag demo

test: lint browser
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The report is tested in Chromium. Root can install it; for others those tests skip without it.
browser:
	@command -v "$${CHROMIUM:-chromium}" >/dev/null || [ "$$(id -u)" != 0 ] || ! command -v apt-get >/dev/null \
		|| (apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium fonts-dejavu-core)

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build

accelerators: $(VENV)-a100/.installed
	JAX_PLATFORMS=cpu $(VENV)-a100/bin/python -m benchmarks.accelerators a100

# libtpu looks for a cloud metadata server unless told not to, so it also runs with no network.
tpu: $(VENV)-tpu/.installed
	TPU_SKIP_MDS_QUERY=1 TPU_ACCELERATOR_TYPE=v5litepod-4 TPU_WORKER_HOSTNAMES=localhost \
	TPU_LOG_DIR=disabled JAX_PLATFORMS=cpu \
	unshare --map-root-user --net $(VENV)-tpu/bin/python -m benchmarks.accelerators tpu

$(VENV)-a100/.installed: pyproject.toml Makefile
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . jax==$(COMPILER_JAX) \
		jaxlib==$(COMPILER_JAX) jax-cuda12-plugin==$(COMPILER_JAX) \
		nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
	touch $@

$(VENV)-tpu/.installed: pyproject.toml Makefile
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . 'jax[tpu]==$(COMPILER_JAX)'
	touch $@

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
