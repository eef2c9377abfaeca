"""After an unexpected error an amplifier goes on, and what the error cost is a gap."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from dyadlink.acquisition import files
from dyadlink.acquisition.reader import DeviceReader
from dyadlink.hardware.device import DeviceMarker, Reading
from dyadlink.notices import Code, Notices
from dyadlink.signals import Channel, Layout, join
from dyadlink.sync.device.online import SampleClock
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.notices import codes
from tests.acquisition.test_live import PlantedError, Run, by_arrival, fit_offline
from tests.hardware.test_device_reader import Scripted, taken


def fail_at(monkeypatch, owner, name, calls):
    method = getattr(owner, name)
    counter = itertools.count()

    def faulty(*arguments):
        if next(counter) in calls:
            raise PlantedError
        return method(*arguments)

    monkeypatch.setattr(owner, name, faulty)


def test_a_driver_is_opened_anew():
    broken = Scripted(Reading(np.ones((1, 1))), PlantedError(), Reading(np.zeros((1, 1))))
    new = Scripted(Reading(np.full((1, 1), 2)))
    notices = Notices()
    with DeviceReader("eeg", broken, lambda _: new, notices) as reader:
        readings = taken(reader, 2)
        assert broken.is_closed
    assert np.hstack([reading.data for reading in readings]).tolist() == [[1, 2]]
    assert codes(notices.drain())[0] is Code.THREAD_CRASHED


@pytest.mark.parametrize(
    ("owner", "name", "calls", "n_lost"),
    [
        (SampleClock, "push", [250], 10),
        (SampleClock, "_release", [225, 226], None),
        (Run, "push", [225], 10),
        (Run, "record", [150], 10),
        (Run, "record_timestamps", [150], 0),
        (Run, "analyse", [150], 0),
    ],
)
def test_a_live_amplifiers_samples_keep_their_times(monkeypatch, owner, name, calls, n_lost):
    fail_at(monkeypatch, owner, name, calls)
    markers = {first: [DeviceMarker(3, str(first + 3))] for first in range(2400, 4000, 10)}
    run = Run(monkeypatch, script=by_arrival(range(0), markers=markers))
    assert run.n_errors == len(calls)

    recorded = join(run.recorded)
    counts = recorded.data[0]
    assert (counts[0], counts[-1]) == (999, 4998)
    holes = [(at + 1, int(step) - 1) for at, step in enumerate(np.diff(counts)) if step != 1]
    assert [(sample, lost) for sample, _, _, lost in run.breaks] == holes
    assert n_lost in (None, 4000 - len(counts))
    fitted_s, _ = fit_offline(run)
    for times_s in (recorded.times_s, fitted_s):
        np.testing.assert_allclose(times_s, 1000.003 + counts / 500, rtol=0, atol=1e-5)
    assert len(run.marked) == len(markers)
    for time_s, text in run.marked:
        assert time_s == pytest.approx(1000.003 + int(text) / 500, abs=1e-5)


def test_what_cannot_be_read_of_a_played_source_is_recorded_as_nan(monkeypatch):
    channels = (Channel("Cz", "eeg", "volts"), Channel("STI", "stim", "none"))
    source = SimpleNamespace(
        layout=Layout(100.0, channels),
        n_samples=None,
        read=lambda start, stop: np.tile(np.arange(start, stop), (2, 1)),
    )
    fail_at(monkeypatch, source, "read", [1])
    clock = SessionClock(is_reference=True)
    clock.span = RunInterval(100.0, 100.0, 110.0)
    recorded = []
    sinks = SimpleNamespace(record=recorded.append, analyse=len)
    feed = files.FileSource("eeg", source, SimpleNamespace(push=len), sinks, clock, Notices())
    monkeypatch.setattr(files, "now", iter([101.0, 102.0, 103.0]).__next__)
    feed.step()
    with pytest.raises(PlantedError):
        feed.step()
    feed.step()

    expected = np.tile(np.arange(300.0), (2, 1))
    expected[:, 100:200] = [[np.nan], [0]]
    np.testing.assert_array_equal(join(recorded).data, expected)
    np.testing.assert_allclose(join(recorded).times_s, 100 + np.arange(300) / 100)
