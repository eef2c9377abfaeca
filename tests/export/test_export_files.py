"""What the exported files hold, and how they are written."""

import mne
import msgspec
import numpy as np
import pytest
import soundfile

from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.align import align
from dyadlink.export.formats import fif
from dyadlink.export.formats.fif import write_as_fif
from dyadlink.recording.amplifier_info import amplifier_event
from dyadlink.recording.events import Copied
from dyadlink.recording.reader import find_recordings
from dyadlink.signals import Layout, channels_of
from rig.exporting import TWO, clockwork, errors_ms, export, plant_a, spans
from rig.planted import FAR, SESSION, PlantedSite, layout, sample_times

SHARED = """
[session]
name = "one room"
[sites.a.amplifiers]
eeg = { driver = "lsl", name = "caps" }
slow = { driver = "lsl", name = "slow", delay_ms = 20 }
spare = { driver = "lsl", name = "spare" }
[participants]
"../Päivi" = { site = "a", amplifier = "eeg", channels = ["B", "A"] }
p2 = { site = "a", amplifier = "eeg", channels = ["Åä Ж:&amp; longer than 15", "Eye"] }
p3 = { site = "a", amplifier = "slow" }
"""


def test_each_gets_their_own_channels_and_their_amplifiers_triggers_and_auxiliaries(tmp_path):
    odd = "Åä Ж:&amp; longer than 15"
    kinds = {"A": "eeg", "B": "eeg", odd: "eeg", "Unused": "eeg", "Eye": "eog", "Aux": "misc"}
    pulses = {500: 2**24 + 1, 502: 3, 503: 4, 1777: -32765}
    times_s = sample_times(0, 2, 1000.3)

    def data_at(part_s):
        counts = np.searchsorted(times_s, part_s)
        return [*np.outer(range(6), np.ones(len(counts))), [pulses.get(n, 0) for n in counts]]

    with PlantedSite(tmp_path, "a", 2, session=SHARED) as site:
        site.amplifier(layout(1000, "float64", **kinds, STI="stim"), times_s, data_at)
        slow_s = sample_times(0.02, 2.02, 128)
        site.amplifier(layout(128, **TWO), slow_s, lambda t: clockwork(t - 0.02), "slow")
    raws, report = export(tmp_path, sfreq=250)
    assert (tmp_path / "out/%2E.%2FPäivi_raw.fif").exists()
    assert raws["../Päivi"].ch_names == ["B", "A", "Aux", "STI"]
    assert raws["p2"].ch_names == [r"\xc5\xe4 \u0416:&amp; longer than 15", "Eye", "Aux", "STI"]
    assert raws["p2"].get_data()[:3, 100] == pytest.approx([2, 4, 5])
    (codes,) = raws["p2"].get_data("STI")
    assert codes[codes != 0].tolist() == list(pulses.values())
    assert np.flatnonzero(codes).tolist() == [125, 127, 128, 444]
    assert abs(errors_ms(raws["p3"])[20:-20]).max() < 0.1
    assert report["participants"]["p3"]["runs"][0]["delay"]["used"] == "setting"
    assert "is not assigned to a participant" in report["notes"][0]
    assert "begin up to 2 samples late" in report["notes"][1]


def test_an_audio_copy_that_its_source_calls_eeg_is_not_exported_as_eeg(tmp_path):
    copy = 'audio_copy = { channel = "Cos", sound = "heard by p2" }'
    session = SESSION.replace('"right" }', f'"right", {copy} }}')
    with PlantedSite(tmp_path, "b", 1, session=session) as site:
        site.amplifier(layout(500, **TWO), sample_times(0, 1, 500), clockwork)
    assert export(tmp_path)[0]["p2"].get_channel_types() == ["eeg", "misc"]


TEXTS = [
    "a:b;c,d",
    "привет 你好",
    "😀 &amp; &quot;",
    "&#128512;",
    "two\nlines\t",
    "=1+1",
    "x" * 4096,
]
MISREAD = ["badger", "BAD_ACQ_SKIP", "Edge", "", "{COLON}", "nul\0"]


def test_markers_are_annotations_timed_offline_and_their_text_stays_text(tmp_path):
    texts = TEXTS + MISREAD
    with PlantedSite(tmp_path, "a", 5) as a, PlantedSite(tmp_path, "b", 5, **FAR) as b:
        b.probes()
        a.amplifier(layout(500, **TWO), sample_times(0, 5, 500), clockwork)
        for at, text in enumerate(texts):
            for site in (a, b)[at % 2 :]:
                site.marker(1 + at / 5, text, "b", FAR["live_error_s"])
        a.marker(-1, "early")
    raws, report = export(tmp_path)
    found = raws["p1"].annotations
    assert found.onset == pytest.approx(1 + np.arange(len(texts)) / 5, abs=1e-4)
    assert list(found.description[: len(TEXTS)]) == TEXTS
    assert [extras["text"] for extras in found.extras] == texts
    assert {extras["site"] for extras in found.extras} == {"b"}
    events, _ = mne.events_from_annotations(raws["p1"], regexp="(?i)(?!bad|edge)", verbose="error")
    assert events[:, 0].tolist() == list(range(500, 500 + 100 * len(texts), 100))
    assert [marker["text"] for marker in report["markers"]] == ["early", *texts]
    assert any("1 of the markers came before the start" in note for note in report["notes"])


def test_markers_late_in_a_long_session_keep_their_samples_in_32_bit_onsets(tmp_path):
    onsets_s = np.sort(np.random.default_rng(0).uniform(16_000, 16_200, 300))
    with PlantedSite(tmp_path, "a", 16_200) as site:
        site.amplifier(layout(1000, Cz="eeg"), sample_times(0, 1, 1000), np.sin)
        for onset_s in onsets_s:
            site.marker(onset_s, "x")
    raws, report = export(tmp_path)
    events, _ = mne.events_from_annotations(raws["p1"], verbose="error")
    assert events[:, 0].tolist() == np.rint(1000 * onsets_s).tolist()
    exact_s = [extras["onset_s"] for extras in raws["p1"].annotations.extras if extras]
    assert exact_s == pytest.approx(onsets_s, abs=1e-9)
    assert "FIF rounds the onsets" in report["notes"][-1]


def test_a_sound_has_the_brains_start_and_clock_and_is_silent_in_a_gap(tmp_path):
    def sound_at(times_s):
        return 0.5 * np.sin(2 * np.pi * (100 + 30 * times_s) * times_s)

    plant_a(tmp_path, 12)
    segments_s = [sample_times(0, 5, 16_002), sample_times(5.1, 12, 16_002)]
    with PlantedSite(tmp_path, "b", 12, **FAR) as site:
        site.probes()
        site.sound("heard by p2", 16_000.0, segments_s, sound_at)
        site.sound("spoken by p2", 16_000.0, segments_s, sound_at)
    (tmp_path / "b_spoken by p2.wav").unlink()
    _, report = export(tmp_path)
    sound, sfreq = soundfile.read(tmp_path / "out/heard-by-p2.wav")
    assert (sfreq, len(sound)) == (16_000, 192_000)
    assert not sound[80_003:81_597].any()
    for first in (0, 64_000, 82_000, 176_000):
        times_s = np.arange(first, first + 15_000) / sfreq
        slope = (sound_at(times_s + 1e-7) - sound_at(times_s)) / 1e-7
        assert abs(slope @ (sound[first:][:15_000] - sound_at(times_s)) / (slope @ slope)) < 5e-5
    ((gap,),) = (entry["bad_spans"] for entry in report["sounds"])
    assert (gap["onset_s"], gap["duration_s"]) == pytest.approx((5, 0.1), abs=2e-4)
    assert "spoken by p2 at b is left out" in report["notes"][-2]
    assert "heard by p2 at b lacks 100.0 ms" in report["notes"][-1]


VENDORS = ["sample_audvis_trunc_raw_sss.fif", "test_move_anon_erm_raw.fif", "test.sqd", "test.bdf"]
VENDORS += ["test_elekta_3ch_raw.fif", "test_bdf_stim_channel.bdf", "test_raw.set"]


@pytest.mark.parametrize("file", VENDORS)
@pytest.mark.slow
def test_real_recordings_keep_their_sensors_and_their_events(tmp_path, data, file):
    options = {"allow_maxshield": "yes"} if file.endswith("fif") else {}
    with mne.use_log_level("error"):
        source = mne.io.read_raw(data / "vendor" / file, **options)
        sfreq = source.info["sfreq"]
        values = source.get_data(stop=300_000 // len(source.ch_names))
        played = SESSION.replace('"lsl", name = "left"', '"file", path = "gone.fif"')
        with PlantedSite(tmp_path, "a", values.shape[1] / sfreq, session=played) as site:
            site.played(Layout(sfreq, channels_of(source.info)), values, source.info)
        same, slower = (export(tmp_path, new, f"{new}")[0]["p1"] for new in (None, 0.3 * sfreq))

        np.testing.assert_allclose(same.get_data(), values, rtol=3e-7)
        for raw in (same, slower):
            assert raw.get_channel_types() == source.get_channel_types()
            for mine, theirs in zip(raw.info["chs"], source.info["chs"], strict=True):
                np.testing.assert_allclose(mine["loc"], theirs["loc"], atol=1e-7)
                assert mine["coil_type"] == theirs["coil_type"]
            for key in ("ch_names", "bads", "dev_head_t", "maxshield"):
                assert raw.info.get(key) == source.info.get(key)
            assert len(raw.info["projs"]) == len(source.info["projs"])
            assert len(raw.info["dig"] or []) >= len(source.info["dig"] or [])
        for row in mne.pick_types(source.info, stim=True, exclude=[]):
            was, now = values[row].astype(np.float32), slower.get_data(row)[0]
            if np.diff(was).astype(bool).mean() > 0.5:  # analogue
                assert np.isin(now, was).all()
            else:
                assert now[1:][np.diff(now) != 0].tolist() == was[1:][np.diff(was) != 0].tolist()


def test_a_long_file_is_split_and_reads_as_one(tmp_path, monkeypatch):
    monkeypatch.setattr(fif, "SPLIT_SIZE", 2_400_000)
    plant_a(tmp_path, 400)
    raws, report = export(tmp_path)
    assert report["participants"]["p1"]["files"] == ["p1_raw.fif", "p1_raw-1.fif"]
    assert abs(errors_ms(raws["p1"])).max() < 0.1
    assert raws["p1"].n_times == 200_000


@pytest.mark.parametrize("earlier", ["p1_raw.fif", "export.json", "p1_raw-1.fif"])
def test_nothing_is_overwritten_and_nothing_is_added_beside_it(tmp_path, monkeypatch, earlier):
    monkeypatch.setattr(fif, "SPLIT_SIZE", 2_400_000)
    with PlantedSite(tmp_path, "a", 600) as site:
        site.amplifier(layout(500, **TWO), sample_times(0, 1, 500), clockwork)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / earlier).write_text("earlier")
    with pytest.raises(DyadlinkError, match="is there already"):
        export(tmp_path)
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("raised", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space"), DyadlinkError)],
)
def test_a_failure_half_way_leaves_no_file(tmp_path, raised, seen):
    def fail_in_the_second_file(_, share):
        if share >= 0.5:
            assert len(list((tmp_path / "out").glob("*/*.fif"))) >= 1
            raise raised

    plant_a(tmp_path, 2)
    with PlantedSite(tmp_path, "b", 2) as site:
        site.amplifier(layout(500, **TWO), sample_times(0, 2, 500), clockwork)
    with pytest.raises(seen):
        write_as_fif(align(find_recordings([tmp_path])), tmp_path / "out", fail_in_the_second_file)
    assert list((tmp_path / "out").iterdir()) == []


def test_too_little_disk_space_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(fif, "fif_bytes", lambda _: 10**18)
    plant_a(tmp_path, 2)
    with pytest.raises(DyadlinkError, match="GB free"):
        export(tmp_path)
    assert list((tmp_path / "out").iterdir()) == []


def test_what_a_played_file_lacks_is_an_annotated_gap(tmp_path):
    values = clockwork(np.arange(2000) / 200)
    values[:, :100] = values[:, 1000:1100] = np.nan
    played = SESSION.replace('"lsl", name = "left"', '"file", path = "gone.xdf"')
    with PlantedSite(tmp_path, "a", 10, session=played) as site:
        site.played(layout(200, **TWO), values, None)
    raw = export(tmp_path)[0]["p1"]
    np.testing.assert_allclose(spans(raw, "BAD_gap"), [[0, 0.5], [5, 5.5]], atol=0.006)
    assert np.isfinite(raw.get_data()).all()
    assert np.nanmax(abs(errors_ms(raw))) < 0.1


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({}, None),
        ({"info_fif": b"no FIF"}, "cannot be read"),
        ({"renamed": {"Sin": "Cz"}}, "names other channels"),
    ],
)
def test_a_copy_keeps_its_header_or_is_exported_without_it_and_says_so(tmp_path, change, fault):
    info = mne.create_info(list(TWO), 250, "eeg")
    with info._unlock():
        info["highpass"] = 0.5
    original = msgspec.structs.replace(amplifier_event("eeg", "b eeg", 0.0, info), **change)
    eeg, times_s = layout(250, **TWO), sample_times(0, 3, 250)
    with PlantedSite(tmp_path, "a", 3) as a:
        a.amplifier(eeg, times_s, clockwork)
        a.event(Copied("b", "copy of b eeg", original))
        a.copy("b", eeg, times_s, clockwork)
    raws, report = export(tmp_path)
    assert np.nanmax(abs(errors_ms(raws["p2"]))) < 0.1
    assert raws["p2"].info["highpass"] == (0 if fault else 0.5)
    assert [fault in note for note in report["notes"] if "header" in note] == [True] * bool(fault)
