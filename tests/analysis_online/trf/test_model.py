import numpy as np
import pytest
import soundfile
from scipy import linalg, signal
from sklearn.linear_model import Ridge

from dyadlink.analysis_online.preprocessing.resample import GridResampler
from dyadlink.analysis_online.speech.envelope import Envelope
from dyadlink.analysis_online.trf.design import lag_basis
from dyadlink.analysis_online.trf.model import StreamingTrf
from dyadlink.config.trf import TrfSettings
from rig.engine_driver import VOICE_B, A, cuts, follower, gridded
from rig.talking import respond

HALF_STEP_S = 0.5 / 128


def past(feature, n_lags):
    """(samples, lags), lag 1 first."""
    return linalg.toeplitz(feature, np.zeros(n_lags + 1))[:, 1:]


def model_after(rows, targets, ranges=None, **settings):
    trf = StreamingTrf((len(targets), rows.shape[1]), **settings)
    for a, b in ranges or [(at, at + 16) for at in range(0, len(rows), 16)]:
        trf.push(rows[a:b], targets[:, a:b].T)
        if trf.is_due:
            list(trf.update())
    return trf


def stream(*data, **settings):
    return model_after(*data, **settings).result()


def through_engine(brain, voice):
    return respond({A: brain, VOICE_B: voice})[0]["a"]["always"]


def difference_from_ridge(trf, rows, targets, importance=None):
    batch = Ridge(alpha=trf.alpha, fit_intercept=False).fit(rows, targets.T, importance).coef_
    return abs(trf.weights - batch).max() / abs(batch).max()


@pytest.mark.parametrize("most", [20, 700])
def test_the_weights_equal_scikit_learns_batch_ridge_however_the_data_are_cut(most):
    voice = np.random.default_rng(1).normal(size=(1, 3000))
    brain = follower(voice, 5, 4, 1.0, 2)
    rows = past(voice[0], 20)
    ranges = [(a, b) for a, b in cuts(3000, most, 3) if b > a]
    assert difference_from_ridge(stream(rows, brain, ranges), rows, brain) < 1e-12


def test_the_engines_weights_equal_batch_ridge_on_the_filtered_data():
    voice = np.random.default_rng(1).random((1, 20 * 128))
    brain = follower(voice, 13, 4, 0.5, 2)
    sections = signal.butter(3, (1, 8), "bandpass", fs=128, output="sos")
    x, y = (signal.sosfilt(sections, v - v[:, :16].mean(1, keepdims=True)) for v in (voice, brain))
    settled = 128 + 77  # 1 s for the filter, and the lags
    trf = through_engine(brain, voice)
    assert difference_from_ridge(trf, past(x[0], 77)[settled:], y[:, settled:]) < 1e-11


def test_noise_is_predicted_at_chance_where_a_fit_to_seen_data_would_reach_a_fifth():
    rng = np.random.default_rng(5)
    rows = rng.normal(size=(2000, 77))
    brain = rng.normal(size=(100, 2000))
    trf = stream(rows, brain)
    seen = [np.corrcoef(rows @ w, y)[0, 1] for w, y in zip(trf.weights, brain, strict=True)]
    assert np.mean(seen) > 0.18
    assert abs(trf.r) < 0.01


@pytest.mark.parametrize("floor", [0, 1e-6, 1e-3])
def test_ten_silent_seconds_before_speech_do_not_ruin_r(floor):
    voice = np.random.default_rng(6).random((1, 40 * 128)) ** 4
    voice[:, :1280] *= floor
    brain = follower(voice, 13, 8, 0.4, 7)
    sections = signal.butter(3, (1, 8), "bandpass", fs=128, output="sos")
    x = signal.sosfilt(sections, np.roll(voice[0], 13))
    y = signal.sosfilt(sections, brain)
    ceiling = np.mean([np.corrcoef(x, channel)[0, 1] for channel in y])
    assert through_engine(brain, voice).r > 0.85 * ceiling


def test_a_channel_that_was_dead_for_half_the_time_keeps_the_size_of_its_response():
    voice = np.random.default_rng(8).random((1, 40 * 128))
    brain = follower(voice, 13, 2, 0.01, 9)
    brain[1, : 20 * 128] = 0
    peaks = through_engine(brain, voice).weights[:, 12]
    assert peaks[1] == pytest.approx(peaks[0], rel=0.1)


def regression(n_samples, n_features, noise, n_channels=6, seed=0):
    """Rows, the planted weights as (channels, features), and the channels that follow them."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n_samples, n_features))
    planted = rng.normal(size=(n_channels, n_features)) / np.sqrt(n_features)
    return rows, planted, planted @ rows.T + noise * rng.normal(size=(n_channels, n_samples))


@pytest.mark.parametrize("n_features", [77, 400])
def test_the_weights_that_predict_live_equal_batch_ridge_in_single_precision(n_features):
    rows, _, brain = regression(2048, n_features, 1.0)
    model = model_after(rows, 1e-13 * brain)
    assert difference_from_ridge(model.current, rows, 1e-13 * brain) < 1e-5
    assert difference_from_ridge(model.result(), rows, 1e-13 * brain) < 1e-12


def test_a_result_in_the_middle_of_an_update_has_every_sample_once():
    rows, _, brain = regression(1000, 300, 1.0)
    model = StreamingTrf((6, 300))
    model.push(rows[:700], brain.T[:700])
    n = 700
    for _ in model.update():
        model.push(rows[n : n + 16], brain.T[n : n + 16])
        n += 16
        assert difference_from_ridge(model.result(), rows[:n], brain[:, :n]) < 1e-12
    assert n >= 700 + 5 * 16


def test_solving_within_the_bands_shapes_predicts_as_batch_ridge_on_all_lags_does():
    sections = signal.butter(3, (1, 8), "bandpass", fs=128, output="sos")
    *sounds, noise = signal.sosfilt(sections, np.random.default_rng(3).normal(size=(9, 5120)))
    rows = np.hstack([past(sound, 77) for sound in sounds])
    brain = (np.roll(sounds[2], 16) + noise)[None]
    basis = lag_basis(TrfSettings())
    model = StreamingTrf((1, 8, 77), basis=basis)
    for at in range(0, 5120, 256):
        model.push(rows[at : at + 256], brain.T[at : at + 256])
        list(model.update())
    batch = Ridge(model.current.alpha, fit_intercept=False).fit(rows, brain[0]).coef_
    assert basis.shape[1] < 50
    assert abs(rows @ (model.current.weights.ravel() - batch)).max() < 1e-4 * brain.std()
    assert abs(model.result().weights.ravel() - batch).max() < 1e-10 * abs(batch).max()


@pytest.mark.parametrize("n_features", [100, 300])
@pytest.mark.parametrize("noise", [2, 20])
def test_the_regulariser_settles_near_the_one_that_theory_gives(n_features, noise):
    rows, _, brain = regression(10_240, n_features, noise, n_channels=40)
    best = noise**2 * n_features  # the noise's variance over that of the weights
    assert 1 / 3.2 < stream(rows, brain).alpha / best < 3.2


def test_forgetting_equals_batch_ridge_with_fading_sample_weights():
    rows, _, brain = regression(5000, 30, 1.0)
    importance = np.exp(-np.arange(5000)[::-1] / (10 * 128))
    assert difference_from_ridge(stream(rows, brain, memory_s=10), rows, brain, importance) < 1e-10


def test_forgetting_follows_a_response_that_turns_over_and_outlasts_a_silence():
    rows, planted, brain = regression(180 * 128, 30, 0.5)
    brain[:, 60 * 128 :] *= -1
    rows[120 * 128 :] = 0
    assert abs(stream(rows, brain).weights).max() < 0.15 * abs(planted).max()
    assert abs(stream(rows, brain, memory_s=10).weights + planted).max() < 0.15 * abs(planted).max()


def test_a_starting_point_predicts_from_the_first_sample_and_is_what_weights_shrink_towards():
    rows, planted, brain = regression(1280, 77, 3.0)
    cold = stream(rows, brain)
    warm = stream(rows, brain, start=planted)
    assert (cold.seconds, warm.seconds) == (8, 10)
    assert warm.r > 0.28 > 0.24 > cold.r
    batch = Ridge(warm.alpha, fit_intercept=False).fit(rows, brain.T - rows @ planted.T).coef_
    assert abs(warm.weights - planted - batch).max() < 1e-12


def test_a_wrong_starting_point_is_unlearned():
    rows, planted, brain = regression(60 * 128, 77, 1.0)
    weights = stream(rows, brain, start=-planted).weights
    assert np.linalg.norm(weights - planted) < 0.15 * np.linalg.norm(planted)


def test_the_standard_error_of_r_is_the_scatter_between_runs():
    """With slow signals and channels that are much alike, counting samples gives a tenth of it."""
    sections = signal.butter(3, (1, 8), "bandpass", fs=128, output="sos")
    trfs = []
    for seed in range(40):
        sound, common, *own = signal.sosfilt(
            sections, np.random.default_rng(seed).normal(size=(10, 5120))
        )
        trfs.append(stream(past(sound, 20), 0.3 * np.roll(sound, 9) + common + 0.3 * np.array(own)))
    assert np.mean([t.r_error for t in trfs]) == pytest.approx(np.std([t.r for t in trfs]), rel=0.3)


@pytest.mark.parametrize("masked", ["brain", "voice"])
def test_a_mask_leaves_a_batch_ridge_on_the_rest(masked):
    data = {"voice": np.random.default_rng(1).random((1, 20 * 128))}
    data["brain"] = follower(data["voice"], 13, 4, 0.5, 2)
    data[masked][:, 1000:1280] = np.nan
    sections = signal.butter(3, (1, 8), "bandpass", fs=128, output="sos")
    filtered = {}
    for name, rows in data.items():
        filtered[name] = np.full(rows.shape, np.nan)
        for start, stop in [(0, 992), (1280, 2560)] if name == masked else [(0, 2560)]:
            run = rows[:, start:stop] - rows[:, start : start + 16].mean(axis=1, keepdims=True)
            filtered[name][:, start + 128 : stop] = signal.sosfilt(sections, run)[:, 128:]
    rows = past(filtered["voice"][0], 77)
    brain = filtered["brain"]
    kept = np.isfinite(rows.sum(axis=1) + brain[0])
    trf = through_engine(data["brain"], data["voice"])
    assert difference_from_ridge(trf, rows[kept], brain[:, kept]) < 1e-10


def test_a_masked_channel_costs_the_others_nothing_and_keeps_its_own_response():
    rows, planted, brain = regression(60 * 128, 20, 0.5)
    masked = brain.copy()
    masked[0] = np.nan
    masked[1, 1000:1800] = np.nan
    masked[2, 200:] = np.nan
    trf = stream(rows, masked)
    assert trf.too_few_data.tolist() == [True, False, True, False, False, False]
    assert not trf.weights[0].any()
    assert np.isnan(trf.r_by_channel[0])
    assert np.linalg.norm(trf.weights[1] - planted[1]) < 0.06 * np.linalg.norm(planted[1])
    whole = Ridge(trf.alpha, fit_intercept=False).fit(rows, brain[3:].T).coef_
    assert abs(trf.weights[3:] - whole).max() < 1e-12


def listen(sound, sfreq, lag_s):
    """Grids a sound, and EEG at 500.6 Hz that repeats its envelope `lag_s` later."""
    sound_s = 1000.3 + np.arange(len(sound)) / sfreq
    eeg_s = np.arange(sound_s[0], sound_s[-1], 1 / 500.6)
    smooth = signal.butter(4, 40, fs=sfreq, output="sos")
    envelope = signal.sosfiltfilt(smooth, abs(signal.hilbert(sound)))
    noise = np.random.default_rng(1).normal(0, envelope.std(), (6, len(eeg_s)))
    eeg = 1e-4 * (np.interp(eeg_s - lag_s, sound_s, envelope) + noise) + 0.01
    blocks = [
        gridded(GridResampler(A, 500), eeg, eeg_s),
        gridded(Envelope(VOICE_B, sfreq), sound, sound_s),
    ]
    return [b.data[:, (b.times_s >= 1001) & (b.times_s < 1040)].astype(float) for b in blocks]


@pytest.fixture(scope="module", params=["modulated noise", "speech"])
def listening(request):
    if request.param == "speech":
        path = request.getfixturevalue("data") / "speech" / "reader-male.flac"
        sound, sfreq = soundfile.read(path, frames=41 * soundfile.info(path).samplerate)
        return listen(sound, sfreq, 0.1)
    return listen(modulated_noise(), 8000, 0.1)


def modulated_noise():
    rng = np.random.default_rng(2)
    loudness = np.repeat(rng.random(41 * 40) ** 2, 200)
    return 0.2 * loudness * rng.normal(size=len(loudness))


def test_the_forward_model_finds_a_response_at_100_ms(listening):
    trf = through_engine(*listening)
    assert trf.lags_s[trf.weights.argmax(axis=1)] == pytest.approx([0.1] * 6, abs=HALF_STEP_S)
    assert trf.r > 0.85


def test_a_backward_model_finds_the_same_100_ms(listening):
    brain, voice = (x - x.mean(axis=1, keepdims=True) for x in listening)
    future = past(brain.mean(axis=0)[::-1], 40)[::-1]
    trf = stream(future, voice)
    assert trf.lags_s[trf.weights.argmax()] == pytest.approx(0.1, abs=HALF_STEP_S)
    assert trf.r > 0.85


def test_lags_on_the_wrong_side_predict_at_chance():
    brain, voice = (
        x - x.mean(axis=1, keepdims=True) for x in listen(modulated_noise(), 8000, -0.1)
    )
    assert abs(stream(past(voice[0], 77), brain).r) < 0.05


@pytest.mark.parametrize(("lead_s", "most"), [(0.1, 0.5), (1.5, 0.1)])
def test_the_engine_predicts_a_leading_brain_no_further_than_its_band_pass_rings(lead_s, most):
    """Any signal of 1 to 8 Hz foretells some of its own next 100 ms, but not its next second."""
    assert abs(through_engine(*listen(modulated_noise(), 8000, -lead_s)).r) < most
