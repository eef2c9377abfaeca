"""Keeps LSL on loopback, finds the outside data, and makes a skip fail in CI."""

import contextlib
import os
import shutil
import socket
import tempfile
import uuid
from pathlib import Path

import pytest
from hypothesis import settings

from dyadlink.demo.two_sites import LOOPBACK_LSL
from dyadlink.runtime.blas import keep_to_one_thread
from rig import jack
from rig.lab import Lab

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


# On loopback LSL finds only the outlets within its range of ports, and some tests have many. So
# every test process gets a range of its own, above the usual one that the demo takes.
LSL_PORT_RANGE = 129
LSL_PORTS = range(16700, 20000 - LSL_PORT_RANGE, LSL_PORT_RANGE)


def claim_lsl_ports(config):
    """Returns the first port of a free range. Holding the port below it keeps others out."""
    for port in LSL_PORTS:
        with contextlib.suppress(OSError):
            config.add_cleanup(socket.create_server(("127.0.0.1", port)).close)
            return port + 1
    raise pytest.UsageError("Too many test processes are running. Wait for some to end.")


def pytest_configure(config):
    keep_to_one_thread()  # for the workers, which would otherwise fight over the cores
    folder = Path(tempfile.mkdtemp(prefix="dyadlink-tests-"))
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    # A session id of its own hides this run's streams from every other program's.
    private = LOOPBACK_LSL.replace("[lab]\n", f"[lab]\nSessionID = {uuid.uuid4().hex}\n")
    ports = f"BasePort = {claim_lsl_ports(config)}\nPortRange = {LSL_PORT_RANGE - 1}\n"
    private = private.replace("[ports]\n", f"[ports]\n{ports}")
    (folder / "lsl_api.cfg").write_text(private)
    os.environ["LSLAPICFG"] = str(folder / "lsl_api.cfg")
    os.environ["XDG_STATE_HOME"] = str(folder)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    # Some tests log text that is not valid Unicode, which xdist's workers could not send on.
    report.sections = [
        (title, text.encode(errors="backslashreplace").decode()) for title, text in report.sections
    ]
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"In CI a skip is a failure. {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings, which is not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DYADLINK_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("Needs real recordings: set DYADLINK_TEST_DATA to their folder.")
    return folder.resolve()


@pytest.fixture
def server():
    """A sound server with long blocks, for a test that times no sound."""
    if missing := jack.what_is_missing():
        pytest.skip(missing)
    with jack.Jack(
        2048, name=f"dyadlink-{os.environ.get('PYTEST_XDIST_WORKER', 'test')}"
    ) as running:
        yield running


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab
