"""From an amplifier's samples to the clean grid, against planted faults."""

import re

import mne
import numpy as np
import pytest

from dyadlink.config.cleaning import Cleaning
from dyadlink.notices import Code, Notices, Severity
from dyadlink.signals import BRAIN_TYPES, Channel
from rig.engine_driver import cuts
from rig.notices import only, select
from tests.analysis_online.preprocessing.cleaning import (
    SFREQ,
    clean,
    clean_raw,
    error,
    noise,
    seconds_lost,
)

INSIDE = slice(20, -20)
REFERENCES = ["none", "average", ["E6", "E7"]]


@pytest.mark.parametrize("line_hz", ["off", 50, 60, [50, 60]])
@pytest.mark.parametrize("sfreq", [64, 125, 256, 499.83, 2048])
def test_no_rate_and_no_setting_adds_a_delay(sfreq, line_hz):
    hz = np.array([2, 10, 20, *([40] if sfreq > 200 else [])])[:, None]
    waves = np.sin(2 * np.pi * hz * np.arange(round(3 * sfreq)) / sfreq)
    data = np.vstack([waves + waves[0] / 2, waves[:1] / 2])
    grid = clean(data, sfreq, line_hz=line_hz, reference=f"E{len(hz)}", artifact_ratio="off")
    gains = 2j * (grid * np.exp(-2j * np.pi * hz * np.arange(384) / 128))[:, 64:320].mean(axis=1)
    assert abs(np.angle(gains) / (2 * np.pi * hz.ravel())).max() < 2e-6
    assert abs(gains[:3]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("line_hz", "hz"), [(50, 50), (60, 60), ([50, 60], 50), ([50, 60], 60)])
@pytest.mark.parametrize("sfreq", [250, 1000])
def test_line_noise_and_its_harmonics_are_55_db_down_while_the_mains_drift(sfreq, line_hz, hz):
    tones = [f for f in (hz - 0.2, hz, hz + 0.2, 83.3, 2 * hz, 3 * hz) if f < sfreq / 2]
    data = np.sin(2 * np.pi * np.outer(tones, np.arange(2 * sfreq)) / sfreq)
    grid = clean(data, sfreq, line_hz=line_hz, artifact_ratio="off")
    assert abs(grid[:, INSIDE]).max() < 10 ** (-55 / 20)


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("fault", ["nan", "infinite", "held", "railed", "clipped", "pop"])
def test_a_second_of_fault_costs_its_own_channel_and_leaves_no_trace_in_the_others(
    fault, reference
):
    data = noise(8)
    second = slice(4 * SFREQ, 5 * SFREQ)
    spoiled = data.copy()
    hum = np.sin(2 * np.pi * 50 * np.arange(SFREQ) / SFREQ + 0.1)
    spoiled[7, second] = {
        "nan": np.nan,
        "infinite": np.inf,
        "held": data[7, second.start],
        "railed": 0.262,
        "clipped": data[7, 0] + np.clip(hum, -0.5, 0.5) * 1e-5,
        "pop": data[7, second] + 0.01 * np.sin(np.linspace(0, 10 * np.pi, SFREQ)),
    }[fault]
    grid = clean(spoiled, reference=reference)
    assert np.isnan(grid[7, 4 * 128 + 16 : 5 * 128 - 16]).all()
    assert seconds_lost(grid)[7] <= 1.5
    assert not seconds_lost(grid)[:6].any()
    # One electrode is all that differs, so the others move by less than its noise.
    whole = clean(data, reference=reference)
    assert abs(np.diff(grid - whole)[:6, INSIDE]).max() < abs(np.diff(whole[7, INSIDE])).max() * 2


@pytest.mark.parametrize("scales", [(1e-5, 1e-13, 1e-11), (1e3, 1.0, 1e-20)])
def test_the_same_artifact_is_found_in_every_type_whatever_the_units(scales):
    data = np.random.default_rng(2).normal(size=(18, 8 * SFREQ))
    data[::6, 2500:2600] += 30
    kinds = np.repeat(BRAIN_TYPES, 6).tolist()
    channels = tuple(Channel(f"c{at}", kind, "") for at, kind in enumerate(kinds))
    lost = seconds_lost(clean(data * np.repeat(scales, 6)[:, None], channels=channels))
    assert lost.nonzero()[0].tolist() == [0, 6, 12]
    assert 0.2 <= lost[::6].min() <= lost.max() <= 0.5


def test_an_artifact_in_most_channels_takes_the_rest_too_but_dead_channels_do_not():
    data = noise(6)
    data[:5, 2000:2050] += 0.01
    assert seconds_lost(clean(data)).min() >= 0.25
    data[:5] = 0
    assert not seconds_lost(clean(data))[5:].any()


def test_a_coarse_converter_at_a_high_rate_is_not_taken_for_saturated():
    times_s = np.arange(20_000) / 5000
    data = np.round(40 * np.sin(2 * np.pi * np.array([[3], [10]]) * times_s))
    assert (np.diff(data) == 0).mean() > 0.6
    assert not seconds_lost(clean(data, 5000)).any()


def test_a_lasting_change_of_size_is_an_artifact_only_until_it_is_usual():
    data = np.random.default_rng(3).normal(size=(4, 60 * 128))
    data[:, 30 * 128 :] *= 30
    lost = np.isnan(clean(data, 128))
    assert lost[:, 30 * 128 + 16 : 40 * 128].all()
    assert not lost[:, 47 * 128 :].any()


@pytest.mark.parametrize("reference", ["none", "average"])
def test_a_cap_that_is_off_never_becomes_usual_and_is_used_again_once_it_is_on(reference):
    data = np.random.default_rng(3).normal(scale=1e-5, size=(4, 42 * 128))
    data[:, 5 * 128 : 30 * 128] *= 500
    notices = Notices()
    clean(data[:, : 30 * 128], 128, notices=notices, reference=reference)
    assert [notice.code for notice in notices.active()] == [Code.NO_USABLE_CHANNEL]
    lost = np.isnan(clean(data, 128, reference=reference))
    assert lost[:, 5 * 128 + 16 : 30 * 128].all()
    assert not lost[:, 31 * 128 :].any()


def test_channels_that_are_bad_from_the_start_are_left_out_and_named_until_they_recover():
    data = noise(16)
    notices = Notices()
    data[2, : 7 * SFREQ] = 0
    data[5, : 7 * SFREQ] += 1e-3 * np.random.default_rng(4).normal(size=7 * SFREQ)
    seconds = [(at, at + SFREQ) for at in range(0, 16 * SFREQ, SFREQ)]
    grid = clean(data, reference="average", notices=notices, ranges=seconds)
    assert np.isnan(grid[[2, 5], 32 : 7 * 128]).all()
    rest = [0, 1, 3, 4, 6, 7]
    assert error(grid[rest, 32:880], clean(data[rest], reference="average")[:, 32:880]) < 1e-3
    *named, recovered = notices.drain()
    excluded = select(named, Code.CHANNELS_EXCLUDED, participant="p1", severity=Severity.ALARM)
    assert any(re.findall(r"E\d+", notice.text) == ["E2", "E5"] for notice in excluded)
    assert only([recovered], Code.CHANNELS_EXCLUDED, participant="p1", severity=Severity.INFO)
    assert not notices.active()


def test_a_rate_too_low_for_a_band_and_a_long_gap_are_told_as_what_they_are():
    notices = Notices()
    clean(np.full((3, 200), np.nan), 20, notices=notices)
    rate, gap = notices.drain()
    assert rate.code is Code.BAND_ABOVE_NYQUIST
    assert re.findall("delta|theta|alpha|beta", rate.text) == ["alpha", "beta"]
    assert (gap.code, gap.participant) == (Code.NO_USABLE_CHANNEL, "p1")


@pytest.mark.parametrize(("value", "is_hardware"), [(np.nan, False), (0.0, True)])
def test_the_cables_are_blamed_for_flat_data_and_not_for_a_pause(value, is_hardware):
    data = noise(9)
    per_second = data.shape[1] // 9
    data[:, 2 * per_second :] = value
    data[:, 6 * per_second] = np.nan
    notices = Notices()
    seconds = [(at * per_second, (at + 1) * per_second) for at in range(9)]
    clean(data, ranges=seconds, notices=notices)
    assert bool(only(notices.active(), Code.NO_USABLE_CHANNEL).remedy) is is_hardware


def test_a_dead_reference_leaves_the_amplifiers_own_and_says_so():
    data = noise(7)
    notices = Notices()
    data[7] = 0
    assert error(clean(data, reference="e7", notices=notices), clean(data[:7])) < 1e-3
    (problem,) = notices.active()
    assert problem.code is Code.CHANNELS_EXCLUDED
    assert re.findall(r"E\d+", problem.text) == ["E7"]
    assert "reference" in problem.message


@pytest.mark.parametrize("hop", [1, 16, 24])
def test_the_clean_grid_depends_neither_on_the_cuts_nor_on_what_comes_later(hop):
    data = noise(5)
    data[1, 1500:1600] += 0.01
    data[2, 700:900] = 0
    whole = clean(data, hop=hop, reference="average")
    pieces = clean(data, hop=hop, reference="average", ranges=cuts(2500, 90, seed=hop))
    early = clean(data[:, :2000], hop=hop, reference="average")
    assert seconds_lost(whole).nonzero()[0].tolist() == [1, 2]
    np.testing.assert_allclose(pieces, whole, atol=1e-9)
    np.testing.assert_allclose(early[:, :480], whole[:, :480], atol=1e-9)


@pytest.mark.parametrize(
    "name",
    [
        "strangers/eyes-closed-1.edf",
        "story/listener-2_raw.fif",
        "vendor/141027_cropped_90Hz_raw.fif",
    ],
)
def test_real_recordings_lose_under_a_thousandth_to_the_masks(data, name):
    raw = mne.io.read_raw(data / name, verbose="error")
    raw.crop(0, min(60, raw.times[-1]))
    assert np.isnan(clean_raw(raw, artifact_ratio=Cleaning().artifact_ratio)).mean() < 0.001
