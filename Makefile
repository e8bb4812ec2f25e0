# Each target sets up what it needs in .venv, a Java runtime included if none is found.
PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin
RUN = export PATH="$(BIN):$$PATH" PYSPARK_PYTHON="$(BIN)/python" && \
	home=$$("$(BIN)/python" -m capclust._engine.java) && \
	{ [ -z "$$home" ] || export JAVA_HOME="$$home"; } &&

.PHONY: demo test lint test-spark35 bench bench-all wheel

demo: $(VENV)/.demo
	$(RUN) python jobs/demo_input.py out/places.parquet && \
	SPARK_LOCAL_IP=127.0.0.1 spark-submit --conf spark.log.level=WARN jobs/cluster.py \
		out/places.parquet --config conf/demo.toml --output out/demo --overwrite
	@echo "The labels are in out/demo/labels. Open out/demo/report.html in a browser."

test: lint
	$(RUN) pytest -q -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(RUN) ruff check . && ruff format --check . && mypy && lint-imports

# The Spark tests again on the oldest PySpark that we support.
test-spark35:
	$(MAKE) VENV=$(VENV)/spark35 PINS='"pyspark==3.5.*" pytest hypothesis matplotlib' $(VENV)/spark35/.spark
	$(VENV)/spark35/bin/pytest -q -m spark tests/test_spark_ml.py tests/test_cli.py tests/test_exact_labels.py

bench: $(VENV)/.bench
	$(RUN) python -m benchmarks.peers && python -m benchmarks.plot

# DATA is a folder of public instances; docs/benchmarks.md says what it holds.
bench-all: bench
	$(RUN) for name in coreset_accuracy sketch hard_limits scaling; do python -m benchmarks.$$name || exit; done
	$(RUN) for name in exact_labels records; do python -m benchmarks.$$name --data "$(DATA)" || exit; done

wheel: $(BIN)/python
	"$(BIN)/python" -m pip wheel --no-deps --wheel-dir dist .

$(BIN)/python:
	$(PYTHON) -m venv "$(VENV)"

$(VENV)/.%: pyproject.toml | $(BIN)/python
	"$(BIN)/python" -m pip install -q -e ".[$*]" $(PINS)
	"$(BIN)/python" -m capclust._engine.java >/dev/null 2>&1 || "$(BIN)/python" -m pip install -q -e ".[java]"
	touch $@
