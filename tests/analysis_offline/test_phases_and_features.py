"""A study's PLV against HyPyP's, and its speech features against Praat's and planted ones."""

import mne
import numpy as np
import parselmouth
import pytest
from hypyp import analyses
from parselmouth.praat import call

from dyadlink.analysis_offline import features, phases
from dyadlink.analysis_offline.entrainment.cases import BANDS
from dyadlink.analysis_offline.sources.files import open_voice
from dyadlink.analysis_offline.study import StudyVoice


def test_plv_of_a_real_dyad_is_hypyps_from_the_filter_on(data, monkeypatch):
    monkeypatch.setattr(phases, "SAMPLES_AT_ONCE", 3000)
    both = [mne.read_epochs(data / f"dyad/preproc_S{n}-epo.fif", verbose="error") for n in (1, 2)]
    shared = np.intersect1d(*(epochs.events[:, 0] for epochs in both))
    heads = [np.hstack(list(e.get_data()[np.isin(e.events[:, 0], shared)])) for e in both]
    # HyPyP takes the Hilbert transform at the data's length, and we at the next quick one.
    heads = np.array(heads)[..., :10_000]
    sfreq = both[0].info["sfreq"]
    analytic = analyses.compute_freq_bands(heads[:, None], sfreq, BANDS)
    n = len(heads[0])
    expected = analyses.compute_sync(analytic, "plv")[:, :n, n:]
    for band_hz, theirs in zip(BANDS.values(), expected, strict=True):
        ours = phases.plv(*(phases.phasors(head, band_hz, sfreq) for head in heads))
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_plv_is_1_at_any_fixed_lag_and_0_between_frequencies_over_a_million_samples():
    cycles = np.arange(2**20) / 16
    a = np.exp(2j * np.pi * cycles[None]).astype(np.complex64)
    b = np.exp(2j * np.pi * np.array([cycles + 0.3, 2 * cycles])).astype(np.complex64)
    np.testing.assert_allclose(phases.plv(a, b), [[1, 0]], atol=1e-7)


def test_mean_plv_within_a_brain_is_that_of_its_pairs(monkeypatch):
    monkeypatch.setattr(phases, "SAMPLES_AT_ONCE", 100)
    cycles = np.arange(256) / 16
    # Of the three pairs, one is locked.
    three = np.exp(2j * np.pi * np.array([cycles, cycles + 0.3, 2 * cycles]))
    assert phases.mean_plv_within(three) == pytest.approx(1 / 3)
    assert phases.mean_plv_within(three[:1]) == 0


def voice(sound):
    return StudyVoice("planted", 16_000, len(sound), lambda start, stop: sound[start:stop])


@pytest.mark.parametrize("hz", [60, 400])
def test_pitch_and_shimmer_are_those_planted_in_a_low_and_a_high_voice_and_0_in_silence(hz):
    times_s = np.arange(48_000) / 16_000
    sizes = np.random.default_rng(0).uniform(0.9, 1.1, 3 * hz)
    cycle = sum(np.sin(2 * np.pi * hz * n * times_s) / n for n in range(1, 6))
    sound = 0.2 * cycle * sizes[(times_s * hz).astype(int)] * (times_s >= 1)
    found = features.prosodic(voice(sound), 384)
    assert found["pitch"][0, 150:370] == pytest.approx(hz, rel=0.01)
    assert not any(row[0, :120].any() for row in found.values())
    praats = parselmouth.Sound(sound, 16_000)
    pulses = call(praats, "To PointProcess (periodic, cc)", 50, 500)
    expected = call([praats, pulses], "Get shimmer (local)", 1.2, 2.9, 1e-4, 0.02, 1.3, 1.6)
    assert found["shimmer"][0, 160:370].mean() == pytest.approx(expected, rel=0.1)


def test_a_click_is_in_the_envelope_at_its_own_time_across_the_reads():
    sound = np.zeros(16_000 * 40)
    sound[[16_000 * 2, 16_000 * 35]] = 1
    (envelope,) = features.spectral(voice(sound), 128 * 40)["envelope"]
    assert sorted(np.argsort(envelope)[-2:]) == [128 * 2, 128 * 35]


def test_a_real_woman_and_man_get_their_own_ranges(data):
    medians = []
    for who in ("male", "female"):
        (pitch,) = features.prosodic(open_voice(data / f"speech/reader-{who}.flac", 1), 1280)[
            "pitch"
        ]
        medians.append(np.median(pitch[pitch > 0]))
    assert 70 < medians[0] < medians[1] < 300
