import mne
import numpy as np
import pytest
from scipy import linalg, signal
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict

from dyadlink.simulation import Coupling, Dyad

SFREQ = 128
BANDS_HZ = [(1, 3), (4, 8), (9, 12), (15, 20)]
LAGS_S = np.arange(77) / SFREQ


def eeg(dyad, person, seconds):
    return dyad.brain(person, SFREQ).read(0, seconds * SFREQ).astype(float)


def band_pass(data, band_hz):
    return signal.sosfiltfilt(signal.butter(4, band_hz, "band", fs=SFREQ, output="sos"), data)


def plv(first, second, band_hz):
    """Return the mean over all channel pairs, in each 4 s window."""
    phasors = [
        np.exp(1j * np.angle(signal.hilbert(band_pass(x, band_hz)))) for x in (first, second)
    ]
    windows = [np.split(x, x.shape[1] // (4 * SFREQ), axis=1) for x in phasors]
    return np.array(
        [abs(a @ b.conj().T).mean() / a.shape[1] for a, b in zip(*windows, strict=True)]
    )


def lagged(envelope):
    return linalg.toeplitz(envelope, np.zeros(len(LAGS_S)))


def held_out_r(dyad, speaker, listener, seconds):
    envelope = band_pass(dyad.envelope(speaker, np.arange(seconds * SFREQ) / SFREQ), (1, 8))
    data = band_pass(eeg(dyad, listener, seconds), (1, 8))
    predicted = cross_val_predict(Ridge(len(envelope)), lagged(envelope / envelope.std()), data.T)
    return np.mean([np.corrcoef(pair)[0, 1] for pair in zip(predicted.T, data, strict=True)])


def test_the_background_is_one_over_f_at_the_size_of_eeg():
    data = Dyad(1, response=0).brain(0).read(0, 60 * 500)
    assert 10e-6 < data.std(1).min() < data.std(1).max() < 20e-6
    freqs_hz, power = signal.welch(data.astype(float), 500, nperseg=2000)
    fitted = (freqs_hz >= 1) & (freqs_hz <= 40) & (abs(freqs_hz - 10) > 3)
    slope, _ = np.polyfit(np.log(freqs_hz[fitted]), np.log(power.mean(0)[fitted]), 1)
    assert slope == pytest.approx(-1, abs=0.1)


def test_neighbouring_channels_are_alike_and_alpha_is_posterior():
    brain = Dyad(2, response=0).brain(0, SFREQ, 64)
    data = dict(zip(brain.ch_names, brain.read(0, 30 * SFREQ), strict=True))
    assert np.corrcoef(data["Cz"], data["C1"])[0, 1] > 0.6
    assert abs(np.corrcoef(data["Fpz"], data["Oz"])[0, 1]) < 0.15
    assert band_pass(data["Oz"], (9, 12)).std() > 2 * band_pass(data["Fz"], (9, 12)).std()


@pytest.mark.parametrize("n_channels", [16, 32, 64, 128, 160, 256])
def test_biosemi_caps_are_where_mne_puts_them(n_channels):
    brain = Dyad().brain(0, n_channels=n_channels)
    info = mne.create_info(brain.ch_names, 500, "eeg").set_montage(f"biosemi{n_channels}")
    np.testing.assert_allclose(brain.positions, [ch["loc"][:3] for ch in info["chs"]], atol=1e-6)


@pytest.mark.parametrize(("sfreq", "n_channels"), [(64, 1), (499.2, 27), (20_000, 1024)])
def test_any_amplifier_within_the_limits_gives_eeg(sfreq, n_channels):
    brain = Dyad(3, coupling=Coupling((15, 20))).brain(0, sfreq, n_channels)
    data = brain.read(10, 1000)
    assert (data.shape, data.dtype) == ((n_channels, 990), np.float32)
    assert 8e-6 < data.std() < 25e-6
    assert len(set(brain.ch_names)) == len(np.unique(brain.positions, axis=0)) == n_channels
    assert brain.response_pattern.shape == brain.coupling_pattern.shape == (n_channels,)


def test_the_planted_response_peaks_at_125_ms_over_fcz():
    dyad = Dyad()
    kernel = dyad.trf(np.arange(-200, 600) / 1000)
    assert abs(kernel).argmax() == kernel.argmax() == 200 + 125
    assert not kernel[:200].any()
    brain = dyad.brain(0, n_channels=64)
    assert brain.ch_names[brain.response_pattern.argmax()] == "FCz"


@pytest.mark.parametrize("suppression", [0, 0.75, 1])
def test_the_response_is_the_stated_convolution(suppression):
    dyad = Dyad(4, 3, response=2, suppression=suppression)
    response = eeg(dyad, 0, 16) - eeg(Dyad(4, 3, response=0), 0, 16)
    own, *heard = (dyad.envelope(person, np.arange(16_000) / 1000) for person in range(3))
    drive = sum(heard) + (1 - suppression) * own
    volts = signal.convolve(drive, dyad.trf(np.arange(600) / 1000))[:16_000] / 1000
    volts = np.interp(np.arange(16 * SFREQ) / SFREQ, np.arange(16_000) / 1000, volts)
    expected = np.outer(dyad.brain(0).response_pattern, volts)
    assert (response - expected).std() < 0.01 * expected.std()


def test_ridge_finds_the_response_to_heard_speech_within_a_minute():
    dyads = [Dyad(seed) for seed in range(3)]
    assert 0.25 < np.mean([held_out_r(dyad, 0, 1, 60) for dyad in dyads]) < 0.35
    assert min(held_out_r(dyad, 0, 1, 20) for dyad in dyads) > 0.12


def test_ridge_finds_no_response_where_none_was_planted():
    assert abs(held_out_r(Dyad(5), 0, 0, 60)) < 0.06
    assert abs(held_out_r(Dyad(5, response=0), 0, 1, 60)) < 0.06


@pytest.fixture(scope="module")
def chance():
    data = [eeg(Dyad(6), person, 60) for person in (0, 1)]
    return {band_hz: plv(*data, band_hz).mean() for band_hz in BANDS_HZ}


def test_uncoupled_brains_are_as_far_apart_as_strangers(chance):
    data = eeg(Dyad(6), 0, 60), eeg(Dyad(7), 1, 60)
    for band_hz in BANDS_HZ:
        assert chance[band_hz] == pytest.approx(plv(*data, band_hz).mean(), abs=0.02)
    assert not Dyad(6).coupled(np.arange(60)).any()


@pytest.mark.parametrize("band_hz", BANDS_HZ)
def test_coupling_raises_the_plv_in_its_own_band_only(band_hz, chance):
    data = [eeg(Dyad(6, coupling=Coupling(band_hz)), person, 60) for person in (0, 1)]
    assert 0.55 < plv(*data, band_hz).mean() < 0.65
    for other_hz in set(BANDS_HZ) - {band_hz}:
        assert plv(*data, other_hz).mean() == pytest.approx(chance[other_hz], abs=0.02)


def test_coupling_is_off_then_on_as_the_truth_says():
    dyad = Dyad(8, coupling=Coupling((4, 8), period_s=8))
    on = dyad.coupled(np.arange(2, 48, 4))
    assert on.tolist() == [False, False, True, True] * 3
    values = plv(eeg(dyad, 0, 48), eeg(dyad, 1, 48), (4, 8))
    assert values[~on].max() < 0.3
    assert values[on].min() > 0.4
    added = eeg(dyad, 0, 48) - eeg(Dyad(8), 0, 48)
    assert abs(added[:, ~dyad.coupled(np.arange(48 * SFREQ) / SFREQ)]).max() < 1e-10


def test_sites_with_different_amplifiers_share_one_rhythm():
    rhythms = []
    for person, sfreq, n_channels in [(0, 500, 32), (1, 1024, 21)]:
        on = Dyad(9, coupling=Coupling((15, 20))).brain(person, sfreq, n_channels)
        off = Dyad(9).brain(person, sfreq, n_channels)
        span = 36_000 * sfreq, 36_010 * sfreq
        added = on.read(*span) - off.read(*span)
        assert np.corrcoef(added.std(1), on.coupling_pattern)[0, 1] > 0.9999
        rhythms.append(added[0, :: sfreq // 4])
    assert np.corrcoef(rhythms)[0, 1] > 0.9999
