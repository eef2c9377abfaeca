"""What export makes of an amplifier that loses samples, sends NaN, or is timed in two ways."""

import json

import mne_bids
import numpy as np
import pytest
import pyxdf

from dyadlink.cli import export as command
from dyadlink.export.alignment import amplifier
from dyadlink.export.alignment.align import align
from dyadlink.recording.reader import find_recordings
from rig.exporting import TWO, clockwork, errors_ms, export, spans
from rig.planted import FAR, SESSION, START_S, TIMESTAMP_LABELS, PlantedSite, layout, sample_times


def plant(folder, true_s, source_s, live_s):
    """Packets of ten samples. The site timed them as `live_s`, and the source as `source_s`."""
    with PlantedSite(folder, "a", 20) as site:
        firsts = np.arange(0, len(true_s), 10)
        lasts_s = site.local(source_s[9::10])
        rows = [firsts, lasts_s - 9 / 500, 0 * firsts, lasts_s + 0.002]
        site.numbers("a eeg stamps", "Stamps", TIMESTAMP_LABELS, rows, lasts_s)
        site.write("eeg", layout(500, **TWO), live_s, lambda t: clockwork(true_s[index(t, live_s)]))
    raws, report = export(folder)
    (run,) = report["participants"]["p1"]["runs"]
    return raws["p1"], run["sample_clock"]["check"], report["notes"]


def index(times_s, all_s):
    return np.argmin(abs(all_s - times_s[0])) + np.arange(len(times_s))


def with_losses(fraction):
    packets_s = sample_times(0, 20.1, 500.8)[:10_020].reshape(-1, 10)
    is_kept = np.random.default_rng(1).random(len(packets_s)) > fraction
    is_kept[[0, -2, -1]] = True
    return packets_s[is_kept].ravel(), np.count_nonzero(np.diff(is_kept.astype(int)) < 0)


@pytest.mark.parametrize("fraction", [0, 0.02, 0.2])
def test_each_lost_packet_is_a_gap_and_the_rest_are_in_place(tmp_path, fraction):
    true_s, n_gaps = with_losses(fraction)
    raw, check, notes = plant(tmp_path, true_s, true_s, true_s)
    assert list(raw.annotations.description) == ["BAD_gap"] * n_gaps
    assert np.nanmax(abs(errors_ms(raw))) < 0.3
    assert check["agrees"]
    assert not any("timestamps" in note for note in notes)


def test_losses_that_jitter_leaves_in_doubt_are_annotated_and_told(tmp_path):
    true_s, _ = with_losses(0.05)
    source_s = true_s + np.random.default_rng(2).normal(0, 0.001, len(true_s))
    raw, check, notes = plant(tmp_path, true_s, source_s, true_s)
    assert np.nanmax(abs(errors_ms(raw))) < 1
    assert np.nanmax(abs(errors_ms(raw.copy().set_annotations(None)))) > 1
    assert not check["agrees"]
    assert 1 < check["unplaced_s"] < 12
    assert np.diff(spans(raw, "BAD_unsynchronised")).sum() >= check["unplaced_s"]
    assert any(f"cannot place {check['unplaced_s']:.2f} s" in note for note in notes)


def test_timestamps_that_side_with_the_live_fit_leave_a_bad_span(tmp_path):
    """For 5 s the source's clock is 10 ms ahead, or its samples are late. Nothing tells which."""
    true_s, _ = with_losses(0)
    source_s = true_s + 0.01 * (abs(true_s - 10.5) < 2.5)
    raw, check, notes = plant(tmp_path, true_s, source_s, source_s)
    assert spans(raw, "BAD_unsynchronised") == pytest.approx(np.array([[8, 13]]), abs=0.05)
    assert (check["agrees"], check["contradicted_s"]) == (False, pytest.approx(5, abs=0.05))
    assert any("disagree with its own timestamps" in note for note in notes)


def test_a_live_fit_that_the_timestamps_refute_is_told_and_costs_no_data(tmp_path):
    true_s, _ = with_losses(0)
    raw, check, notes = plant(tmp_path, true_s, true_s, true_s + 0.005 * (true_s > 12))
    assert len(raw.annotations) == 0
    assert (check["agrees"], check["changed_from_live_s"]) == (False, pytest.approx(8, abs=0.05))
    assert any("by up to 5.0 ms" in note for note in notes)


@pytest.mark.parametrize("error_s", [-0.003, 0.003])
def test_an_offline_fit_that_is_wrong_is_caught(tmp_path, monkeypatch, error_s):
    fit = amplifier.fit_around_gaps

    def spoiled(*arguments):
        (segment,) = fit(*arguments)
        segment.knot_times_s[segment.knot_times_s > START_S + 10] += error_s
        return [segment]

    monkeypatch.setattr(amplifier, "fit_around_gaps", spoiled)
    true_s, _ = with_losses(0)
    raw, check, _ = plant(tmp_path, true_s, true_s, true_s)
    assert spans(raw, "BAD_unsynchronised") == pytest.approx(np.array([[10, 20]]), abs=0.7)
    assert not check["agrees"]


def test_nan_and_infinity_are_a_gap_in_xdf_and_in_bids_too(tmp_path):
    def data_at(times_s):
        value = np.where(times_s < 2.5, np.nan, np.inf)
        return np.where((times_s >= 2) & (times_s < 3), value, clockwork(times_s))

    with PlantedSite(tmp_path / "a", "a", 5) as site:
        site.amplifier(layout(500, **TWO), sample_times(0, 5, 500.8), data_at)
    for name in ("xdf", "bids"):
        command.export([tmp_path / "a"], tmp_path / name, name)

    streams, _ = pyxdf.load_xdf(tmp_path / "xdf/planted.xdf")
    by_name = {stream["info"]["name"][0]: stream for stream in streams}
    ((text,),) = by_name["bad spans"]["time_series"]
    gap = json.loads(text)
    assert "BAD_gap" in gap.values()
    onset_s = by_name["bad spans"]["time_stamps"][0] - START_S
    assert (onset_s, gap["duration_s"]) == pytest.approx((2, 1), abs=0.004)
    assert not np.isinf(by_name["p1"]["time_series"]).any()

    (path,) = mne_bids.find_matching_paths(tmp_path / "bids", suffixes="eeg", extensions=".vhdr")
    raw = mne_bids.read_raw_bids(path, verbose="error")
    assert spans(raw, "BAD_gap") == pytest.approx(np.array([(2, 3)]), abs=0.004)
    assert np.isfinite(raw.get_data()).all()
    assert np.nanmax(abs(errors_ms(raw))) < 0.1


@pytest.mark.parametrize("volts", [1e24, -214.7])
def test_one_impossible_sample_is_nan_and_marked_and_does_not_ring(tmp_path, volts):
    def sound_at(times_s):
        return 1e-5 * np.sin(2 * np.pi * np.array([[7.3], [9.1], [11.7]]) * times_s)

    def data_at(times_s):
        data = sound_at(times_s)
        data[1, abs(times_s - 2.5) < 0.001] = volts
        return data

    with PlantedSite(tmp_path, "a", 20) as site:
        channels = layout(500, Fz="eeg", F3="eeg", Cz="eeg")
        site.amplifier(channels, sample_times(0, 20, 500.8), data_at)
    raw = export(tmp_path)[0]["p1"]
    rows, samples = np.nonzero(np.isnan(raw.get_data()))
    assert (rows.tolist(), raw.times[samples]) == ([1], pytest.approx([2.5], abs=0.002))
    assert np.nanmax(abs(raw.get_data() - sound_at(raw.times))) < 1e-6
    (marked,) = [one for one in raw.annotations if one["description"] == "BAD_nan"]
    assert (marked["onset"], marked["duration"], marked["ch_names"]) == (2, 1, ("F3",))


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e24])
@pytest.mark.parametrize("span_s", [(2, 3), (0, 5)])
def test_nan_in_all_of_a_participants_channels_is_their_gap_alone(tmp_path, value, span_s):
    """Two caps on one amplifier, whose trigger channel goes on."""
    session = SESSION.replace('"a", amplifier', '"a", channels = ["Sin", "Cos"], amplifier')
    session = session.replace('"b", amplifier', '"a", channels = ["Cz"], amplifier')

    def data_at(times_s):
        own = np.where((span_s[0] <= times_s) & (times_s < span_s[1]), value, clockwork(times_s))
        return [*own, np.sin(times_s), 7 * (abs(times_s - 2.5) < 0.1)]

    with PlantedSite(tmp_path, "a", 5, session=session) as site:
        channels = layout(500, **TWO, Cz="eeg", STI="stim")
        site.amplifier(channels, sample_times(0, 5, 500.8), data_at)
    brains = align(find_recordings([tmp_path])).brains
    assert "BAD_gap" not in [span.reason for span in brains["p2"].bad_spans]
    raw = export(tmp_path)[0]["p1"]
    assert spans(raw, "BAD_gap") == pytest.approx(np.array([span_s]), abs=0.004)
    assert np.isfinite(raw.get_data()).all()
    assert np.count_nonzero(raw.get_data("STI") == 7) == pytest.approx(100, abs=1)


def test_a_site_that_rejoined_has_one_sentence_on_its_clock_and_one_on_its_delay(tmp_path):
    for joined_s, stop_s in ((0, 4), (6, 20)):
        with PlantedSite(tmp_path, "b", stop_s, joined_s, **FAR) as site:
            site.probes()
            site.amplifier(layout(500, **TWO), sample_times(joined_s, stop_s, 500), clockwork)
    brain = align(find_recordings([tmp_path])).brains["p2"]
    assert len(brain.timing) == 2
    assert brain.summary.count("error bound") == brain.summary.count("The delay") == 1
