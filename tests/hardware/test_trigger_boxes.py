"""Only pseudo-terminals and files that the tests make are opened."""

import contextlib
import importlib
import os
import sys
import time
import types

import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from dyadlink.config.triggers import TriggerBox
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.simulators import trigger_box
from dyadlink.hardware.simulators.trigger_box import BoxOutputs, BoxSimulator
from dyadlink.hardware.triggers import serial as serial_box
from dyadlink.hardware.triggers.lines import make_trigger_lines
from rig.boxes import Box
from rig.waiting import wait_for

fcntl = pytest.importorskip("fcntl", reason="Needs pseudo-terminals.")
termios = pytest.importorskip("termios", reason="Needs pseudo-terminals.")


def closed(driver, port, **keys):
    return contextlib.closing(
        make_trigger_lines(TriggerBox(driver=driver, port=str(port), **keys), 0.012)
    )


@pytest.mark.parametrize(
    ("driver", "keys", "baud"),
    [
        ("triggerbox", {}, 2_000_000),
        ("biosemi", {}, 115_200),
        ("mmbt-s", {}, 9600),
        ("triggerbox", {"baud": 57_600}, 57_600),
    ],
)
def test_each_code_is_one_raw_byte_at_the_boxs_baud_rate(tmp_path, driver, keys, baud):
    with Box(driver, tmp_path / "port") as box, closed(driver, box.port, **keys) as lines:
        lines.open()
        for code in range(1, 256):
            lines.write(code)
        box.wait_for_bytes(bytes(range(256)))
        terminal = os.open(box.port, os.O_RDONLY | os.O_NOCTTY)
        _, _, flags, _, _, speed, _ = termios.tcgetattr(terminal)
        os.close(terminal)
    assert speed == getattr(termios, f"B{baud}")
    assert flags & (termios.CSIZE | termios.PARENB | termios.CSTOPB) == termios.CS8


def test_cedruss_own_library_takes_the_simulator_for_a_c_pod_and_sends_what_we_do(
    tmp_path, monkeypatch
):
    class Ftdi(serial.Serial):
        """pyxid2 talks through FTDI's library. This leads its bytes to a terminal instead."""

        def __getattr__(self, name):
            if name == "purge" or name.startswith("set"):
                return lambda *_: None
            raise AttributeError(name)

    with Box("cedrus", tmp_path / "theirs") as theirs:
        library = types.SimpleNamespace(
            createDeviceInfoList=lambda: 1,
            open=lambda _: Ftdi(str(theirs.port), timeout=30),
            DeviceError=OSError,
        )
        monkeypatch.setitem(sys.modules, "ftd2xx", library)
        (device,) = importlib.import_module("pyxid2").get_xid_devices()
        assert device.device_name == "Cedrus C-POD"
        device.set_pulse_duration(12)
        device.clear_all_lines()
        for code in (1, 200, 0x6D68, 0xFFFF):
            device.activate_line(bitmask=code)
        wait_for(lambda: 0xFFFF in theirs.words, "the last code")
        device.con.close()

    with Box("cedrus", tmp_path / "ours") as ours, closed("cedrus", ours.port) as lines:
        lines.open()
        for code in (1, 200, 0x6D68, 0xFFFF):
            lines.write(code)
        ours.wait_for_bytes(b"_c1_d4" + theirs.bytes[theirs.bytes.index(b"mp") :])
    assert ours.bytes[6:20] == b"mp\x0c\0\0\0mh\0\0mh\x01\0"
    assert [level[1:] for level in ours.levels[-2:]] == [(0x6D68, 0.012), (0xFFFF, 0.012)]


@pytest.mark.parametrize(
    ("answers", "words"),
    [({b"_c1": b"hello"}, "does not answer"), ({b"_d4": b"1", b"_d2": b"2"}, "first generation")],
)
def test_what_would_ignore_cedrus_commands_is_refused(tmp_path, monkeypatch, answers, words):
    monkeypatch.setattr(trigger_box, "CEDRUS_ANSWERS", trigger_box.CEDRUS_ANSWERS | answers)
    with (
        Box("cedrus", tmp_path / "port") as box,
        closed("cedrus", box.port) as lines,
        pytest.raises(DyadlinkError, match=words),
    ):
        lines.open()


@given(st.binary(max_size=40) | st.text("_mhpcd124", max_size=40).map(str.encode))
def test_the_simulator_finds_its_way_back_after_any_bytes(noise):
    outputs = BoxOutputs("cedrus")
    outputs.receive(noise + bytes(6), 0)
    assert [level.word for level in outputs.receive(b"mh\x05\x01", 0)[0]] == [261]


def test_a_port_that_is_missing_taken_or_no_port_is_refused_with_its_remedy(tmp_path):
    (tmp_path / "file").touch()
    with Box("biosemi", tmp_path / "port") as box, closed("biosemi", box.port) as first:
        first.open()
        for driver, name, words in [
            ("biosemi", "port", "Close the other program"),
            ("biosemi", "none", "No such file.*dyadlink devices"),
            ("biosemi", "file", "cannot be opened"),
            ("parallel", "none", "modprobe ppdev"),
            ("parallel", "file", "no parallel port"),
        ]:
            with (
                closed(driver, tmp_path / name) as lines,
                pytest.raises(DyadlinkError, match=words),
            ):
                lines.open()
    assert (tmp_path / "file").read_bytes() == b""


def test_a_box_that_stops_reading_does_not_hold_the_writer_for_ever(tmp_path):
    with (
        BoxSimulator("triggerbox", tmp_path / "port", float),
        closed("triggerbox", tmp_path / "port") as lines,
    ):
        lines.open()
        lines._serial.write_timeout = 0.05
        with pytest.raises(DyadlinkError, match="takes no more data"):
            any(map(lines.write, [1] * 1_000_000))


def test_another_usb_device_under_the_boxs_name_gets_no_byte(tmp_path, monkeypatch):
    with Box("mmbt-s", tmp_path / "port") as box, closed("mmbt-s", box.port) as lines:
        device = os.path.realpath(box.port)
        listed = types.SimpleNamespace(device=device, vid=0x2341, pid=0x8037, serial_number="A")
        monkeypatch.setattr(serial_box.list_ports, "comports", lambda: [listed])
        lines.open()
        lines.close()
        listed.serial_number = "B"
        with pytest.raises(DyadlinkError, match="another device"):
            lines.open()
        listed.serial_number = "A"
        lines.open()
        lines.write(9)
        box.wait_for_bytes(b"\0\0\x09")


def test_a_later_terminal_behind_an_old_link_is_not_written_to(tmp_path):
    link = tmp_path / "port"
    with Box("triggerbox", link), closed("triggerbox", link) as lines:
        lines.open()
    made_ns = time.time_ns()
    # Files' timestamps come from a clock that moves in ticks.
    wait_for(lambda: tmp_path.touch() or tmp_path.stat().st_mtime_ns > made_ns, "the next tick")
    with Box("triggerbox", link) as other:
        os.utime(link, ns=(made_ns, made_ns), follow_symlinks=False)
        with pytest.raises(DyadlinkError, match="another device"):
            lines.open()
    assert other.bytes == b""


def test_the_parallel_port_makes_the_same_calls_as_pyparallel(tmp_path, monkeypatch):
    """No kernel driver takes part: the calls on a plain file are noted and not made."""
    parallel = pytest.importorskip("parallel")
    calls = []
    path = tmp_path / "parport"
    path.touch()
    monkeypatch.setattr(fcntl, "ioctl", lambda _, request, value=0: calls.append((request, value)))
    theirs = parallel.Parallel(str(path))
    theirs.setData(200)
    del theirs
    expected = calls
    calls = []
    with closed("parallel", path) as lines:
        lines.open()
        lines.write(200)
    assert calls == expected
    assert calls[1:] == [
        (0x708B, 0),
        (0x40047090, bytes(4)),
        (0x40017086, b"\0"),
        (0x40017086, b"\xc8"),
        (0x708C, 0),
    ]
