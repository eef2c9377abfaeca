"""What acquisition does for any driver, and what all the drivers on a TCP port share."""

import threading
import time
from pathlib import Path

import numpy as np
import pytest

from dyadlink.acquisition.reader import DeviceReader
from dyadlink.config import parse_session, pick_channels
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker, Reading
from dyadlink.hardware.tcp import connection
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.signals import Channel, Layout
from rig import tcp
from rig.sources import session_of, toml
from rig.waiting import wait_for

KEYS = {"rda": {}, "actiview": {"sfreq": 256, "cap": 2}, "fieldtrip": {}}


class Scripted:
    """The least that a driver can be. It gives or raises each of `steps`, and then nothing."""

    def __init__(self, *steps, names=("Cz",), sfreq=100.0):
        self.layout = Layout(sfreq, tuple(Channel(name, "eeg", "volts") for name in names))
        self._steps = list(steps)
        self.is_closed = False

    def poll(self):
        step = self._steps.pop(0) if self._steps else None
        if isinstance(step, Exception):
            raise step
        return step

    def close(self):
        self.is_closed = True


def taken(intake, n_samples):
    """The readings and the errors, in their order."""
    items = []

    def has_enough():
        try:
            items.extend(filter(None, [intake.poll()]))
        except DyadlinkError as error:
            items.append(str(error))
        return sum(item.data.shape[1] for item in items if isinstance(item, Reading)) >= n_samples

    wait_for(has_enough, lambda: items)
    return items


def test_samples_with_no_timestamps_are_timestamped_by_their_arrival_and_keep_their_markers():
    steps = [Reading(np.full((1, 5), n), markers=[DeviceMarker(n, str(n))]) for n in range(3)]
    before_s = now()
    with DeviceReader("eeg", Scripted(*steps), None, Notices()) as intake:
        readings = taken(intake, 15)
    samples, markers = tcp.gathered(readings)
    assert (samples.dtype, samples[0].tolist()) == (np.float32, [0] * 5 + [1] * 5 + [2] * 5)
    assert markers == [(0, "0"), (6, "1"), (12, "2")]
    for times_s in np.concatenate([reading.times_s for reading in readings]).reshape(3, 5):
        assert before_s < times_s[-1] < now()
        np.testing.assert_allclose(np.diff(times_s), 0.01, atol=1e-6)


def test_a_device_is_reopened_until_it_is_as_it_was_and_each_change_is_named():
    one = Reading(np.ones((1, 1)))
    devices = [
        Scripted(one, ConnectionResetError(104, "reset by peer")),
        Scripted(one, sfreq=250.0),
        Scripted(Reading(np.ones((2, 1))), names=("Cz", "Pz")),
        Scripted(one, names=("Oz",)),
        Scripted(Reading(np.full((1, 1), 2))),
    ]
    later = iter(devices[1:])
    with DeviceReader("eeg", devices[0], lambda _: next(later), Notices()) as intake:
        first, lost, *refusals, last = taken(intake, 2)
    assert (first.data.item(), last.data.item()) == (1, 2)
    assert lost.startswith('Amplifier "eeg" lost its connection (reset by peer)')
    assert [text.partition("rate (")[2].partition(")")[0] for text in refusals] == [
        "250 Hz instead of 100 Hz",
        "2 channels instead of 1",
        '"Oz" instead of "Cz"',
    ]
    assert all(device.is_closed for device in devices)


@pytest.mark.parametrize(
    ("reading", "said"),
    [
        (
            Reading(np.ones((5, 1))),
            "returned an array of (5, 1). Have it return (channels, samples)",
        ),
        (Reading(np.ones((1, 5)), np.ones(4)), "returned 5 samples with timestamps of (4,)"),
    ],
)
def test_a_driver_that_gives_the_wrong_shape_is_named(reading, said):
    notices = Notices()
    with DeviceReader("eeg", Scripted(reading), None, notices):
        (failure,) = wait_for(notices.active, "the failure")
    assert failure.code is Code.THREAD_CRASHED
    assert said in failure.message
    assert notices.failed


class Silent:
    def serve(self, client):
        while True:
            client.check()
            time.sleep(0.01)


@pytest.mark.parametrize("driver", KEYS)
def test_a_program_that_is_absent_or_silent_is_named_with_its_address(monkeypatch, driver):
    for name in ("FIND_S", "SILENCE_S"):
        monkeypatch.setattr(connection, name, 0.0)
    with (
        tcp.closed_port() as address,
        pytest.raises(DyadlinkError, match=f"at {address} (tak|do)"),
    ):
        tcp.open_driver(driver, address, **KEYS[driver])
    with tcp.serving(Silent()) as address, pytest.raises(DyadlinkError) as refusal:
        tcp.open_driver(driver, address, **KEYS[driver])
    assert refusal.match(f"at {address} (sends no samples|has been silent)")


@pytest.mark.parametrize("driver", KEYS)
def test_a_stop_ends_the_opening(driver):
    stop = threading.Event()
    stop.set()
    with tcp.closed_port() as address, pytest.raises(InterruptedError):
        tcp.open_driver(driver, address, stop, **KEYS[driver])


def test_an_address_may_leave_out_a_port_that_is_always_the_same():
    tables = {driver: {"driver": driver, "address": "recorder"} for driver in ("rda", "fieldtrip")}
    amplifiers = session_of(**tables).sites["lab"].amplifiers.values()
    assert [str(table.address) for table in amplifiers] == ["recorder:51244", "recorder:1972"]
    with pytest.raises(DyadlinkError, match="Write a host and a port"):
        session_of(eeg={"driver": "actiview", "address": "recorder", **KEYS["actiview"]})


def two_caps(one, other, **keys):
    table = {"driver": "actiview", "address": "recorder:1", **KEYS["actiview"], **keys}
    people = {
        name: {"site": "lab", "amplifier": "eeg", "channels": channels}
        for name, channels in (("p1", one), ("p2", other))
    }
    text = f'session.name = "x"\nsites.lab.amplifiers.eeg = {toml(table)}\n'
    session = parse_session(f"{text}participants = {toml(people)}", Path("s.toml"))
    channels = Scripted(names=["Fp1", "Cz..", "O2", "Fp1_2", "Cz_2", "O2_2"]).layout.channels
    return [pick_channels(session, name, channels) for name in people]


def test_two_caps_are_split_by_ranges_and_may_share_no_channel_or_reference():
    assert two_caps("fp1 .. O2", ["O2_2", "Fp1_2..Cz_2"]) == [[0, 1, 2], [5, 3, 4]]
    assert two_caps("Cz..", "O2..O2_2") == [[1], [2, 3, 4, 5]]
    with pytest.raises(DyadlinkError, match='p1 and p2 would share channel "O2"'):
        two_caps("Fp1..O2", "O2..O2_2")
    with pytest.raises(DyadlinkError, match=r'uses channel "Fp1..Oz"'):
        two_caps("Fp1..Oz", "O2_2")
    with pytest.raises(DyadlinkError, match="would put one signal into both p1 and p2"):
        two_caps("Fp1", "O2_2", reference="average")
