PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Idle BLAS threads would otherwise spin, and take the cores from the other workers.
PYTEST := OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
# The peers pin old versions of NumPy and SciPy, so they get an environment of their own.
PEERS := build/peers
R_BUILD := $(abspath build)
R_LIBRARY := $(R_BUILD)/r-library
# install_nmhsic() puts its environment here, not in the developer's own R data folder.
R_ENV := R_LIBS=$(R_LIBRARY) R_USER_DATA_DIR=$(R_BUILD)/r-data NMHSIC_SHARED=$(abspath ../shared)
R_PACKAGES := broom dplyr haven jsonlite knitr lintr Matrix mgcv palmerpenguins remotes reticulate \
	rmarkdown survey testthat zoo
DEBIAN_PACKAGES := r-base-dev libtirpc-dev pandoc qpdf gcc-mingw-w64-x86-64-win32 \
	$(subst Matrix,matrix,$(R_PACKAGES:%=r-cran-%))
CURRENT_R := $(abspath build/current-r)
CONDA_PACKAGES := r-base=4.5 $(addprefix r-,broom dplyr haven jsonlite matrix reticulate \
	survey testthat zoo)
CUDA ?= 12
BENCHMARKS := beside calibrate causal cluster conditional embeddings maps overhead pairs paper \
	pcmci power recipes rows selection speed surveys tables wide
$(foreach name,causal conditional pairs pcmci speed,$(eval NEEDS_$(name) := $(PEERS)/.has-bench))
NEEDS_selection := $(VENV)/.has-rivals
NEEDS_maps := $(VENV)/.has-rivals
NEEDS_cluster := $(VENV)/.has-dask
NEEDS_embeddings := $(VENV)/.has-embeddings
NEEDS_overhead := r-package

.PHONY: demo test test-python test-slow test-r check-r test-r-current test-r-install test-adapters \
	lint docs bench gpu r-package r-tests-alone debian-packages

demo: $(VENV)/.has-core
	$(BIN)/python examples/demo.py

# R's tests use one core, so they run beside Python's, and are printed afterwards.
test: $(VENV)/.has-test
	@mkdir -p build
	@$(MAKE) test-r >build/test-r.log 2>&1 & \
		$(MAKE) test-python; of_python=$$?; wait $$!; of_r=$$?; \
		cat build/test-r.log; test $$of_python$$of_r = 00

test-python: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

test-r:
	@if Rscript -e 'for (name in commandArgs(TRUE)) loadNamespace(name)' $(R_PACKAGES) \
		>/dev/null 2>&1; then \
		$(MAKE) r-tests-alone; \
	else \
		echo "SKIPPED the R tests. To run them: apt-get install $(DEBIAN_PACKAGES)"; \
		test -z "$$NMHSIC_NO_SKIPS"; \
	fi

check-r: r-package
	$(R_ENV) Rscript r-wrapper/tools/check.R

# R 4.5 from conda-forge takes rpy2 3.6, whereas Debian's takes rpy2 3.5.
test-r-current: $(CURRENT_R)/env/bin/Rscript
	micromamba run --prefix $(CURRENT_R)/env $(MAKE) r-tests-alone R_BUILD=$(CURRENT_R) \
		PYTHON=$$($(PYTHON) -c 'import sys; print(sys.executable)')

$(CURRENT_R)/env/bin/Rscript:
	micromamba create --yes --quiet --prefix $(CURRENT_R)/env --channel conda-forge $(CONDA_PACKAGES)

r-tests-alone: r-package
	cd r-wrapper/tests && $(R_ENV) Rscript testthat.R

test-r-install:
	Rscript r-wrapper/tools/installs.R
	x86_64-w64-mingw32-gcc -Wall -Werror $$(R CMD config --cppflags) -c r-wrapper/src/python.c -o /dev/null

test-adapters: $(PEERS)/.has-adapters
	$(PEERS)/bin/python -m pytest tests/adapters

r-package: $(R_LIBRARY)/.has-nmhsic

# The folders are listed too, so that deleting a file counts as a change.
$(R_LIBRARY)/.has-nmhsic: pyproject.toml $(shell find nmhsic r-wrapper \
		\( -name __pycache__ -o -name tests -o -name '.*' \) -prune -o -print)
	mkdir -p $(R_LIBRARY)
	R CMD INSTALL --clean --library=$(R_LIBRARY) r-wrapper
	$(R_ENV) Rscript -e 'nmhsic::install_nmhsic(python = Sys.which("$(PYTHON)"))'
	touch $@

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --cache-dir build/import-cache

docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs

# One benchmark by its name, as in `make bench NAME=rows ARGS="--only clusters"`.
bench: $(or $(NEEDS_$(NAME)),$(VENV)/.has-test)
ifeq ($(filter $(NAME),$(BENCHMARKS)),)
	$(error Pass NAME=, with one of: $(BENCHMARKS))
else ifeq ($(NAME),overhead)
	$(R_ENV) Rscript benchmarks/overhead.R
else
	$(<D)/bin/python -m benchmarks.$(NAME) $(ARGS)
endif

gpu: $(VENV)/.has-test $(VENV)/.has-cuda$(CUDA)
	$(BIN)/python -m benchmarks.gpu
	$(BIN)/python -m pytest -k cupy

debian-packages:
	@echo $(DEBIAN_PACKAGES)

%/bin/python:
	$(PYTHON) -m venv $*

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . && touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]' && touch $@

$(PEERS)/.has-%: pyproject.toml | $(PEERS)/bin/python
	$(PEERS)/bin/python -m pip install --quiet --editable '.[$*]' && touch $@

.PRECIOUS: %/bin/python
