PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
JAVA := $(if $(JAVA_HOME),$(JAVA_HOME)/bin/java,java)

export MLFLOW_DISABLE_TELEMETRY := true

.PHONY: demo test test-all test-base test-connect test-delta test-oldest lint docs java clean

demo: java $(VENV)/installed
	$(BIN)/python examples/demo.py demo

# One process has the Spark session, and a second takes the other tests.
test: java $(VENV)/installed
	$(BIN)/pytest -m "not deployment and not slow" --numprocesses 2 --dist loadgroup

# Also the slow tests, separate executors, killed workers, installs outside the checkout, and all tests on the oldest runtime.
test-all: test test-base test-delta
	$(BIN)/pytest -m "deployment or slow"
	PYTHON=$(PYTHON) bash .ci/oldest-runtime -m "not deployment"

# Every command through Spark Connect, with the limits of serverless.
test-connect: java $(VENV)/installed
	$(BIN)/pytest tests/deployment/test_clusters.py -k serverless

# Real Delta tables, on Sail, which needs an older client than the one installed.
test-delta: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --upgrade \
		--target $(VENV)/sail-client "pyspark-client==4.1.*"
	PYTHONPATH=$(VENV)/sail-client $(BIN)/pytest tests/deployment/test_delta.py

# The wheel among the library versions of Databricks Runtime 15.4 LTS. PYTHON must be 3.11.
test-oldest: java
	PYTHON=$(PYTHON) bash .ci/oldest-runtime

# The package as `pip install .` gives it: without Spark, and with the newest pandas.
test-base:
	PYTHON=$(PYTHON) bash .ci/base-install

docs: $(VENV)/installed
	$(BIN)/python docs/build_api.py

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Checked first, so that nobody waits for the install to learn of it.
java:
	@major=$$("$(JAVA)" -version 2>&1 | sed -nE 's/.*version "(1\.)?([0-9]+).*/\2/p'); \
	if [ "$${major:-0}" -lt 17 ]; then \
		echo "Spark needs Java 17 or later; found: $${major:-none} ($(JAVA)). To install it:"; \
		echo "  Debian, Ubuntu: sudo apt-get install openjdk-17-jre-headless"; \
		echo "  macOS:          brew install --cask temurin@17"; \
		exit 1; \
	fi >&2

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[local,dev]"
	touch $@

clean:
	rm -rf $(VENV) .venv-base .venv-oldest demo dist
