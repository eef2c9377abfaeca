"""Recordings that were made without dyadlink, replayed with no session file."""

import threading

import mne
import numpy as np
import pytest
import soundfile

from dyadlink.errors import DyadlinkError
from dyadlink.replaying.plain_files import are_plain_files, session_from_files
from dyadlink.replaying.run import replay
from dyadlink.replaying.session_file import from_session
from rig.lab import read_table
from rig.lab_recorder import stream, write
from rig.outside_amplifier import signal


def replayed(folder, *paths, duration_s=None):
    assert are_plain_files(list(paths))
    source = from_session(session_from_files(list(paths))[0], duration_s)
    results, seconds, _ = replay(source, folder, lambda _: None, lambda _: None, threading.Event())
    return read_table(results), seconds


def saved(path, names, sfreq, seconds, types="eeg"):
    """Every channel has the same signal, a function of time."""
    info = mne.create_info(names, sfreq, types)
    values = 1e-6 * signal(np.arange(round(seconds * sfreq)) / sfreq, 1).T.repeat(info["nchan"], 0)
    mne.io.RawArray(values, info, verbose="error").save(path, verbose="error")
    return path


@pytest.mark.slow
def test_every_real_recording_replays_beside_another(data, tmp_path):
    paths = [path for folder in ("vendor", "strangers") for path in (data / folder).iterdir()]
    paths = [path for path in paths if path.suffix not in (".eeg", ".vmrk", ".fdt")]
    paths += [data / "xdf" / name for name in ("minimal.xdf", "clock_resets.xdf")]
    partner = saved(tmp_path / "a_raw.fif", 1, 100, 5)
    with_values = 0
    for path in paths:
        table, seconds = replayed(tmp_path / path.name, path, partner, duration_s=4)
        assert seconds > 0.8, path
        if seconds == 4:
            assert 0 < table["interbrain", "p1", "p2", "alpha"][1][0] < 0.7, path
            with_values += 1
    assert (len(paths), with_values) == (14, 9)


def test_two_streams_of_one_xdf_are_compared_at_the_same_times_across_a_gap(tmp_path):
    one_s = 900 + np.arange(-300, 4000) / 250.3
    other_s = 900 + np.delete(np.arange(1600), range(700, 730)) / 99.9
    path = write(
        tmp_path / "both.XDF",
        stream(1, "one", one_s, signal(one_s, 1), 250, [(900, 0)]),
        stream(2, "other", other_s + 5e4, signal(other_s, 1), 100, [(900 + 5e4, -5e4)]),
    )
    times_s, plv = replayed(tmp_path, path)[0]["interbrain", "p1", "p2", "beta"]
    assert np.isnan(plv[(times_s > 7.1) & (times_s < 7.3)]).all()
    assert np.isfinite(plv[(times_s < 6.5) | (times_s > 13)]).all()
    assert np.nanmin(plv) > 0.99


@pytest.mark.parametrize(
    ("names", "sfreq", "seconds"),
    [(1, 90, 5), (["a\tb", '<&"x>', "Cz", "CZ", "../y", "=" * 300], 600.615, 5), (2, 250, 1)],
)
def test_odd_files_replay_to_the_end_of_the_shortest(tmp_path, names, sfreq, seconds):
    odd = saved(tmp_path / "ä b.fif.gz", names, sfreq, seconds)
    soundfile.write(
        tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.1, (264_600, 2)), 44_100
    )
    partner = saved(tmp_path / "a_raw.fif", 1, 500, 6)
    table, done_s = replayed(tmp_path, odd, partner, tmp_path / "a.wav")
    assert done_s == pytest.approx(seconds, abs=0.01)
    if seconds > 4:
        assert table["interbrain", "p1", "p2", "alpha"][1].min() > 0.99
        assert np.isfinite(table["brain_audio", "voice1", "p1", "theta"][1]).all()


def test_one_recording_alone_gives_its_markers_and_no_synchrony(data, tmp_path):
    table, seconds = replayed(tmp_path, data / "vendor" / "test.vhdr")
    assert (table, seconds) == ({}, pytest.approx(7.9, abs=0.01))
    assert "0.486000\tStimulus/S253" in (tmp_path / "results/markers.tsv").read_text()
    assert "nothing to compare" in (tmp_path / "results/summary.json").read_text()


def test_what_cannot_be_replayed_says_what_it_holds(data, tmp_path):
    brainless = saved(tmp_path / "a_raw.fif", 3, 100, 1, ["eog", "stim", "stim"])
    for paths, sentence in [
        ([brainless, brainless], "no EEG or MEG. It has 1 eog, 2 stim"),
        ([data / "xdf" / "empty_streams.xdf"], 'no EEG or MEG.*"ctrl"'),
        ([data / "speech" / "mary.wav"] * 2, "only audio"),
        ([tmp_path / "absent.edf"], "no file"),
        ([brainless, tmp_path / "s.toml"], "plain file, but .*s.toml is not"),
    ]:
        with pytest.raises(DyadlinkError, match=sentence):
            replayed(tmp_path, *paths)
    assert not are_plain_files([tmp_path / "s.toml"])
    assert not are_plain_files([tmp_path])
