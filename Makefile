# make run        the main experiment under mpirun, then its figures
# make test       the tests, serial and on several ranks
# make test-slow  the drivers, the job scripts, the comparison with the releases, and other long tests
# make lint       ruff, mypy and import-linter
# make docs       the manual as a site, in build/site; a warning fails it

PYTHON ?= python3
VENV ?= .venv
PRESET ?= vorticity-ewpf
RANKS ?= 2
OUT ?= runs/$(PRESET)-$(shell date +%Y%m%d-%H%M%S)
OUT := $(OUT)

# Without a system MPI, take the one from the mpich wheel.
MPI_EXTRA := $(if $(shell command -v mpirun),,mpich,)
ACTIVATE := . "$(abspath $(VENV))/bin/activate"

# Open MPI refuses more ranks than cores unless told; other MPIs ignore these.
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

.PHONY: run test test-serial test-mpi test-slow lint docs install

run: install
	$(ACTIVATE) && mpirun -n $(RANKS) hpcpf run $(PRESET) -o "$(OUT)" $(ARGS)
	$(ACTIVATE) && hpcpf plot "$(OUT)"

test: test-serial test-mpi

test-serial: install
	$(ACTIVATE) && pytest -n 2 -m "not mpi and not slow" $(ARGS)

test-slow: install
	$(ACTIVATE) && pytest -n 2 --dist loadfile --no-loadscope-reorder -m slow $(ARGS)

test-mpi: install
	$(ACTIVATE) && MPIEXEC_TIMEOUT=900 mpirun -n 5 \
		pytest --with-mpi -m mpi --timeout-method=thread -p no:cacheprovider $(ARGS)

lint: install
	$(ACTIVATE) && ruff check . && ruff format --check . && mypy && lint-imports --no-cache

docs: $(VENV)/.installed-docs
	rm -rf build/site build/doctrees
	$(ACTIVATE) && sphinx-build -q -W --keep-going -d build/doctrees docs build/site
	@echo "Open build/site/index.html"

install: $(VENV)/.installed

$(VENV)/.installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv "$(VENV)"
	$(ACTIVATE) && python -m pip install --quiet --editable ".[$(MPI_EXTRA)test,lint]"
	touch "$@"

$(VENV)/.installed-docs: $(VENV)/.installed
	$(ACTIVATE) && python -m pip install --quiet --editable ".[docs]"
	touch "$@"
