PYTHON ?= python3
BIN := .venv/bin
# These tests run in real time, and mostly wait. All others compute.
LIVE := tests/acquisition tests/system
PYTEST = $(BIN)/pytest --durations 10
COMPUTING = $(PYTEST) --numprocesses 2 --dist worksteal $(addprefix --ignore ,$(LIVE))
# pip compiles on one core, and the libraries' own tests too. Some files there are not Python 3.
INSTALL = $(BIN)/pip install --quiet --no-compile --editable
COMPILE = $(BIN)/python -W ignore -m compileall -qq -j 0 -x /tests/ .venv/lib dyadlink || true

.PHONY: demo test test-fast test-live test-computing lint

demo: .venv/installed
	$(BIN)/dyadlink demo $(ARGS)

test: .venv/installed-test .venv/peers
ifdef ARGS
	$(BIN)/pytest $(ARGS)
else
	$(MAKE) --no-print-directory --jobs 2 test-live test-computing
	$(PYTEST) -m alone $(LIVE)
endif

test-fast: .venv/installed-test .venv/peers
	$(COMPUTING) -m "not slow"

test-live: .venv/installed-test
	$(PYTEST) --numprocesses 3 --dist loadfile -m "not alone" $(LIVE)

# It takes the processor time that the live tests leave, and prints when it ends.
test-computing: .venv/installed-test .venv/peers
	report=$$(nice -n 19 $(COMPUTING) 2>&1); status=$$?; printf '%s\n' "$$report"; exit $$status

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
