"""After an unexpected error the recorder goes on, and what the error cost is a gap."""

import numpy as np
import pytest

from dyadlink.notices import Code
from dyadlink.recording.disk.space import DiskSpaceForecast
from dyadlink.recording.events import Ended
from dyadlink.recording.reader import find_recordings
from dyadlink.recording.xdf import chunks
from dyadlink.signals import SessionMarker
from rig.waiting import wait_for
from tests.recording.test_disk_faults import Site
from tests.recording.test_survival import EACH, EEG


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr("dyadlink.recording.recorder.WRITE_EVERY_S", 0.02)
    return Site(tmp_path)


def test_samples_that_cannot_be_encoded_are_nan_and_the_rest_keep_their_numbers(site, monkeypatch):
    encode = chunks.numbers

    def faulty(block, channel_format):
        if channel_format == EEG.channel_format and EACH + 1 in block.data[0]:
            raise MemoryError
        return encode(block, channel_format)

    monkeypatch.setattr(chunks, "numbers", faulty)
    with site.recorder:
        for _ in range(3):
            site.add_steps(1)
            site.recorder.add_event(object())  # which no encoder knows
            site.recorder.add_marker(SessionMarker(float(site.steps), "kept", "a", "test"))
            site.wait_until_saved()
        site.recorder.add_event(object())
        site.recorder.add_event(Ended(2.0))
    assert site.told(Code.RECORDER_CRASHED)
    assert site.notices.failed

    (recording,) = find_recordings([site.recorder.path])
    expected = np.arange(1.0, 3 * EACH + 1)
    expected[EACH : 2 * EACH] = np.nan
    np.testing.assert_array_equal(recording.samples(recording.amplifier("eeg")).data[0], expected)
    assert recording.sounds()["spoken"].frames == 3 * EACH
    assert len(recording.markers()) == 3
    assert recording.was_closed


def test_an_error_beside_the_data_costs_none(site, monkeypatch):
    monkeypatch.setattr(DiskSpaceForecast, "step", lambda *_: 1 / 0)
    with site.recorder:
        wait_for(lambda: site.told(Code.RECORDER_CRASHED), "the alarm")
        site.add_steps(5)
        site.wait_until_saved()
    assert site.steps_in_files() == (5, 5)
