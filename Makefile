# Each target installs what it needs into .venv. For another Python: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Each worker has one core, and idle BLAS threads would spin on the other.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile
EXPERIMENTS = paper studies/separate studies/joint studies/questions studies/measurements studies/smooths studies/laplace bench sweep

.PHONY: cuda demo docs examples test test-slow lint $(EXPERIMENTS) studies joint_studies question_studies

demo: $(VENV)/installed
	$(BIN)/jaxqr demo

test: $(VENV)/installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Sphinx warns of a broken link, and a warning fails the build. A whole rebuild sees the links into a changed page too.
docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going --fresh-env --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html in a browser."

examples: $(VENV)/installed-dev
	$(BIN)/python -m experiments.examples $(ARGS)
	$(BIN)/python -m experiments.whose_quantile

# ARGS=--update-docs also rewrites the tables of the docs page; ARGS=--help lists the parts.
$(EXPERIMENTS): $(VENV)/installed-dev
	$(BIN)/python -m experiments.$(subst /,.,$@) $(ARGS)

# Compiles every program for an H100, with no card. JAX's CUDA plugin has an environment of its own, so that the tests
# do not load it.
cuda:
	$(MAKE) VENV=$(VENV)-cuda $(VENV)-cuda/installed-cuda
	JAX_PLATFORMS=cpu JAXQR_NO_CACHE=1 $(VENV)-cuda/bin/python -m experiments.cuda $(ARGS)

# Their released names.
studies: studies/separate
joint_studies: studies/joint
question_studies: studies/questions

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxqr needs Python 3.11 or later. Set PYTHON=.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/installed

$(VENV)/installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[docs]'
	@touch $@ $(VENV)/installed

# NVIDIA's compiler, without the gigabytes of libraries that only a card would call.
$(VENV)/installed-cuda: $(VENV)/installed
	$(BIN)/pip install --quiet --disable-pip-version-check tabulate nvidia-cuda-nvcc \
		jax-cuda13-plugin==$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)')
	@touch $@
