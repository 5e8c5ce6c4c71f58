PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-connect test-oldest lint benchmarks java

demo: java .venv/demo.installed
	PYTHONWARNINGS=ignore::FutureWarning $(BIN)/python examples/diamonds.py

test: java .venv/dev.installed
	$(BIN)/pytest

test-connect: java .venv/dev.installed
	SPARK_TOPK_TEST_CONNECT=1 $(BIN)/pytest -m core

# Needs Python 3.10 or 3.11, for which pandas 1.5.3 has wheels.
test-oldest: java .venv-oldest/installed
	.venv-oldest/bin/pytest -m core

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: java .venv/dev.installed
	$(BIN)/python -m benchmarks.calls
	$(BIN)/python -m benchmarks.wall_clock
	$(BIN)/python -m benchmarks.overheads
	$(BIN)/python -m benchmarks.scale

java:
	@"$${JAVA_HOME:+$$JAVA_HOME/bin/}java" -version >/dev/null 2>&1 || { echo "Spark needs Java 17: sudo apt-get install openjdk-17-jre-headless (macOS: brew install --cask temurin@17)" >&2; exit 1; }

.venv/%.installed: requirements-%.txt pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r $<
	touch $@

.venv-oldest/installed: requirements-oldest.txt pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet -r $<
	touch $@
