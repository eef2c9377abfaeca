import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from dyadlink.recording.audio import writer as sound_module
from dyadlink.recording.audio.writer import SoundWriter
from dyadlink.signals import Block

SFREQ, BLOCK = 48_000, 960


def write(folder, times_s):
    sound = np.random.default_rng(1).normal(0, 0.7, len(times_s)).astype(np.float32)
    sound[:3] = 1e-30, -0.0, 3.5
    writer = SoundWriter(folder / "p1.spoken", "p1 spoken", SFREQ)
    for at in range(0, len(sound), BLOCK):
        writer.write(Block(sound[None], times_s)[at : at + BLOCK])
        if at % (25 * BLOCK) == 0:
            writer.sync()
    return writer, sound


def test_sound_rolls_over_into_new_files_and_keeps_every_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(sound_module, "MAX_FRAMES", 20_000)
    writer, sound = write(tmp_path, np.arange(SFREQ) / SFREQ)
    writer.close()
    begun = [event for _, event in writer.drain_file_events()]
    assert [event.first_frame for event in begun] == [0, 19_200, 38_400]
    parts = [soundfile.read(tmp_path / event.file, dtype="float32")[0] for event in begun]
    assert np.concatenate(parts).tobytes() == sound.tobytes()


@pytest.mark.filterwarnings("ignore:Chunk .non-data. not understood")
def test_a_file_that_was_never_closed_opens_in_libsndfile_and_in_scipy(tmp_path):
    writer, sound = write(tmp_path, np.arange(SFREQ) / SFREQ)
    writer.sync()
    crashed = tmp_path / "crashed.wav"
    crashed.write_bytes(writer.paths[0].read_bytes())
    writer.close()
    assert np.array_equal(soundfile.read(crashed, dtype="float32")[0], sound)
    assert np.array_equal(wavfile.read(crashed)[1], sound)


def steady(blocks):
    return np.full(blocks, 1.0016), np.zeros(blocks)


def with_a_gap_and_a_step_back(blocks):
    return np.ones(blocks), 0.2 * (np.arange(blocks) == 70) - 0.003 * (np.arange(blocks) == 140)


def slewing(blocks):
    return 1 + 500e-6 * np.sin(np.arange(blocks) / 8), np.zeros(blocks)


def creeping(blocks):
    return np.ones(blocks), 15e-6 * (np.arange(blocks) % 50 < 25)


@pytest.mark.parametrize(
    ("clock", "most_timestamps"),
    [(steady, 12), (with_a_gap_and_a_step_back, 16), (slewing, 120), (creeping, 270)],
)
def test_the_timestamps_give_every_frames_time_within_20_microseconds(
    tmp_path, clock, most_timestamps
):
    periods, steps_s = clock(250)
    increments_s = np.repeat(periods / SFREQ, BLOCK)
    increments_s[::BLOCK] += steps_s
    times_s = 1e5 + np.cumsum(increments_s)
    writer, _ = write(tmp_path, times_s)
    writer.close()
    timestamps = writer.drain_timestamps()
    found_s = np.interp(np.arange(len(times_s)), timestamps.data[0], timestamps.times_s)
    assert abs(found_s - times_s).max() < 20e-6
    assert np.diff(timestamps.data[0]).min() > 0
    assert len(timestamps) <= most_timestamps
