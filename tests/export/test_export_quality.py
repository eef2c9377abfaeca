"""What was bad in a session is bad in every export of it, and in a study of it."""

import csv
import json

import mne
import mne_bids
import numpy as np
import pytest
import pyxdf
import soundfile

import dyadlink
from dyadlink.analysis_offline.cache import Cache
from dyadlink.analysis_offline.entrainment.cases import PREPARATION
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.settings import StudyCleaning, StudySettings
from dyadlink.analysis_offline.sources.discovery import find_study
from dyadlink.analysis_offline.sources.listed import ListedSession
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.errors import DyadlinkError
from dyadlink.recording.bad_marks import ChannelMarked, StretchMarked
from rig.commands import run_dyadlink
from rig.planted import SESSION, START_S, PlantedSite, layout, sample_times

SECONDS = 40
SFREQ = 250
NAMES = ["Fp1", "F3", "F4", "C3", "C4", "T8", "P3", "P4", "O1", "O2"]
# Of p1. F3 hums, O2 is flat, the operator marks C3, and the session file lists C4.
BADS = ["F3", "C3", "C4", "O2"]
# As (description, channels, start, stop).
SPANS = [
    ("BAD_railing", ("P3",), 4, 6),
    ("BAD_marked", (), 10, 12.5),
    ("BAD_flat", (), 20, 25),
]


def real_eeg(data, person):
    raw = mne.io.read_raw(data / f"strangers/eyes-closed-{person}.edf", verbose="error")
    eeg = raw.get_data(NAMES, stop=1000 * SECONDS)[:, :: 1000 // SFREQ]
    return mne.filter.filter_data(eeg, SFREQ, 1, None, verbose=False)


def spoiled_eeg(data):
    eeg = real_eeg(data, 1)
    eeg[1] += 400e-6 * np.sin(2 * np.pi * 50 * np.arange(eeg.shape[1]) / SFREQ)
    eeg[9] *= 0.2e-6 / eeg[9].std()
    eeg[6, 4 * SFREQ : 6 * SFREQ] = (1000 * eeg[6, 4 * SFREQ : 6 * SFREQ]).clip(-3e-3, 3e-3)
    eeg += 0.01
    eeg[:, 20 * SFREQ : 25 * SFREQ] = 0
    return eeg


def plant(site, eeg):
    own = layout(SFREQ, "float64", **dict.fromkeys(NAMES, "eeg"))
    times_s = sample_times(0, SECONDS, SFREQ)
    site.amplifier(own, times_s, lambda at_s: eeg[:, (at_s * SFREQ).astype(int)])


@pytest.fixture(scope="module")
def session(data, tmp_path_factory):
    """p2's cap is dead from 8 s on, and their microphone from 30 s."""
    folder = tmp_path_factory.mktemp("session")
    text = SESSION.replace('"a", amplifier', '"a", cleaning.bad_channels = ["c4"], amplifier')
    speech, sfreq = soundfile.read(data / "speech/sample.wav")
    speech = np.pad(speech, (0, 10 * sfreq))
    with PlantedSite(folder, "a", SECONDS, session=text) as a:
        plant(a, spoiled_eeg(data))
        for channel, is_bad in [("C3", True), ("F4", True), ("F4", False), ("O2", False)]:
            a.event(ChannelMarked("p1", channel, is_bad), 15)
        for start_s, is_bad in [(10, True), (30, True), (30, False)]:
            a.event(StretchMarked("p1", START_S + start_s, START_S + start_s + 2.5, is_bad), 35)
    with PlantedSite(folder, "b", SECONDS, session=text) as b:
        b.probes()
        plant(b, real_eeg(data, 2) * (np.arange(SECONDS * SFREQ) < 8 * SFREQ))
        times_s = [sample_times(0, SECONDS, sfreq)]
        b.sound("spoken by p2", sfreq, times_s, lambda at_s: speech[(at_s * sfreq).astype(int)])
    return folder


@pytest.fixture(scope="module")
def exports(session, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    for kind in ("fif", "bids", "xdf"):
        said = run_dyadlink("export", session, "--format", kind, "--output", folder / kind)
        assert "The EEG or MEG of p2 is flat for 32.0 s of 40.0, first at 8.0 s." in said
    return folder


def bad_spans(raw):
    return [
        (one["description"], one.get("ch_names", ()), *np.round([start_s, stop_s], 1))
        for one in raw.annotations
        for start_s, stop_s in [(one["onset"], one["onset"] + one["duration"])]
    ]


def test_fif_and_read_recording_have_the_bad_channels_and_spans(session, exports):
    recording = dyadlink.read_recording(session)
    for name, bads, spans in [("p1", BADS, SPANS), ("p2", [], [("BAD_flat", (), 8, 40)])]:
        stored = mne.io.read_raw_fif(exports / f"fif/{name}_raw.fif", verbose="error")
        for raw in (stored, recording.raw(name)):
            assert (raw.info["bads"], bad_spans(raw)) == (bads, spans)


def test_bids_has_them_with_their_reasons(exports):
    (path,) = sorted((exports / "bids").rglob("*.vhdr"))[:1]
    raw = mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(path), verbose="error")
    assert raw.info["bads"] == BADS
    tables = {}
    for name in ("channels", "events"):
        with next(path.parent.glob(f"*_{name}.tsv")).open(encoding="utf-8", newline="") as file:
            tables[name] = list(csv.DictReader(file, delimiter="\t"))
    reasons = [row["status_description"] for row in tables["channels"] if row["status"] == "bad"]
    assert reasons == ["mains", "marked", "n/a", "flat"]
    events = [(row["trial_type"], row["channel"], float(row["onset"])) for row in tables["events"]]
    assert events[1:] == [(text, "".join(names) or "n/a", at_s) for text, names, at_s, _ in SPANS]


def test_xdf_has_them(exports):
    streams, _ = pyxdf.load_xdf(exports / "xdf/planted.xdf", [{"name": "p1"}, {"type": "BadSpans"}])
    channels = streams[0]["info"]["desc"][0]["channels"][0]["channel"]
    assert [one["label"][0] for one in channels if one.get("status") == ["bad"]] == BADS
    spans = [json.loads(text) for (text,) in streams[1]["time_series"]]
    own = [(s["reason"], tuple(s.get("channels", ()))) for s in spans if s["participant"] == "p1"]
    assert own == [span[:2] for span in SPANS]


def test_export_json_sums_up_each_signal(exports):
    manifest = json.loads((exports / "fif/export.json").read_bytes())
    seconds = {
        (one["participant"], one["kind"]): {"usable": one["usable_s"], **one["unusable_s"]}
        for one in manifest["quality"]
    }
    assert seconds["p1", "brain"] == pytest.approx({"usable": 32.5, "flat": 5, "marked": 2.5})
    assert seconds["p2", "brain"] == pytest.approx({"usable": 8, "flat": 32})
    assert seconds["p2", "voice"] == pytest.approx({"usable": 30, "silent": 10})
    assert seconds["p2", "clock"] == seconds["p2", "markers"] == {"usable": 40}
    assert manifest["participants"]["p1"]["bad_channels"] == BADS
    assert [span["reason"] for span in manifest["sounds"][0]["bad_spans"]] == ["BAD_silent"]


def study_of(source, folder):
    settings = StudySettings("entrainment", cleaning=StudyCleaning(is_on=False))
    return SessionData(source, settings, PREPARATION, Cache(folder / "cache"))


def usable_at(study, times_s):
    usable = study.usable("p1", study.cleaned("p1"))
    return [time_s for time_s in times_s if usable[128 * time_s]]


@pytest.mark.parametrize("kind", ["recordings", "fif"])
def test_a_study_leaves_out_what_is_bad_and_names_who_is_unusable(session, exports, kind, tmp_path):
    folder = session if kind == "recordings" else exports / kind
    (source,) = find_study(folder, lambda *_: None).sources
    study = study_of(source, tmp_path)
    cleaned = study.cleaned("p1")
    assert cleaned.log.dropped == BADS
    assert usable_at(study, [1, 5, 11, 16, 22, 28, 35]) == [1, 16, 28]
    assert np.ptp(cleaned.data[:, 128:-128], axis=1).max() < 500e-6  # no step of 10 mV is left
    with pytest.raises(DyadlinkError, match=r"For p2: .* of p2 is flat for 32\.0 s"):
        study.cleaned("p2")


def test_a_study_of_other_peoples_files_assesses_them_too(data, tmp_path):
    soundfile.write(tmp_path / "talk.wav", 0.1 * np.sin(np.arange(1000 * SECONDS)), 1000)
    entries = []
    for name, eeg in {
        "p1": spoiled_eeg(data),
        "p2": real_eeg(data, 2),
        "p3": real_eeg(data, 2),
    }.items():
        raw = mne.io.RawArray(eeg, mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
        raw.save(tmp_path / f"{name}_raw.fif", fmt="double", verbose="error")
        entries.append(
            ParticipantEntry(name, tmp_path / f"{name}_raw.fif", heard=tmp_path / "talk.wav")
        )
    study = study_of(ListedSession("d", tuple(entries)), tmp_path)
    assert study.cleaned("p1").log.dropped == ["F3", "O2"]
    assert usable_at(study, [1, 5, 11, 22, 28]) == [1, 11, 28]
    with pytest.raises(DyadlinkError, match="the same samples as that of p2"):
        study.cleaned("p3")
