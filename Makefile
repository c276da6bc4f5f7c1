# `make setup` does every download. After it, everything here works offline, but for `fuzz`, `packaging` and
# the first run of a target that fetches tools of its own.

PYTHON ?= python3
JOBS ?= 5
BIN := .venv/bin
INSTALLED := .venv/.installed
COMPILED := .venv/.compiled
FUZZER := .venv/.fuzzer
JAVA_EXAMPLE := examples/java/target/dependency
APICURIO := .tools/apicurio
RECIPES := .tools/recipes
OLD_KAFKA := 3.9.2
COPY_JARS := mvn --batch-mode --quiet dependency:copy-dependencies

.PHONY: setup demo releases test test-long test-slow test-apicurio setup-recipes test-recipes test-old-kafka setup-cluster cluster-test image-pins lint faults bench fuzz packaging
.DEFAULT_GOAL := setup

# With no Java there may be no broker to fetch. The demo manages without one, and the tests say what is missing.
setup: $(COMPILED) $(JAVA_EXAMPLE)
	@$(BIN)/miax-bridge dev-kafka --download-only || \
		echo "No Kafka yet: 'make demo' works without it, but 'make test' needs Java 17+ and Maven, or Docker." >&2

demo: setup
	$(BIN)/miax-bridge demo $(ARGS)

# The earlier releases, from git history, for tests/releases. Without the history this only says so, except in CI.
releases: $(INSTALLED)
	@$(BIN)/python -m tests.releases.installed

# Most tests wait for Kafka, so there are more processes than cores. Each starts many more, which need the bytecode.
test: setup releases
	@$(BIN)/python -m compileall -q bridge
	$(BIN)/pytest --numprocesses $(JOBS) --dist loadfile $(ARGS)

# The tests that CI runs besides.
test-long: setup releases
	$(BIN)/pytest --numprocesses $(JOBS) -m 'long and not slow' $(ARGS)

# The slow tests that no other target runs.
test-slow: setup
	$(BIN)/pytest -m slow --ignore tests/faults --ignore tests/packaging --ignore tests/registry --ignore tests/recipes \
		--ignore tests/cluster $(ARGS)

test-apicurio: setup $(APICURIO)
	$(BIN)/pytest -m slow tests/registry $(ARGS)

# The tools of docs/other-languages.md, and the older Kafka: about 1 GB.
setup-recipes: setup $(RECIPES)/.fetched

test-recipes: setup-recipes
	$(BIN)/pytest -m slow tests/recipes $(ARGS)

test-old-kafka: setup-recipes
	MIAX_BRIDGE_TEST_KAFKA_VERSION=$(OLD_KAFKA) $(BIN)/pytest tests/service tests/registry $(ARGS)

# As root, on Debian. It takes about 3 GB under .tools.
setup-cluster: setup releases
	.ci/install-tools
	.ci/install-cluster-tools

# The images are built with the network. The cluster then runs in namespaces of its own, with none.
cluster-test: setup-cluster
	$(BIN)/python -m tests.cluster.images
	$(BIN)/python -m tests.cluster.sandbox $(BIN)/pytest -m slow --exitfirst tests/cluster $(ARGS)

# Moves the image's Python packages to their newest versions. It needs uv.
PIN := uv pip compile --quiet --upgrade --generate-hashes --no-header --no-annotate --python-version 3.11 --python-platform linux
image-pins:
	$(PIN) pyproject.toml --extra arrow --extra msk --output-file image/requirements.txt
	printf 'setuptools\nCython\n' | $(PIN) - --output-file image/build-requirements.txt

# Every fault test, with those that `make test` runs too.
faults: setup
	$(BIN)/pytest -m 'slow or not slow' tests/faults $(ARGS)

bench: setup
	$(BIN)/python -m benchmarks $(ARGS)

fuzz: $(FUZZER) $(COMPILED)
	$(BIN)/python -m tests.fuzz $(ARGS)

packaging: setup
	$(BIN)/pytest -m slow tests/packaging $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed: make PYTHON=python3.11" >&2; exit 1; }
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv"
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(COMPILED)

# Not in `make setup`: atheris has wheels for few platforms, and building it takes Clang.
$(FUZZER): | $(INSTALLED)
	$(BIN)/pip install --quiet --disable-pip-version-check 'atheris>=3'
	@touch $@

# An install has just built it, unless a source is newer. The old module goes first: the build is optional, so a
# failed one would leave it in use.
$(COMPILED): setup.py $(wildcard bridge/native/*.pyx bridge/native/*.pxi) | $(INSTALLED)
	@if [ ! -e $@ ] || [ -n "$$(find $^ -newer $@)" ]; then \
		echo "Rebuilding the compiled module" && \
		rm -rf bridge/native/_compiled.c bridge/native/_compiled.*.so build/lib.* build/temp.* && \
		$(BIN)/python setup.py --quiet build_ext --inplace; \
	fi
	@touch $@

# Only its test needs these, so a failure stops nothing else.
$(JAVA_EXAMPLE): examples/java/pom.xml
	@rm -rf $@
	@! command -v mvn >/dev/null || mvn --batch-mode --quiet --file $< dependency:copy-dependencies || rm -rf $@

$(RECIPES)/.fetched: tests/recipes/pom.xml examples/streams/pom.xml | $(INSTALLED)
	rm -rf $(RECIPES)
	$(BIN)/pip install --quiet --disable-pip-version-check 'chdb>=4.6'
	$(BIN)/python -c 'from bridge.devkafka.jars import java_command; java_command("$(OLD_KAFKA)")'
	$(COPY_JARS) --file examples/streams -DoutputDirectory="$(CURDIR)/$(RECIPES)/streams-4"
	$(COPY_JARS) --file examples/streams -DoutputDirectory="$(CURDIR)/$(RECIPES)/streams-3" -Dkafka.version=$(OLD_KAFKA)
	$(COPY_JARS) --file tests/recipes -DoutputDirectory="$(CURDIR)/$(RECIPES)/connect" -Pconnect
	$(COPY_JARS) --file tests/recipes -DoutputDirectory="$(CURDIR)/$(RECIPES)/flink" -Pflink
	@touch $@

$(APICURIO):
	mvn --batch-mode --quiet dependency:copy -DoutputDirectory=$@ \
		-Dartifact=io.apicurio:apicurio-registry-app:2.3.1.Final:tar.gz:all
	tar -xzf $@/*.tar.gz -C $@ && rm $@/*.tar.gz
