# Needs only Python 3.11 or later. Every target sets up the virtual environment first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RELEASE ?= 558c88c
STUDIES := full-grid prior default-prior default-baseline basis-size prediction-case1 prediction-case2 next-visit next-visit-never pbc pbc-smooth \
	recovery recovery-value recovery-slope recovery-entry recovery-rotation recovery-causes test-size test-power \
	penalty few-visits comparators test-robustness

.PHONY: help demo test lint test-long test-slurm test-install test-oldest test-dask compare compare-jm bench paper submit status

help:
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/\1|\2/p' Makefile | awk -F'|' '{printf "make %-14s%s\n", $$1, $$2}'

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@

demo: $(VENV)/.base ## Run a small study and print its table
	$(BIN)/copjm run configs/demo.yaml

test: $(VENV)/.dev ## Run the tests
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadfile

lint: $(VENV)/.dev ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-long: $(VENV)/.dev ## Run the Monte Carlo checks, reusing the fits of `make paper`
	$(BIN)/python -m pytest --quiet -m long

test-slurm: $(VENV)/.dev ## Test on a private one-node Slurm cluster (needs root, Slurm and munge)
	scripts/with_slurm.sh $(BIN)/python -m pytest --quiet -m slurm tests/slurm

test-install: $(VENV)/.dev ## Install the wheel, the sdist and the git checkout, and run each
	scripts/check_install.sh $(BIN)/python

test-oldest: $(VENV)/.dev ## Run the tests with the oldest dependencies that are allowed
	scripts/check_oldest.sh $(BIN)/python

test-dask: $(VENV)/.dev ## Run a study on a local Dask cluster
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --upgrade --target $(VENV)/dask distributed
	PYTHONPATH=$(abspath $(VENV)/dask) $(BIN)/python -m pytest --quiet -m dask tests/backends

compare: $(VENV)/.base ## Compare results and speed with the commit RELEASE. REPLICATES=20 is quicker
	$(BIN)/python scripts/compare_release.py $(RELEASE) $${COPJM_REPLICATES:+--replicates="$$COPJM_REPLICATES"}

compare-jm: $(VENV)/.base ## Compare estimates and predictions with R's JM. MODELS="aids-both" picks some
	$(BIN)/python scripts/compare_jm.py $(MODELS)

bench: $(VENV)/.base ## Time copjm beside its peers. PARTS="fits scaling" picks some
	$(BIN)/python scripts/bench.py $(PARTS)

paper: $(VENV)/.base ## Run every study in configs/, and rewrite results/paper/ and results/README.md
	for study in $(STUDIES); do $(BIN)/copjm run configs/$$study.yaml > /dev/null || exit 1; done
	$(BIN)/python scripts/collect_results.py $(STUDIES)

# Values reach the shell through the environment, so spaces, quotes and dollar signs stay as typed.
CLUSTER_VARIABLES := CONFIG OUT SHARDS REPLICATES METHODS PARTITION ACCOUNT TIME MEMORY CPUS SBATCH_FLAGS
$(foreach name,$(CLUSTER_VARIABLES),$(eval override export COPJM_$(name) := $$(value $(name))))
unexport $(CLUSTER_VARIABLES)
option = $(if $(value COPJM_$(1)),--$(2)="$$COPJM_$(1)")
required = $(if $(value COPJM_CONFIG),,$(error Name the config, as in: make $@ CONFIG=configs/full-grid.yaml))

submit: $(VENV)/.base ## Submit CONFIG to Slurm in SHARDS tasks. See docs/cluster.md
	$(required)@$(BIN)/copjm submit "$$COPJM_CONFIG" $(call option,SHARDS,shards) $(call option,OUT,out) $(call option,METHODS,methods) \
		$(call option,REPLICATES,replicates) $(call option,PARTITION,partition) $(call option,ACCOUNT,account) \
		$(call option,TIME,time) $(call option,MEMORY,memory) $(call option,CPUS,cpus) \
		$(call option,SBATCH_FLAGS,sbatch) $(if $(DRY_RUN),--dry-run)

status: $(VENV)/.base ## Show the progress of CONFIG, or of the folder OUT, and its jobs in the queue
ifeq ($(value COPJM_CONFIG),)
	$(if $(value COPJM_OUT),,$(required))@$(BIN)/copjm status "$$COPJM_OUT" --queue
else
	@$(BIN)/copjm status "$$COPJM_CONFIG" $(call option,OUT,out) --queue
endif
