PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NODE_BIN := node_modules/.bin
GENERATED ?= service
# Some containers set it, and then each process that the tests start compiles its modules again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test floors lint lint-pages proto signatures bench

demo: $(VENV)/installed
	$(BIN)/reopt demo --out demo-out

# The kernels are compiled once, for all workers. A third worker uses the cores while a test waits for a peer.
test: $(VENV)/installed
	$(BIN)/python -m reopt_service.serve.warm_up
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses=3 --dist=loadfile --no-loadscope-reorder

# The oldest versions that pyproject.toml allows, through a server and its metrics.
floors: $(VENV)/installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/floors
	$(BIN)/uv pip install --quiet --python $(VENV)/floors --resolution lowest-direct --editable '.[node]' 'pytest>=8' 'hypothesis>=6.100'
	NUMBA_CACHE_DIR=$(VENV)/floor-kernels $(VENV)/floors/bin/pytest --quiet tests/service/test_rpc.py -k 'adapted_stored or health'

lint: $(VENV)/installed lint-pages
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The scripts' types for the service's messages are made from the messages themselves.
lint-pages: $(VENV)/installed node_modules/installed
	$(BIN)/python -m reopt_service.web.schema > node_modules/.cache/contract.json
	$(NODE_BIN)/json2ts --no-additionalProperties node_modules/.cache/contract.json node_modules/.cache/contract.d.ts
	$(NODE_BIN)/tsc
	$(NODE_BIN)/biome check --error-on-warnings

# The mapping puts the generated modules in reopt_service.rpc, where they then find each other.
proto: $(VENV)/installed
	$(BIN)/python -m grpc_tools.protoc -Ireopt_service/rpc=proto/reopt/v1 \
		--python_out=$(GENERATED) --pyi_out=$(GENERATED) --grpc_python_out=$(GENERATED) proto/reopt/v1/reopt.proto

# The second run finds every kernel compiled, and so asks for none that is only called by another.
signatures: $(VENV)/installed
	$(BIN)/python -m reopt_service.serve.warm_up
	$(BIN)/python -m reopt_service.serve.warm_up --signatures > $(VENV)/signatures.txt
	grep '^reopt\.' $(VENV)/signatures.txt > reopt/signatures.txt
	grep '^reopt_registration\.' $(VENV)/signatures.txt > registration/reopt_registration/signatures.txt

bench: $(VENV)/installed $(VENV)/pyradplan/installed
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.page
	$(BIN)/python -m benchmarks.lp
	$(BIN)/python -m benchmarks.rates
	$(BIN)/python -m benchmarks.pyradplan $(VENV)/pyradplan/bin/python

$(VENV)/pyradplan/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet pyRadPlan==0.5.0 'pydantic<2.13'
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

node_modules/installed: package.json
	npm install --silent --no-audit --no-fund
	mkdir -p node_modules/.cache
	touch $@
