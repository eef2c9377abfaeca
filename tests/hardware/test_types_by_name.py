"""Each way in types channels by the one rule, and what the user states wins over it."""

import mne
import numpy as np
import pytest

import dyadlink
from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.acquisition.trigger_markers import ChannelMarkers
from dyadlink.analysis_offline.channel_info import complete_info
from dyadlink.analysis_offline.sources.amplifier_columns import amplifier_settings
from dyadlink.analysis_offline.sources.cap import CapChannels
from dyadlink.analysis_offline.study import StudyParticipant
from dyadlink.channel_names import typed_by_name
from dyadlink.config import parse_session
from dyadlink.hardware.lsl.description import read_channels
from dyadlink.notices import Notices
from dyadlink.replaying.brain_file import BrainFile
from dyadlink.signals import Block, Signal
from rig.sources import open_keys, session_of, toml

TYPES = {"C3": "eeg", "C4": "eeg", "EXG1": "misc", "Erg1": "misc", "VEOG": "eog", "MARKER": "stim"}


@pytest.fixture
def keys(tmp_path):
    """A BrainVision file of 40 samples in which all is EEG, and each channel holds 0, 5, 0, 9."""
    values = np.tile(np.repeat([0, 5, 0, 9], 10), (len(TYPES), 1))
    (tmp_path / "a.eeg").write_bytes(values.T.astype("<f4").tobytes())
    (tmp_path / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=a.eeg\n"
        "MarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\n"
        f"NumberOfChannels={len(TYPES)}\nSamplingInterval=4000\n"
        "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\n"
        + "".join(f"Ch{number}={name},,1,uV\n" for number, name in enumerate(TYPES, 1))
    )
    (tmp_path / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
    )
    return {"driver": "file", "path": tmp_path / "a.vhdr"}


def types_of(channels):
    return {channel.name: channel.type for channel in channels}


def test_a_file_a_stream_a_study_and_python_agree(keys):
    source = open_keys(**keys)
    assert types_of(source.layout.channels) == TYPES
    assert source.info.get_channel_types() == list(TYPES.values())

    nodes = "".join(f"<channel><label>{name}</label><type>EEG</type></channel>" for name in TYPES)
    xml = f"<info><desc><channels>{nodes}</channels></desc></info>"
    assert types_of(read_channels(xml, len(TYPES), "EEG").channels) == TYPES

    info = mne.create_info(list(TYPES), 250, "eeg")
    completed, notes = complete_info(StudyParticipant(info, None, [], None, []), 250)
    assert (completed.get_channel_types(), len(notes)) == (list(TYPES.values()), 2)
    assert list(dyadlink.Engine({"a": info, "b": info}).ch_names["a"]) == ["C3", "C4"]


@pytest.mark.parametrize("more", [{}, {"triggers": "Erg1"}])
def test_a_marker_channel_gives_markers_as_does_any_that_triggers_names(keys, more):
    source = open_keys(**keys, **more)
    reader = ChannelMarkers(session_of(eeg=keys | more), "lab", "eeg", source.layout, Notices())
    markers = reader.add(Block(source.read(0, 40), np.arange(40) / 250))
    assert [(marker.time_s, marker.text) for marker in markers] == [(0.04, "5"), (0.12, "9")]


@pytest.mark.parametrize(
    ("more", "changed"),
    [
        ({"ch_types": {"EXG1": "eeg", "VEOG": "eeg"}}, {"EXG1": "eeg", "VEOG": "eeg"}),
        ({"ch_names": {"EXG1": "M1", "Erg1": "Tape"}}, {"M1": "eeg", "Tape": "misc"}),
        ({"ch_names": {"C4": "ECG", "EXG1": "HEOG"}}, {"ECG": "ecg", "HEOG": "eog"}),
        ({"ch_names": {"C4": "ECG"}, "ch_types": {"ECG": "eeg"}}, {"ECG": "eeg"}),
    ],
)
def test_a_stated_type_wins_and_a_new_name_counts(keys, more, changed):
    source = open_keys(**keys, **more)
    types = types_of(source.layout.channels)
    assert changed.items() <= types.items()
    assert source.info.get_channel_types() == list(types.values())
    np.testing.assert_allclose(source.read(10, 11)[:5, 0], 5e-6, rtol=1e-6)


@pytest.mark.parametrize("units", ["mV", {"eeg": "mV"}])
def test_the_unit_of_the_eeg_is_also_that_of_an_input_which_may_be_its_reference(keys, units):
    values = open_keys(**keys, units=units).read(10, 11)[:, 0]
    np.testing.assert_allclose(values, [5e-3] * 5 + [5], rtol=1e-6)


def test_a_spare_input_that_a_participant_lists_is_eeg(keys, tmp_path):
    session = parse_session(
        f'session.name = "x"\nsites.lab.amplifiers.eeg = {toml(keys)}\n'
        'participants.a = { site = "lab", amplifier = "eeg", channels = ["C3", "EXG1"] }',
        tmp_path / "s.toml",
    )
    grid = open_site_grid(session, "lab", {"eeg": open_keys(**keys).layout}, [])
    assert types_of(grid.layout[Signal("brain", "a")]) == {"C3": "eeg", "EXG1": "eeg"}


def test_a_stated_type_outlasts_the_rule_wherever_that_is_applied_again(keys):
    source = open_keys(**keys, ch_types={"EXG1": "eeg"})
    stated = TYPES | {"EXG1": "eeg"}
    assert types_of(typed_by_name(source.layout.channels)) == stated
    participant = StudyParticipant(source.info, None, [], None, [], has_final_types=True)
    assert complete_info(participant, 250)[0].get_channel_types() == list(stated.values())


@pytest.mark.parametrize(
    ("names", "odd"),
    [("Fp1 EEG_Cz-Ref O1.. 1-A7 E128 X1 Ton", "X1 and Ton"), ("Ch1 Ch2 Cz", ""), ("Fz Cz", "")],
)
def test_the_odd_names_among_a_caps_are_said_to_be_taken_for_eeg(names, odd):
    info = mne.create_info(names.split(), 250, "eeg")
    notes = dyadlink.Engine({"a": info, "b": mne.create_info(["Cz"], 250, "eeg")}).notes
    said = [note.partition("not named as electrodes: ")[2].partition(".")[0] for note in notes]
    assert "".join(said) == odd


def test_two_caps_given_to_one_person_are_warned_of_by_the_engine_and_by_a_study(tmp_path):
    info = mne.create_info(["Fz", "Cz", "Fz_2", "Cz_2"], 250, "eeg")
    mne.io.RawArray(np.ones((4, 10)), info, verbose="error").save(tmp_path / "a_raw.fif")
    assert any("two caps" in note for note in dyadlink.Engine({"a": info, "b": info}).notes)
    file = BrainFile(amplifier_settings(tmp_path / "a_raw.fif", {}))
    assert "two caps" in CapChannels(file, [0, 1, 2, 3], None).remarks[0]
    assert CapChannels(file, [2, 3], None).remarks == []
