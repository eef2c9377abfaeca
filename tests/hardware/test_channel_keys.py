"""The keys that give or correct names, types, units and positions, and files of odd kinds."""

import mne
import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.registry import remarks
from dyadlink.signals import channels_of
from rig.sources import open_keys


def saved(folder, names, types="eeg", n_samples=10, first_samp=0, annotations=None):
    info = mne.create_info(names, 100, types)
    raw = mne.io.RawArray(np.ones((info["nchan"], n_samples)), info, first_samp, verbose="error")
    raw.set_annotations(annotations).save(folder / "a_raw.fif", verbose="error")
    return {"driver": "file", "path": folder / "a_raw.fif"}


def test_names_types_and_units_apply_in_that_order_and_later_entries_win(tmp_path):
    source = open_keys(
        **saved(tmp_path, ["A1", "A2", "EXG1", "EXG2", "[x]", "M"], ["eeg"] * 5 + ["grad"]),
        ch_names={"a1": "Cz", "A2": "A1"},
        ch_types={"exg?": "EOG", "EXG2": "misc", "[x]": "stim"},
        units={"*": "0.5 µV", "eog": "mV", "grad": "fT/cm"},
    )
    assert [(c.name, c.type) for c in source.layout.channels] == [
        *[("Cz", "eeg"), ("A1", "eeg"), ("EXG1", "eog")],
        *[("EXG2", "misc"), ("[x]", "stim"), ("M", "grad")],
    ]
    np.testing.assert_allclose(source.read(0, 1)[:, 0], [5e-7, 5e-7, 1e-3, 1, 1, 1e-13], rtol=1e-6)
    assert source.info.ch_names == [channel.name for channel in source.layout.channels]
    assert source.info.get_channel_types() == [channel.type for channel in source.layout.channels]


@pytest.mark.parametrize("name", ["test.vhdr", "test.bdf", "test.edf", "test_raw.set"])
def test_units_replace_what_a_file_states_and_are_not_applied_on_top(data, name):
    keys = {"driver": "file", "path": data / "vendor" / name}
    stated, same, other = (
        open_keys(**keys, **more).read(0, 50)[0] for more in ({}, {"units": "uV"}, {"units": "mV"})
    )
    assert stated.any()
    np.testing.assert_allclose([same, other], [stated, 1000 * stated], rtol=1e-6)


def test_an_edf_file_with_no_unit_is_not_taken_to_be_in_volts(data, tmp_path):
    whole = (data / "strangers" / "eyes-closed-1.edf").read_bytes()
    (tmp_path / "a.EDF").write_bytes(whole.replace(b"uV      ", b" " * 8, 31))
    assert "is not known" in remarks(open_keys(driver="file", path=tmp_path / "a.EDF"), "a", "b")[0]
    given = open_keys(driver="file", path=tmp_path / "a.EDF", units="uV")
    stated = open_keys(driver="file", path=data / "strangers" / "eyes-closed-1.edf")
    np.testing.assert_allclose(given.read(0, 50), stated.read(0, 50), rtol=1e-6)
    assert remarks(given, "a", "b") == remarks(stated, "a", "b") == []


def test_a_montage_names_and_places_the_channels_as_mne_does(tmp_path):
    source = open_keys(**saved(tmp_path, 18), ch_names="BioSemi16", montage="biosemi16")
    montage = mne.channels.make_standard_montage("biosemi16")
    expected = mne.create_info(montage.ch_names, 100, "eeg").set_montage(montage)
    assert source.layout.channels[:16] == channels_of(expected)
    assert [(c.name, c.loc) for c in source.layout.channels[16:]] == [("16", ()), ("17", ())]
    assert 'no position for "16", "17"' in source.remarks[0]


@pytest.mark.parametrize("row", ["Cz,0.01,0,0.09", "Cz;0,01;0;0,09", "Cz\t0,01\t0\t0.09"])
def test_a_table_of_positions_may_have_any_separator_but_must_fit_a_head(tmp_path, row):
    keys = saved(tmp_path, ["Cz"]) | {"montage": tmp_path / "cap.csv"}
    keys["montage"].write_text(f"{row[2].join(['name', 'x', 'y', 'z'])}\n{row}")
    assert open_keys(**keys).layout.channels[0].loc[:3] == pytest.approx((0.01, 0, 0.09))
    keys["montage"].write_text("name,x,y,z\nCz,0,0,900")
    with pytest.raises(DyadlinkError, match=r"about 900 from .* in metres"):
        open_keys(**keys)


def test_a_caps_names_pass_over_a_trigger_channel_that_comes_first(tmp_path):
    keys = saved(tmp_path, ["Trig1", *(f"A{number}" for number in range(1, 17))])
    names = [channel.name for channel in open_keys(**keys, ch_names="biosemi16").layout.channels]
    assert names[:3] == ["Trig1", "Fp1", "Fp2"]


def test_a_file_that_was_cut_short_or_has_lost_its_markers_says_so(data, tmp_path):
    whole = (data / "strangers" / "eyes-closed-1.edf").read_bytes()
    (tmp_path / "cut.edf").write_bytes(whole[: len(whole) // 2])
    for name in ("test.vhdr", "test.eeg"):
        (tmp_path / name).write_bytes((data / "vendor" / name).read_bytes())
    for name, cause in [("cut.edf", "file size"), ("test.vhdr", "test.vmrk")]:
        assert cause in " ".join(open_keys(driver="file", path=tmp_path / name).remarks)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_labs_own_montage_is_read_however_it_was_saved(tmp_path, encoding):
    text = "C3 -1 0 0\r\n\r\nCZ 0 0 1\r\nC4 1 0 0\r\n"
    (tmp_path / "Cap ä.sfp").write_bytes(text.encode(encoding))
    keys = saved(tmp_path, ["Cz", "c3", "C4"])
    channels = open_keys(folder=tmp_path, **keys, montage="Cap ä.sfp").layout.channels
    expected = np.array([[0, 0, 1], [-1, 0, 0], [1, 0, 0]]) * 0.095
    np.testing.assert_allclose([channel.loc[:3] for channel in channels], expected, atol=1e-9)
    assert open_keys(**keys, montage="standard_1020").layout.channels[0].loc[2] > 0.1


@pytest.mark.parametrize(
    ("keys", "sentence"),
    [
        ({"units": "microvoltz"}, r"line 2: .*eeg.units holds .* no unit"),
        ({"units": "0 uV"}, "no unit"),
        ({"units": "fT"}, "tesla for channels of type eeg"),
        ({"units": {"Oz": "uV"}}, 'units has "Oz", but it has only "C3", "C4"'),
        ({"ch_types": {"C3": "eo"}}, 'mean "eog"'),
        ({"ch_types": {"eog": ["C3"]}}, "as in"),
        ({"ch_names": ["a", "b", "c"]}, "3 names, but it has 2 channels"),
        ({"ch_names": {"C3": "C4"}}, 'two channels are "C4"'),
        ({"ch_names": [1, 2]}, "in quotes"),
        ({"montage": "biosemi46"}, "Did you mean"),
        ({"montage": "GSN-HydroCel-32"}, "none of its EEG channels"),
        ({"montage": "absent.elc"}, "Cannot read .*absent.elc"),
        ({"stream": 1}, "only XDF files"),
    ],
)
def test_a_mistake_is_named(tmp_path, keys, sentence):
    with pytest.raises(DyadlinkError, match=sentence):
        open_keys(**saved(tmp_path, ["C3", "C4"]), **keys)


@pytest.mark.parametrize("pause", ["BAD_ACQ_SKIP", "BAD_gap"])
def test_annotations_are_markers_at_their_samples_and_a_pause_is_a_gap(tmp_path, pause):
    annotations = mne.Annotations([0.25, 1], [0, 0.5], ["gö", pause])
    source = open_keys(**saved(tmp_path, 1, "eeg", 200, 12_345, annotations))
    assert source.markers == [(25, "gö"), (100, pause)]
    assert np.flatnonzero(np.isnan(source.read(0, 200)[0])).tolist() == list(range(100, 150))


def test_a_real_files_markers_are_mnes_events(data):
    path = data / "vendor" / "test.vhdr"
    raw = mne.io.read_raw(path, verbose="error")
    events, _ = mne.events_from_annotations(raw, regexp=None, verbose="error")
    assert [at for at, _ in open_keys(driver="file", path=path).markers] == events[:, 0].tolist()


def test_the_epochs_of_a_real_dyad_lie_at_their_events(data):
    for path in (data / "dyad").iterdir():
        epochs = mne.read_epochs(path, verbose="error")
        source = open_keys(driver="file", path=path)
        event = epochs.events[0, 0]
        around = source.read(event - 251, event + 252)
        np.testing.assert_allclose(around[:, 1:-1], epochs.get_data()[0], rtol=1e-6)
        assert np.isnan(around[:, [0, -1]]).all()
        assert [at for at, _ in source.markers] == epochs.events[:, 0].tolist()


def test_a_channel_of_codes_that_the_file_calls_eeg_is_not_scaled_to_volts(data):
    keys = {"driver": "file", "path": data / "vendor" / "test.vhdr"}
    microvolts = 1e6 * open_keys(**keys).read(0, 50)[0]
    source = open_keys(**keys, triggers="fp1")
    assert source.layout.channels[0].type == "stim"
    np.testing.assert_allclose(source.read(0, 50)[0], microvolts, rtol=1e-6)


@pytest.mark.parametrize("text", ["New Segment/", "boundary", "EDGE boundary"])
def test_a_place_where_a_recording_was_cut_is_named_and_not_analysed_across(tmp_path, text):
    annotations = mne.Annotations([0, 1.5], 0, text)
    source = open_keys(**saved(tmp_path, 1, "eeg", 200, 0, annotations))
    assert np.flatnonzero(np.isnan(source.read(0, 200)[0])).tolist() == [150]
    assert "1 place, the first at 1.5 s" in source.remarks[0]


def test_an_edf_file_that_calls_itself_interrupted_says_so(data, tmp_path):
    whole = bytearray((data / "vendor" / "test.edf").read_bytes())
    whole[192:197] = b"EDF+D"
    (tmp_path / "a.edf").write_bytes(whole)
    assert "EDF+D" in open_keys(driver="file", path=tmp_path / "a.edf").remarks[0]


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_an_edf_annotation_keeps_its_accents(tmp_path, encoding):
    # One record of 1 s, with 10 samples of Cz and 40 bytes of annotations.
    fields = [("0", 8), ("X X X X", 80), ("Startdate X X X X", 80), ("01.01.20", 8)]
    fields += [("00.00.00", 8), ("768", 8), ("EDF+C", 44), ("1", 8), ("1", 8), ("2", 4)]
    fields += [("Cz", 16), ("EDF Annotations", 16), ("", 160), ("uV", 8), ("", 8)]
    fields += [(limit, 8) for limit in ["-32768", "-32768", "32767", "32767"] * 2]
    fields += [("", 160), ("10", 8), ("20", 8), ("", 64)]
    header = "".join(text.ljust(width) for text, width in fields).encode()
    annotations = "+0\x14\x14\0+0.5\x14Tür zu\x14\0".encode(encoding).ljust(40, b"\0")
    (tmp_path / "a.edf").write_bytes(header + bytes(20) + annotations)
    (marker,) = open_keys(driver="file", path=tmp_path / "a.edf").markers
    assert marker.text == "Tür zu"
