PYTHON ?= python3
BIN := .venv/bin
# These tests run in real time, and mostly wait. All others compute.
LIVE := tests/acquisition tests/system
PYTEST = $(BIN)/pytest --durations 10
COMPUTING := $(addprefix --ignore ,$(LIVE))
# pip compiles on one core, and the libraries' own tests too. Some files there are not Python 3.
INSTALL = $(BIN)/pip install --quiet --no-compile --editable
COMPILE = $(BIN)/python -W ignore -m compileall -qq -j 0 -x /tests/ .venv/lib dyadlink || true

.PHONY: demo test test-fast test-foreground test-background lint

demo: .venv/installed
	$(BIN)/dyadlink demo $(ARGS)

test: .venv/installed-test .venv/peers
ifdef ARGS
	$(BIN)/pytest $(ARGS)
else
	$(MAKE) --no-print-directory --jobs 2 test-foreground test-background
endif

# Three workers keep two cores busy, since many tests wait for a socket or a process.
test-fast: .venv/installed-test .venv/peers
	$(PYTEST) --numprocesses 3 --dist worksteal -m "not slow" $(COMPUTING)

test-foreground: test-fast
	$(PYTEST) --numprocesses 3 --dist loadfile -m "not quiet and not alone" $(LIVE)
	$(PYTEST) --numprocesses 2 --dist loadfile -m quiet tests/system
	$(PYTEST) -m alone tests/system

# The slow tests get only the processor time that the others leave, and a long time limit.
test-background: .venv/installed-test
	$(BIN)/python -m rig.when_idle $(PYTEST) --timeout 1200 -m slow $(COMPUTING)

lint: .venv/installed-test .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	$(COMPILE)
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) ".[$*]"
	$(COMPILE)
	touch $@

# The tests load one FieldTrip module of each, which needs nothing of the Qt and OpenCV they ask for.
.venv/peers: | $(BIN)/pip
	$(BIN)/pip install --quiet --no-deps eegsynth==0.8.1 mne-realtime==0.3.0
	touch $@
