# Every target does its own set-up, in .venv. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11 python3.14 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
CONDA ?= micromamba
PYTEST_ARGS ?= -n auto --maxprocesses 4

.PHONY: demo test test-slow kernels install develop lint package lowest gridengine test-hosts test-s3

demo: install
	$(BIN)/ecap demo

test: kernels
	$(BIN)/python -m pytest -m "not slow" $(PYTEST_ARGS)

# Larger studies, real queues, a browser and killed processes.
test-slow: kernels
	$(BIN)/python -m pytest -m slow $(PYTEST_ARGS)

# A first fit compiles the kernels, so that the processes of the tests do not each compile them.
kernels: develop
	@$(BIN)/python -W ignore -c 'import ecap_dask as e; X, y, _ = e.simulate(2, 0); \
		e.ECAPRegressor(random_state=0).fit(X, y); e.ECAPClassifier(random_state=0, max_size=2).fit(X, y > 0)'

install: .venv/installed

develop: .venv/installed-dev

lint: develop
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Install a wheel, and then the last commit through git, and run the demo from each.
package: develop
	bash .ci/check-package wheel
	bash .ci/check-package git

# Run the tests on the oldest dependencies that pyproject.toml allows.
lowest: develop
	bash .ci/check-lowest $(PYTEST_ARGS)

# Submit a job array and an elastic cluster to Debian's Grid Engine, in a private network. Needs root.
gridengine: develop build/gridengine
	TEST_GRID_ENGINE=1 $(BIN)/python -m pytest tests/clusters/test_grid_engine.py

build/gridengine:
	apt-get -qq update
	DEBIAN_FRONTEND=noninteractive apt-get -qq install -y --no-install-recommends \
		iproute2 libdb5.3 libhwloc15 libjemalloc2 libmunge2 libtirpc3
	bash deploy/private-sge.sh --unpack

# Cut a host off from a TLS cluster that spans three private network namespaces. Needs root and iproute2.
test-hosts: kernels
	PATH="$$PATH:/usr/sbin:/sbin" TEST_HOSTS=1 $(BIN)/python -m pytest -rs tests/clusters/test_hosts.py

# Fit from a real S3 server, MinIO, on loopback. Needs micromamba, or CONDA=conda.
test-s3: develop build/minio/bin/minio
	$(INSTALL) s3fs
	PATH="$(CURDIR)/build/minio/bin:$$PATH" $(BIN)/python -m pytest tests/data/test_s3.py

build/minio/bin/minio:
	$(CONDA) create --quiet --yes --prefix "$(CURDIR)/build/minio" --override-channels -c conda-forge minio-server

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "ecap-dask needs Python 3.11 or later. Name one with PYTHON=..."; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing ecap-dask and its dependencies in .venv"
	@$(INSTALL) --editable .
	@$(BIN)/python -m compileall -q ecap_dask
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing ecap-dask and its development tools in .venv"
	@$(INSTALL) --editable '.[dev]'
	@$(BIN)/python -m compileall -q ecap_dask
	@touch $@ .venv/installed
