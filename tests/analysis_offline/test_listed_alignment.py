"""Misalignment that a study's files show is told, and files that are aligned get no warning."""

import mne
import numpy as np
import pytest
import soundfile
import soxr

from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.shared_markers import find_marker_lag
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.errors import DyadlinkError
from rig.vendor_files import SFREQ, brainvision, ramp, timed_edf

SECONDS = 20
TRIGGERS = [(1, 1), (2, 6), (1, 11), (2, 16)]


def opened(folder, *rows):
    """Each row has a participant's file and their other cells. All hear the same silence."""
    heard = folder / "talk.wav"
    soundfile.write(heard, np.zeros(1000 * SECONDS), 1000)
    entries = [
        ParticipantEntry(name, brain, heard=heard, **cells)
        for name, (brain, cells) in zip("AB", rows, strict=False)
    ]
    return ListedSession("d", tuple(entries)).open(SFREQ)


def recorded(folder, stem, seconds=SECONDS, triggers=(), late_s=0, pause_s=None):
    markers = [
        f"Stimulus,S{code:3d},{round((at_s + late_s) * SFREQ) + 1},1,0" for code, at_s in triggers
    ]
    if pause_s:
        markers.append(f"New Segment,,{pause_s * SFREQ + 1},1,0")
    return brainvision(folder, stem, ramp(round(seconds * SFREQ)), markers)


def usable_s(dyad, name):
    return round((~dyad.mask(dyad.participants[name].bad_spans)).mean() * dyad.seconds)


@pytest.mark.parametrize(("offset_s", "n_warnings"), [(None, 1), (0, 1), (1.5, 0)])
def test_shared_triggers_show_a_wrong_offset(tmp_path, offset_s, n_warnings):
    first = recorded(tmp_path, "a", triggers=TRIGGERS)
    second = recorded(tmp_path, "b", SECONDS + 1.5, TRIGGERS, late_s=1.5)
    dyad = opened(tmp_path, (first, {}), (second, {"offset_s": offset_s}))
    assert ["add 1.500 to B's offset_s" in text for text in dyad.warnings] == [True] * n_warnings


def test_a_trigger_channel_is_held_against_another_files_annotations(tmp_path):
    data = np.zeros((2, SECONDS * SFREQ))
    for code, at_s in TRIGGERS:
        data[1, round((at_s - 0.2) * SFREQ) :][:3] = code
    raw = mne.io.RawArray(data, mne.create_info(2, SFREQ, ["eeg", "stim"]), verbose="error")
    raw.save(tmp_path / "b_raw.fif", verbose="error")
    first = recorded(tmp_path, "a", triggers=TRIGGERS)
    (warning,) = opened(tmp_path, (first, {}), (tmp_path / "b_raw.fif", {})).warnings
    assert "0.200 s earlier" in warning


def test_files_that_each_mark_their_owners_turns_are_not_compared(tmp_path):
    turns = [(1, 0), (1, 6), (1, 12)]
    rows = [
        (recorded(tmp_path, stem, triggers=turns, late_s=late_s), {"turn_marker": ("S 1",)})
        for stem, late_s in (("a", 1), ("b", 4))
    ]
    assert opened(tmp_path, *rows).warnings == []


TIMES_S = np.cumsum(np.random.default_rng(0).uniform(1, 20, 300))
JITTER_S = np.random.default_rng(1).normal(0, 0.004, 300)
PULSES_S = np.arange(0.0, 600, 2)


@pytest.mark.parametrize(
    ("own_s", "other_s", "lag_s"),
    [
        (TIMES_S, TIMES_S + JITTER_S, None),
        (TIMES_S, TIMES_S[40:] + JITTER_S[40:], None),
        (TIMES_S, np.cumsum(np.random.default_rng(2).uniform(1, 20, 300)), None),
        (PULSES_S, PULSES_S + 0.7, None),
        (TIMES_S[:2], TIMES_S[:2] + 3, None),
        (TIMES_S, TIMES_S + JITTER_S + 0.04, 0.04),
        (TIMES_S, TIMES_S[100:] + JITTER_S[100:] - 31, -31),
        (TIMES_S, TIMES_S * (1 + 50e-6), 50e-6 * TIMES_S[262]),
        (TIMES_S, TIMES_S - (TIMES_S > 2000), -1),
    ],
    ids=["jitter", "late", "unrelated", "pulse", "two", "40 ms", "late and off", "drift", "step"],
)
def test_the_planted_lag_between_markers_is_found_and_no_other(own_s, other_s, lag_s):
    lag = find_marker_lag({"1": own_s}, {"1": other_s}, (), 0.002)
    assert (lag and lag.lag_s) == pytest.approx(lag_s, abs=0.003)


@pytest.mark.parametrize(("offset_s", "n_warnings"), [(None, 0), (4, 0), (1, 1)])
def test_two_caps_in_one_clock_need_one_offset(tmp_path, offset_s, n_warnings):
    both = recorded(tmp_path, "a", SECONDS + 4)
    first = {"channels": ("Fz",), "offset_s": 4}
    dyad = opened(tmp_path, (both, first), (both, {"channels": ("Cz",), "offset_s": offset_s}))
    assert ["3 s apart" in text for text in dyad.warnings] == [True] * n_warnings


@pytest.mark.parametrize(("offset_s", "n_warnings"), [(1, 0), (8, 1), (-8, 1)])
def test_an_offset_that_leaves_much_audio_with_no_eeg_is_warned_of(tmp_path, offset_s, n_warnings):
    dyad = opened(tmp_path, (recorded(tmp_path, "a"), {"offset_s": offset_s}))
    assert ["8 s of the audio's 20" in text for text in dyad.warnings] == [True] * n_warnings


@pytest.mark.parametrize("offset_s", [None, 0])
@pytest.mark.parametrize(
    ("partners_pause_s", "seconds", "left_s"),
    [(None, 19, 8), (None, 20, 8), (12, 19, 8), (8, 19, 19)],
)
def test_time_after_a_pause_is_used_only_if_all_were_paused_alike(
    tmp_path, offset_s, partners_pause_s, seconds, left_s
):
    partner = recorded(tmp_path, "a", pause_s=partners_pause_s)
    paused = recorded(tmp_path, "b", seconds, pause_s=8)
    dyad = opened(tmp_path, (partner, {}), (paused, {"offset_s": offset_s}))
    assert usable_s(dyad, "B") == left_s
    assert any("paused or cut alike" in text for text in dyad.descriptions) == (left_s > 8)


def test_a_short_pause_in_the_only_file_is_not_taken_for_the_audios_too(tmp_path):
    assert usable_s(opened(tmp_path, (recorded(tmp_path, "a", 19, pause_s=8), {})), "A") == 8


def test_edf_that_may_hide_a_pause_is_refused_if_it_ends_early(tmp_path):
    def untimed(seconds):
        signals = [("Cz", "uV", SFREQ, np.zeros(seconds * SFREQ))]
        path = timed_edf(tmp_path / "a.edf", signals, [(at_s,) for at_s in range(seconds)])
        path.write_bytes(path.read_bytes().replace(b"+5\x14\x14", bytes(4)))
        return path

    with pytest.raises(DyadlinkError, match=r"ends 1\.0 s before the audio"):
        opened(tmp_path, (untimed(SECONDS - 1), {}))
    dyad = opened(tmp_path, (untimed(SECONDS), {}))
    assert any("guessed to have no pause" in text for text in dyad.descriptions)


def by_loop_back(data, folder, recording_of, join_s=None, own_gain=0):
    """`recording_of` makes the channel at 1 kHz from 30 s of speech at 16 kHz."""
    speech = np.concatenate([soundfile.read(path)[0] for path in sorted(data.glob("speech/read*"))])
    speech = np.concatenate([speech, speech[::-1]])[: 16_000 * 30]
    soundfile.write(folder / "talk.wav", speech, 16_000)
    soundfile.write(folder / "own.wav", own_gain * speech[::-1], 16_000)
    copy = recording_of(speech)
    info = mne.create_info(["Cz", "Erg1"], 1000, "eeg")
    raw = mne.io.RawArray([0 * copy, copy], info, verbose="error")
    if join_s:
        raw.set_annotations(mne.Annotations(join_s, 0, "EDGE boundary"))
    raw.save(folder / "a_raw.fif", verbose="error")
    audio = {"sound": folder / "own.wav", "heard": folder / "talk.wav"}
    entry = ParticipantEntry("A", folder / "a_raw.fif", audio_copy="Erg1", **audio)
    return ListedSession("d", (entry,)).open(SFREQ)


@pytest.mark.parametrize(("paused_s", "left_s"), [(0, 30), (3, 20)])
def test_a_loop_back_vouches_only_for_the_part_that_it_matches(data, tmp_path, paused_s, left_s):
    def paused(speech):
        return np.delete(soxr.resample(speech, 16, 1), slice(20_000, 20_000 + 1000 * paused_s))

    assert usable_s(by_loop_back(data, tmp_path, paused, join_s=20), "A") == left_s


def test_a_loop_back_of_the_envelope_is_named_as_one_with_its_offset(data, tmp_path):
    def envelope(speech):
        return np.pad(soxr.resample(soxr.resample(abs(speech), 160, 1), 1, 10), (3000, 0))

    with pytest.raises(DyadlinkError, match=r"envelope is roughly 3\.0"):
        by_loop_back(data, tmp_path, envelope, own_gain=2)
