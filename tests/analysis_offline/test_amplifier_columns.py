"""A study's table opens what a session file opens, with an amplifier's keys as its columns."""

import mne
import numpy as np
import pytest
import soundfile

from dyadlink.analysis_offline.channel_info import complete_info
from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.table import read_table
from dyadlink.errors import DyadlinkError
from dyadlink.signals import channels_of
from rig.lab_recorder import stream, write

SECONDS = 8
SFREQ = 128


def opened(folder, *lines):
    """The session of a table with these lines, in which everybody hears 8 s of noise."""
    noise = np.random.default_rng(0).normal(0, 0.1, 1000 * SECONDS)
    soundfile.write(folder / "talk.wav", noise, 1000)
    header, *rows = lines
    table = [f"dyad\theard\tparticipant\tbrain\t{header}", *(f"1\ttalk.wav\t{row}" for row in rows)]
    (folder / "study.tsv").write_text("\n".join(table).replace("|", "\t"))
    return ListedSession("1", tuple(read_table(folder / "study.tsv")["1"])).open(SFREQ)


def saved(path, names, types="eeg", seconds=SECONDS, marks=(), **rows):
    """Noise of 10 microvolts, but for the channels in `rows`."""
    data = np.random.default_rng(1).normal(0, 1e-5, (len(names), seconds * SFREQ))
    for name, row in rows.items():
        data[names.index(name)] = row
    raw = mne.io.RawArray(data, mne.create_info(names, SFREQ, types), verbose="error")
    raw.set_annotations(mne.Annotations(*zip(*marks, strict=True)) if marks else None)
    raw.save(path, fmt="double", verbose="error")
    return data


def samples(dyad, name):
    return dyad.participants[name].track.read(0, dyad.n_points)


def turns(dyad):
    return [round(block.spans[0][0], 3) for block in dyad.blocks]


def test_two_people_in_one_xdf_file_stay_aligned_by_its_timestamps(tmp_path):
    """The second began 1.3 s earlier, at another rate, on a computer whose clock is 50 s ahead."""
    one_s = 900 + np.arange(3000) / 250.3
    other_s = 898.7 + np.arange(1400) / 99.9
    write(
        tmp_path / "both.xdf",
        stream(1, "left", one_s, np.sin(20 * one_s)[:, None], 250, [(900, 0)]),
        stream(2, "right", other_s + 50, np.sin(20 * other_s)[:, None], 100, [(950, -50)]),
        stream(3, "cues", [904.5], ["go"], 0, [(900, 0)]),
    )
    dyad = opened(
        tmp_path, "stream|offset_s|units|turn_marker", "A|both.xdf|1||V", "B|both.xdf|right|2|V|go"
    )
    truth = np.sin(20 * (902 + np.arange(SECONDS * SFREQ) / SFREQ))
    for name in "AB":
        assert abs(samples(dyad, name)[0] - truth).max() < 20 * 0.0005  # half a millisecond
    assert turns(dyad) == [2.5]
    with pytest.raises(DyadlinkError, match=r'stream = "left".*stream = "right"'):
        opened(tmp_path, "offset_s", "A|both.xdf|2")


@pytest.mark.parametrize("key", ["source_id", "name"])
@pytest.mark.parametrize(
    ("cell", "number"),
    [("1", 0), ("2.0", 0), ("number=1", 1), ("Name = 1", 2), ("17", 3), ("017", 3), ("4", 4)],
)
def test_digits_choose_a_stream_only_if_they_can_mean_no_other(tmp_path, key, cell, number):
    times_s = np.arange(100 * SECONDS) / 100
    streams = []
    for at, digits in enumerate(["2", "1", "017", "4"], 1):
        header = {"name": f"s{at}", key: digits}
        values = np.full((len(times_s), 1), at)
        streams.append(stream(at, timestamps_s=times_s, values=values, sfreq=100, **header))
    write(tmp_path / "a.xdf", *streams)
    lines = ("stream|units", f"A|a.xdf|{cell}|V")
    if number:
        assert np.nanmedian(samples(opened(tmp_path, *lines), "A")) == pytest.approx(number, 0.01)
    else:
        with pytest.raises(DyadlinkError, match=r"number 1.* or .*number 2.*number=.*name="):
            opened(tmp_path, *lines)


def test_names_types_and_units_are_given_as_in_a_session_file(tmp_path):
    data = saved(tmp_path / "a_raw.fif", ["1", "2", "3"])
    dyad = opened(
        tmp_path,
        "ch_names|ch_types|units|montage",
        "A|a_raw.fif|Cz, T7, x|x=eog|T7=mV|standard_1020",
    )
    cz, t7, eye = channels_of(dyad.participants["A"].info)
    assert [(one.name, one.type) for one in (t7, eye)] == [("T7", "eeg"), ("x", "eog")]
    assert t7.loc[0] < -0.07 < -0.01 < cz.loc[0]
    np.testing.assert_allclose(samples(dyad, "A"), data * [[1], [1e-3], [1]], rtol=1e-6)


def test_a_type_that_the_table_gives_is_not_guessed_again(tmp_path):
    saved(tmp_path / "a_raw.fif", ["Cz", "EXG1", "EXG2"])
    dyad = opened(tmp_path, "ch_types", "A|a_raw.fif|EXG1=eeg")
    info, _ = complete_info(dyad.participants["A"], SFREQ)
    assert info.get_channel_types() == ["eeg", "eeg", "misc"]


def test_a_montage_is_checked_as_a_session_files_is(tmp_path):
    saved(tmp_path / "a_raw.fif", ["X1", "X2", "X3"])
    with pytest.raises(DyadlinkError, match=r"a_raw\.fif.*montage"):
        opened(tmp_path, "montage", "A|a_raw.fif|biosemi64")
    dyad = opened(tmp_path, "montage|ch_names", "A|a_raw.fif|biosemi64|X1=Cz; X2=Fz")
    assert [text for text in dyad.warnings if '"X3"' in text]


@pytest.mark.parametrize(
    ("header", "cell", "sentence"),
    [
        ("stream", "left", "Line 2 of .*only XDF files"),
        ("ch_types", "Cz=eyes", "Line 2 of .*no type of channel"),
        ("ch_types", "eog, ecg", "Line 2 of .*Give pairs"),
        ("units", "furlongs", "Line 2 of .*no unit"),
        ("trigger_mask", "low", "Line 2 of .*trigger_mask"),
        ("ch_names", "Pz=Oz", 'ch_names has "Pz"'),
    ],
)
def test_a_mistake_in_them_is_named(tmp_path, header, cell, sentence):
    saved(tmp_path / "a_raw.fif", ["Cz"])
    with pytest.raises(DyadlinkError, match=sentence):
        opened(tmp_path, header, f"A|a_raw.fif|{cell}")


def test_the_users_own_columns_are_not_taken_for_misspelt_keys(tmp_path):
    saved(tmp_path / "a_raw.fif", ["Cz"])
    assert opened(tmp_path, "team|unit|trigger", "A|a_raw.fif|red|3|x").participants


def pulses(*codes, idle=0):
    """A code of 0.1 s at 1 s, 2 s and so on."""
    line = np.full(SECONDS * SFREQ, idle)
    for second, code in enumerate(codes, start=1):
        line[second * SFREQ : second * SFREQ + 13] |= code
    return line


def test_triggers_are_read_as_a_site_reads_them(tmp_path):
    falling = pulses(9, 5)
    falling[SFREQ + 13 : SFREQ + 26] = 5  # straight from 9, with no zero between
    saved(tmp_path / "a_raw.fif", ["Cz", "Status"], ["eeg", "stim"], Status=falling | 0x1C0000)
    assert turns(opened(tmp_path, "turn_marker", "A|a_raw.fif|9")) == [1]

    saved(tmp_path / "b_raw.fif", ["Cz", "in"], **{"in": pulses(5, 9, 5, idle=0x100)})
    with pytest.raises(DyadlinkError, match=r'no marker "5".*trigger_mask'):
        opened(tmp_path, "turn_marker|triggers", "A|b_raw.fif|5|in")
    dyad = opened(tmp_path, "turn_marker|triggers|trigger_mask", "A|b_raw.fif|5|in|0xFF")
    assert turns(dyad) == [1, 3]
    assert dyad.participants["A"].info.get_channel_types() == ["eeg", "stim"]


def test_of_several_trigger_channels_with_no_obvious_one_all_count(tmp_path):
    types = ["eeg", "stim", "stim"]
    saved(tmp_path / "a_raw.fif", ["Cz", "x", "y"], types, x=pulses(5), y=pulses(0, 5))
    assert turns(opened(tmp_path, "turn_marker", "A|a_raw.fif|5")) == [1, 2]
    assert turns(opened(tmp_path, "turn_marker|triggers", "A|a_raw.fif|5|y")) == [2]


def test_a_skipped_acquisition_is_a_gap_and_not_zeros(tmp_path):
    saved(tmp_path / "a_raw.fif", ["Cz"], marks=[(2, 1, "BAD_gap"), (5, 1, "bad cough")])
    dyad = opened(tmp_path, "offset_s", "A|a_raw.fif|0")
    assert np.flatnonzero(np.isnan(samples(dyad, "A")[0])).tolist() == [*range(256, 384)]
    assert (5, 6) in dyad.participants["A"].bad_spans


@pytest.mark.parametrize(
    ("header", "one", "other", "n_warnings"),
    [
        ("turn_marker", "1", "2", 0),
        ("rest_marker", "1", "", 1),
        ("sound", "short.wav", "", 1),
    ],
)
def test_cells_that_do_not_do_what_they_seem_to_are_named(tmp_path, header, one, other, n_warnings):
    soundfile.write(tmp_path / "short.wav", np.zeros(5000), 1000)
    saved(tmp_path / "a_raw.fif", ["Fz", "Cz"], marks=[(1, 0, "1"), (3, 0, "2")])
    rows = [f"A|a_raw.fif|0|Fz|{one}", f"B|a_raw.fif||Cz|{other}"]
    assert len(opened(tmp_path, f"offset_s|channels|{header}", *rows).warnings) == n_warnings
