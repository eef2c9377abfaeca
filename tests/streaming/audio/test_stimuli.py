import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.stimuli import checksum, make_sound
from dyadlink.streaming.audio.stimuli import MAX_PLAYING, StimulusPlayer
from rig.simulated_audio import session_with

PERIOD_S = 1 / 48_004.8
RAMP = np.arange(1, 301, dtype=np.float32)


def play(frames_due, blocks):
    """Over 2,000 frames from a session time of 100 s, with a ramp due at each of these frames."""
    player = StimulusPlayer({"ramp": RAMP})
    played = np.zeros(3000, dtype=np.float32)
    at = 0
    for frame in frames_due:
        player.schedule("ramp", 100 + frame * PERIOD_S)
    while at < 2000:
        for block in blocks:
            player.render(played[at : at + block], 100 + at * PERIOD_S, PERIOD_S)
            at += block
    return played, list(player.onsets)


@given(
    frames=st.lists(st.integers(0, 1500), min_size=1, max_size=4),
    fraction=st.floats(-0.49, 0.49),
    blocks=st.lists(st.integers(1, 250), min_size=1, max_size=4),
)
def test_stimuli_start_on_the_nearest_frame_whatever_the_blocks(frames, fraction, blocks):
    played, onsets = play(np.add(frames, fraction), blocks)
    starts = np.bincount(frames, minlength=3000)
    assert np.array_equal(played, np.convolve(starts, RAMP)[:3000])
    assert [(o.time_s - 100) / PERIOD_S for o in onsets] == pytest.approx(sorted(frames), abs=1e-6)
    assert [o.late_s / PERIOD_S for o in onsets] == pytest.approx(
        [-fraction] * len(frames), abs=1e-6
    )


def test_a_stimulus_that_comes_too_late_is_played_whole_and_says_how_late():
    played, (onset,) = play([-480], [128])
    assert np.array_equal(played[:300], RAMP)
    assert (onset.time_s, onset.late_s) == pytest.approx((100, 480 * PERIOD_S), abs=1e-9)


def test_one_stimulus_too_many_waits_and_its_onset_says_when_it_began():
    played, onsets = play([0] * (MAX_PLAYING + 1), [128])
    assert np.array_equal(played[:300], MAX_PLAYING * RAMP)
    assert np.array_equal(played[384:684], RAMP)
    assert onsets[-1].late_s == pytest.approx(384 * PERIOD_S)


def stimulus(keys):
    return session_with(f"[stimuli.s]\n{keys}").stimuli["s"]


def test_a_tone_has_its_pitch_length_and_level_and_soft_edges():
    sound = make_sound("s", stimulus("tone_hz = 1000\nduration_s = 0.5\ngain_db = 6"), 44_100)
    assert len(sound) == 22_050
    assert abs(np.fft.rfft(sound)).argmax() == 500
    assert sound.max() == pytest.approx(0.2, abs=0.001)
    assert abs(np.r_[sound[:44], sound[-44:]]).max() < 0.02


@pytest.mark.parametrize("sfreq", [16_000, 44_100, 48_000])
def test_a_file_keeps_its_timing_and_level_at_the_cards_rate(tmp_path, sfreq):
    def pulse(sfreq):
        return np.exp(-(((np.arange(sfreq // 2) / sfreq - 0.1) / 0.001) ** 2))

    soundfile.write(tmp_path / "s.wav", np.outer(pulse(sfreq), [0.6, 0.2]), sfreq)
    sound = make_sound("s", stimulus(f"file = '{tmp_path / 's.wav'}'"), 48_000)
    assert abs(sound - 0.4 * pulse(48_000)).max() < 0.001


def test_files_that_differ_in_one_sample_have_different_checksums(tmp_path):
    for name, last in ("a", 0), ("b", 0), ("c", 0.001):
        soundfile.write(tmp_path / f"{name}.wav", np.append(np.zeros(8000), last), 8000)
    a, b, c = (checksum("s", stimulus(f"file = '{tmp_path / name}.wav'")) for name in "abc")
    assert a == b != c


def test_a_stimulus_that_cannot_be_played_is_refused_by_name(tmp_path):
    with pytest.raises(DyadlinkError, match=r"stimuli\.s\.tone_hz .* under 4000"):
        make_sound("s", stimulus("tone_hz = 4000"), 8000)
    soundfile.write(tmp_path / "empty.wav", np.zeros(0), 8000)
    with pytest.raises(DyadlinkError, match=r"stimuli\.s\.file lasts 0 s"):
        make_sound("s", stimulus(f"file = '{tmp_path / 'empty.wav'}'"), 8000)
