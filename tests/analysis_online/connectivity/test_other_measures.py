import mne
import numpy as np
import pytest
from hypyp.analyses import compute_sync
from scipy import signal

import dyadlink
from dyadlink.analysis_online.connectivity.other_measures import MEASURES

IN_HYPYP = {
    "coherence": "coh",
    "imaginary_coherence": "imaginary_coh",
    "envelope_correlation": "envelope_corr",
    "power_correlation": "pow_corr",
    "circular_correlation": "ccorr",
}


def windows():
    """Two bands of 3 and 5 channels. The first of each share a rhythm, a quarter turn apart."""
    noise = np.random.default_rng(1).normal(size=(2, 8, 512))
    z = signal.hilbert(
        signal.sosfilt(signal.butter(2, (8, 13), "band", fs=128, output="sos"), noise)
    )
    z[:, 3] += 2j * z[:, 0]
    return z[:, :3].astype(np.complex64), z[:, 3:].astype(np.complex64)


def hypyp(name, one, other):
    """HyPyP wants as many channels on each side."""
    count = other.shape[1]
    both = np.stack([one[:, np.arange(count) % one.shape[1]], other]).astype(complex)
    matrix = compute_sync(both.swapaxes(1, 2)[:, None], IN_HYPYP[name])
    return matrix[:, : one.shape[1], count:]


@pytest.mark.parametrize("name", IN_HYPYP)
def test_a_window_gives_what_hypyp_gives(name):
    one, other = windows()
    assert abs(MEASURES[name](one, other) - hypyp(name, one, other)).max() < 1e-5


@pytest.mark.parametrize("name", IN_HYPYP)
def test_each_pair_gives_what_hypyp_gives_for_the_samples_that_both_have(name):
    one, other = windows()
    one[:, 0, 100:200] = 0
    other[:, 0, 150:300] = 0
    other[:, 2, :64] = 0
    other[:, 4] = 0
    matrix = MEASURES[name](one, other)
    assert not matrix[:, :, 4].any()
    for row, column in np.ndindex(3, 4):
        kept = (one[0, row] != 0) & (other[0, column] != 0)
        expected = hypyp(name, one[:, [row]][..., kept], other[:, [column]][..., kept])
        assert matrix[:, row, column] == pytest.approx(expected.ravel(), abs=1e-4)


@pytest.mark.parametrize("strength", [0, 2])
@pytest.mark.slow
def test_each_is_at_chance_between_strangers_and_above_it_with_one_added(data, strength):
    brains = []
    for name in ("eyes-closed-1.edf", "eyes-closed-2.edf"):
        raw = mne.io.read_raw(data / "strangers" / name, verbose="error")
        brains.append(raw.get_data(picks=slice(0, None, 5)))
        brains[-1] /= brains[-1].std()
    # 25 ms late, since imaginary coherence is blind to a copy with no lag.
    brains[1] += strength * np.roll(brains[0], 25, axis=1)
    bands = {"theta": (4, 8), "alpha": (9, 12), "beta": (15, 20)}
    results = dyadlink.run_engine(
        {"a": (brains[0], 1000), "b": (brains[1], 1000)},
        analysis={"hop_s": 0.5, "bands": bands, "measures": list(IN_HYPYP)},
    )
    for name in IN_HYPYP:
        p = np.concatenate([results.get(name, "a", "b", band).p for band in bands])
        share = np.mean(p[~np.isnan(p)] <= 0.05)
        assert np.isnan(p).mean() < 0.5
        assert share > 0.8 if strength else share < 0.12, (name, share)
