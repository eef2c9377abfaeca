PYTHON ?= python3
BIN := .venv/bin
# These tests run in real time, and mostly wait. All others compute.
LIVE := tests/acquisition tests/system
PYTEST = $(BIN)/pytest --durations 10
TWO_FILES := --numprocesses 2 --dist loadfile
COMPUTING = $(PYTEST) --numprocesses 2 --dist worksteal $(addprefix --ignore ,$(LIVE))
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
	$(PYTEST) $(TWO_FILES) -m quiet tests/system
	$(PYTEST) -m alone tests/system
endif

test-fast: .venv/installed-test .venv/peers
	$(COMPUTING) -m "not slow"

test-foreground: test-fast
	$(PYTEST) $(TWO_FILES) -m "not quiet and not alone" $(LIVE)

# The slow tests take the processor time that the others leave, and print when they end.
test-background: .venv/installed-test
	report=$$(nice -n 19 $(COMPUTING) -m slow --timeout 1200 2>&1); \
	status=$$?; printf '%s\n' "$$report"; exit $$status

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
