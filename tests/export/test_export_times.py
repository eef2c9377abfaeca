"""Where in time the export of planted recordings puts each sample and marker."""

import datetime

import mne
import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.recording.events import TrainWritten
from rig.exporting import TWO, clockwork, errors_ms, export, plant_a, spans
from rig.planted import FAR, SESSION, UNIX_S, PlantedSite, layout, sample_times


@pytest.mark.slow
def test_two_amplifiers_off_their_labels_are_aligned_after_an_hour(tmp_path):
    plant_a(tmp_path, 3600)  # 499.83 Hz
    with PlantedSite(tmp_path, "b", 3600, **FAR) as site:
        site.probes()
        site.amplifier(layout(500, **TWO), sample_times(0, 3600, 500.6), clockwork, chunk_s=10)
    raws, report = export(tmp_path, sfreq=125)
    for raw in raws.values():
        assert (raw.info["sfreq"], raw.first_samp, raw.n_times) == (125, 0, 450_000)
        assert raw.info["meas_date"] == datetime.datetime.fromtimestamp(UNIX_S, datetime.UTC)
        assert abs(errors_ms(raw)).max() < 0.1
    (run,) = report["participants"]["p2"]["runs"]
    assert run["sample_clock"]["segments"][0]["sfreq"] == pytest.approx(500.6, abs=1e-4)
    assert 0.015 < run["clock"]["bound_s"] < 0.017
    assert run["clock"]["largest_change_from_live_s"] == pytest.approx(0.002, abs=1e-4)
    assert report["notes"] == []


def test_lost_samples_are_bad_spans_and_what_follows_is_paired_by_time(tmp_path):
    plant_a(tmp_path, 40, 1000)
    times_s = sample_times(0, 40, 500.8)
    kept = ~(((times_s > 5) & (times_s < 5.2)) | ((times_s > 12) & (times_s < 27)))
    with PlantedSite(tmp_path, "b", 40, **FAR) as site:
        site.probes()
        site.amplifier(layout(500, **TWO), times_s[kept], clockwork)
    raws, _ = export(tmp_path)
    assert spans(raws["p2"], "BAD_gap") == pytest.approx(np.array([[5, 5.2], [12, 27]]), abs=0.002)
    assert len(raws["p1"].annotations) == 0
    assert np.nanmax(abs(errors_ms(raws["p2"]))) < 0.1
    assert np.isnan(errors_ms(raws["p2"])).sum() == pytest.approx(15_200, abs=4)
    assert raws["p2"].info["lowpass"] < 250


@pytest.mark.parametrize("jump_s", [100, -100])
def test_a_clock_jump_leaves_the_earlier_samples_in_place_and_is_annotated(tmp_path, jump_s):
    with PlantedSite(tmp_path, "a", 20) as site:
        site.amplifier(layout(500, **TWO), sample_times(0, 20, 500.6), clockwork, jump=(9, jump_s))
    raws, report = export(tmp_path)
    raw = raws["p1"]
    assert raw.n_times == 10_000
    assert abs(errors_ms(raw)[:4495]).max() < 0.1
    assert spans(raw, "BAD_unsynchronised") == pytest.approx(np.array([[9, 20]]), abs=0.02)
    assert abs(errors_ms(raw.set_annotations(None))[4600:9900]).max() < 10
    assert any("cannot be timed well from 9.0" in note for note in report["notes"])


@pytest.mark.parametrize("jump_s", [0.5, -0.5])
def test_what_follows_a_small_clock_jump_is_not_passed_off_as_well_timed(tmp_path, jump_s):
    with PlantedSite(tmp_path, "a", 20) as site:
        site.amplifier(layout(500, **TWO), sample_times(0, 20, 500.6), clockwork, jump=(9, jump_s))
    raws, report = export(tmp_path)
    expected = np.clip(np.array([[9, 20]]) + jump_s, 0, 20)
    assert spans(raws["p1"], "BAD_unsynchronised") == pytest.approx(expected, abs=0.02)
    assert np.nanmax(abs(errors_ms(raws["p1"]))) < 0.1
    assert "stray from the samples' arrival by up to 0.50 s" in report["notes"][0]


@pytest.mark.parametrize("silent_s", [(10, 25), (22, 99), (-9, 99)])
def test_a_span_without_clock_probes_is_annotated(tmp_path, silent_s):
    with PlantedSite(tmp_path, "b", 40, **FAR) as site:
        site.probes(silent_s)
        site.amplifier(layout(500, **TWO), sample_times(0, 40, 500), clockwork)
    raws, report = export(tmp_path)
    expected = np.clip([silent_s], 0, 40)
    assert spans(raws["p2"], "BAD_unsynchronised") == pytest.approx(expected, abs=0.2)
    assert "the clock at b was not checked" in report["notes"][0]
    assert "p1 is left out: give the recording of a too." in report["notes"]


def test_a_marker_in_an_outage_that_lasts_to_the_end_keeps_its_time(tmp_path):
    with PlantedSite(tmp_path, "b", 200, offsets_until_s=100, **FAR) as site:
        site.probes((100, 999))
        site.amplifier(layout(500, **TWO), sample_times(0, 1, 500), clockwork)
        site.marker(199, "late", "b", FAR["live_error_s"])
    assert export(tmp_path)[1]["markers"][0]["onset_s"] == pytest.approx(199, abs=0.0002)


def test_a_marker_from_a_run_that_is_not_given_is_not_moved_by_a_later_runs_drift(tmp_path):
    with PlantedSite(tmp_path, "a", 310) as a:
        a.amplifier(layout(100, **TWO), sample_times(0, 1, 100), clockwork)
        a.marker(5, "first run", "b")
        a.marker(305, "second run", "b", FAR["live_error_s"])
    with PlantedSite(tmp_path, "b", 310, joined_s=300, **FAR) as b:
        b.probes()
    onsets_s = [marker["onset_s"] for marker in export(tmp_path)[1]["markers"]]
    assert onsets_s == pytest.approx([5, 305], abs=0.0002)


def test_utc_comes_from_ntp_at_either_site_rather_than_from_a_wall_clock(tmp_path):
    plant_a(tmp_path, 10)
    with PlantedSite(tmp_path, "b", 10, **FAR) as site:
        site.probes()
        local_s = np.array([site.local(1.0)])
        rows = [UNIX_S + 41 - local_s, [0.004], [0.008], [2], [0]]
        site.numbers("utc", "Utc", "abcde", rows, local_s)
    raws, report = export(tmp_path)
    assert raws["p1"].info["meas_date"].timestamp() == pytest.approx(UNIX_S + 40, abs=0.0002)
    assert report["utc"]["source"] == "NTP at b"
    assert report["utc"]["bound_s"] == pytest.approx(0.004 + 0.015, abs=0.002)


def test_a_delay_that_the_timecode_shows_is_taken_off_and_reported(tmp_path):
    session = SESSION.replace(
        '"right" }', '"right", timecode = { channel = "Aux" }, delay_ms = 5 }'
    )
    session = session.replace("audio =", 'timecode = { line = "simulated" }\naudio =')
    unix_ms = 1_800_000_010_000
    bits = [unix_ms >> at & 1 for at in range(42)] + [unix_ms.bit_count() % 2]
    edges_s = 6 + np.cumsum([0, *(0.03 + 0.03 * np.array(bits))]) + np.arange(44) * 0.618 % 1 / 1000

    def data_at(timestamps_s):
        since_s = timestamps_s - 0.023 - edges_s[:, None]
        return [*clockwork(timestamps_s - 0.023), ((since_s >= 0) & (since_s < 0.015)).any(axis=0)]

    with PlantedSite(tmp_path, "b", 15, session=session, **FAR) as site:
        site.probes()
        site.event(TrainWritten(unix_ms, None, site.local(edges_s).tolist(), [1e-5] * 44))
        site.amplifier(layout(1000, **TWO, Aux="misc"), sample_times(0, 15, 1000), data_at)
        # A trigger that came at 3 s is timestamped, like its sample, with only delay_ms taken off.
        site.marker(3.023 - 0.005, "17", "b", FAR["live_error_s"], source="eeg")
        site.marker(4, "typed", "b", FAR["live_error_s"])
    raws, report = export(tmp_path)
    assert [spans(raws["p2"], text)[0, 0] for text in ("17", "typed")] == pytest.approx(
        [3, 4], abs=0.0002
    )
    assert np.nanmax(abs(errors_ms(raws["p2"]))) < 0.2
    onsets_s = mne.find_events(raws["p2"], verbose="error")[:, 0] / 1000
    assert onsets_s == pytest.approx(edges_s + 0.0005, abs=0.0011)
    delay = report["participants"]["p2"]["runs"][0]["delay"]
    assert (delay["used"], delay["agree"]) == ("timecode", False)
    assert (delay["delay_s"], delay["disagreement_s"]) == pytest.approx((0.023, 0.018), abs=0.0002)
    assert any("Set its delay_ms" in note for note in report["notes"])


def test_a_delay_from_a_calibration_is_taken_off_although_the_session_file_lacks_it(tmp_path):
    with PlantedSite(tmp_path, "a", 2) as site:
        late_s = sample_times(0.023, 2.023, 500)
        site.amplifier(
            layout(500, **TWO), late_s, lambda t: clockwork(t - 0.023), calibrated_s=0.023
        )
    raws, report = export(tmp_path)
    assert abs(errors_ms(raws["p1"])).max() < 0.1
    assert report["participants"]["p1"]["runs"][0]["delay"]["delay_s"] == 0.023


def test_a_crashed_run_and_its_restart_make_one_file_also_if_given_twice(tmp_path):
    first = PlantedSite(tmp_path / "b", "b", 10, **FAR)
    first.probes()
    first.amplifier(layout(500, **TWO), sample_times(0, 10, 500.8), clockwork)
    first.crash()
    (tmp_path / "copy.xdf").write_bytes(first.path.read_bytes()[:-9000])
    first.path.write_bytes(first.path.read_bytes()[:-100])
    with PlantedSite(tmp_path / "b", "b", 30, joined_s=20, ahead_s=-700.0) as site:  # rebooted
        site.probes()
        site.amplifier(layout(250, **TWO), sample_times(20, 30, 250), clockwork)
    raws, report = export(tmp_path)
    assert spans(raws["p2"], "BAD_gap") == pytest.approx(np.array([[9.984, 20]]), abs=0.004)
    assert np.nanmax(abs(errors_ms(raws["p2"]))) < 0.15
    assert [run["recording"] for run in report["participants"]["p2"]["runs"]] == [
        "b.xdf",
        "b_run-2.xdf",
    ]
    assert "b.xdf was not closed" in report["notes"][0]
    alone, _ = export(tmp_path, output="alone", sources=[first.path])
    assert alone["p2"].times[-1] == pytest.approx(9.98, abs=0.004)


def test_samples_whose_source_timestamps_a_crash_took_keep_their_live_times(tmp_path):
    site = PlantedSite(tmp_path, "a", 1)
    site.write("eeg", layout(500, **TWO), sample_times(0, 0.5, 500.8), clockwork)
    site.crash()
    assert abs(errors_ms(export(tmp_path)[0]["p1"])).max() < 0.1


def test_a_restart_with_other_channels_is_refused_with_a_remedy(tmp_path):
    for joined_s, name in ((0, "Cz"), (2, "Fz")):
        with PlantedSite(tmp_path, "a", joined_s + 1, joined_s) as site:
            times_s = sample_times(joined_s, joined_s + 1, 100)
            site.amplifier(layout(100, **{name: "eeg"}), times_s, np.sin)
    with pytest.raises(DyadlinkError, match="an export of its own"):
        export(tmp_path)
