PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
GENERATED ?= service

.PHONY: demo test lint proto bench

demo: $(VENV)/installed
	$(BIN)/reopt demo --out demo-out

test: $(VENV)/installed
	$(BIN)/pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The mapping puts the generated modules in reopt_service.rpc, where they then find each other.
proto: $(VENV)/installed
	$(BIN)/python -m grpc_tools.protoc -Ireopt_service/rpc=proto/reopt/v1 \
		--python_out=$(GENERATED) --pyi_out=$(GENERATED) --grpc_python_out=$(GENERATED) proto/reopt/v1/reopt.proto

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks.speed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
