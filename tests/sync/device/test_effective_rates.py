"""Two amplifiers of nominally 500 Hz, which by that rate would be 5.5 s apart after an hour."""

import numpy as np
import pytest
import pyxdf

from dyadlink.analysis_online.preprocessing.resample import GridResampler
from dyadlink.recording.streams import Stream
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.signals import Block, Channel, Layout, Signal, join
from dyadlink.sync.device.online import SampleClock

START_S = 2000.0
OFFSET_S = 5000.0
DRIFT = 80e-6
EVENT_LOCAL_S = START_S + 3600.0123
SAMPLE_S = 1 / 500


def to_session(local_s):
    return local_s + OFFSET_S + DRIFT * (local_s - START_S)


def centre_s(values, times_s):
    near = abs(times_s - times_s[values.argmax()]) < 0.2
    return np.average(times_s[near], weights=values[near])


@pytest.fixture(scope="module", params=[499.83, 500.6])
def fitted(request):
    """An hour of one amplifier, with a pulse near its end."""
    truth_s = START_S + np.arange(round(3603 * request.param)) / request.param
    pulse = np.exp(-0.5 * ((truth_s - EVENT_LOCAL_S) / 0.02) ** 2).astype(np.float32)
    noise_s = np.random.default_rng(1).normal(0, 0.002, len(truth_s))
    clock = SampleClock(500)
    parts = clock.push(Block(pulse[None], truth_s + noise_s)) + clock.flush()
    assert not any(part.step_s for part in parts)
    assert clock.sfreq == pytest.approx(request.param, abs=0.005)
    return join([part.block for part in parts])


@pytest.mark.slow
def test_an_event_after_an_hour_is_in_its_place_on_the_grid(fitted):
    gridder = GridResampler(Signal("brain", "p"), 500)
    end = fitted[-60_000:]  # the grid counts no samples, so the rest of the hour would add nothing
    (block,) = gridder.push(Block(end.data, to_session(end.times_s)))
    error_s = centre_s(block.data[0], block.times_s) - to_session(EVENT_LOCAL_S)
    assert abs(error_s) < SAMPLE_S / 10


@pytest.mark.slow
def test_an_event_after_an_hour_is_in_its_place_for_pyxdf(fitted, tmp_path):
    stream = Stream("eeg", "EEG", Layout(500.0, (Channel("Cz", "eeg", "volts"),)), "local")
    writer = XdfWriter(tmp_path / "site.xdf")
    for at in range(0, len(fitted), 50_000):
        block = fitted[at : at + 50_000]
        writer.write_numbers(stream, block)
        writer.write_offset(block.times_s[0], to_session(block.times_s[0]) - block.times_s[0])
    writer.close()
    (read,), _ = pyxdf.load_xdf(tmp_path / "site.xdf")
    assert len(read["time_stamps"]) == len(fitted)
    error_s = centre_s(read["time_series"][:, 0], read["time_stamps"]) - to_session(EVENT_LOCAL_S)
    assert abs(error_s) < SAMPLE_S / 10
