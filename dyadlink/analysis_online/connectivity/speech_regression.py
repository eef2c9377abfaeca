"""Regresses speech out of a participant's analytic signals, for `interbrain_partial`."""

import math

import numpy as np

from dyadlink.analysis_online.connectivity.surrogate_test import decimation
from dyadlink.analysis_online.preprocessing.filters import hops_for
from dyadlink.config import Analysis
from dyadlink.signals import GRID_SFREQ, Flags, Floats, Phasors

# Responses to speech are over by 600 ms.
LONGEST_LAG_S = 0.625
# Lags a second for each hertz of the widest band. A band-limited signal is determined by samples
# that are this close, the filter's skirts included.
LAGS_PER_HZ = 3
# No band reaches 64 Hz, so every second sample is always enough.
MIN_LAG_STEP = 2
# Before this, a fit would explain most of any signal.
WARM_UP_S = 8.0
WARM_UP_S_PER_SOUND = 4.0
# Long enough to hold both people's turns, and short enough to follow attention and electrodes.
MEMORY_S = 300.0
# As a fraction of each regressor's own power. It only keeps nearly equal regressors solvable.
RIDGE = 1e-4
# A sound unlike any before, such as a voice's first words, is fitted along with all of the brain's
# own activity, and then two participants' residuals are alike. Such a hop shows by its leverage,
# which counts the weights that it determines. The limit is for each of a sound's features.
MAX_LEVERAGE_PER_S = 2.25
# A channel is rejected until it has been valid for this fraction of what the fit has learned.
MIN_COVERAGE = 0.9
# The fit learns a novel sound in about this time, so that is how fast missing one costs coverage.
NOVELTY_MEMORY_S = 1.0
# An onset is the rise from one sum of this many samples (23 ms) to the next, to even out pitch.
ONSET_SAMPLES = 3
# A fit takes time as the cube of its features, so a fit to more sounds omits their onsets.
MAX_SOUNDS_WITH_ONSETS = 4
# A regressor with less power, such as a voice that was never heard or not for days, is ignored.
MIN_POWER = np.finfo(np.float32).tiny ** 2


class SoundFeatures:
    """The three features of a sound that brains follow. No linear filter makes one from another.

    They are the envelope; its square root, since ears compress loudness; and its onsets, since
    brains respond more to a rise than to a fall.
    """

    N_FEATURES = 3

    def __init__(self) -> None:
        self._recent: Floats = np.full(2 * ONSET_SAMPLES - 1, np.nan)  # the envelope's last samples
        self._slope_kernel = np.repeat([1.0, -1.0], ONSET_SAMPLES)

    def push(self, envelope: Floats) -> Floats:
        """Returns (features, samples) for (samples,). All are NaN where the envelope is."""
        joined = np.concatenate([self._recent, envelope])
        self._recent = joined[len(envelope) :]
        slope = np.convolve(joined, self._slope_kernel, "valid")
        onsets = np.where(np.isfinite(envelope), np.fmax(slope, 0), np.nan)
        return np.array([envelope, np.sqrt(np.abs(envelope)), onsets])


class SpeechRegressor:
    """Fits every channel, in each band, to the recent past of the sounds, and returns the residual.

    Method: exponentially weighted least squares on complex analytic signals. With the lagged
    features X, (regressors, samples), and the channels Y, it keeps the sums X Xᴴ and Y Xᴴ, and the
    residual of a hop (x, y) is y - (Y Xᴴ) (X Xᴴ)⁻¹ x.

    Each hop is learned before it is explained. Predicting first would leave in both participants
    whatever is new, such as a voice's first sentence, and that would pass for coupling.

    Attributes:
        features_per_sound: it takes this many of the first rows of each sound's `SoundFeatures`.
        longest_lag_hops: how far it looks back.
    """

    def __init__(self, analysis: Analysis, n_channels: int, n_sounds: int) -> None:
        n_bands = len(analysis.bands)
        hop = analysis.hop
        self.features_per_sound = SoundFeatures.N_FEATURES
        if n_sounds > MAX_SOUNDS_WITH_ONSETS:
            self.features_per_sound -= 1
        n_features = n_sounds * self.features_per_sound

        widest_hz = max(high - low for low, high in analysis.bands.values())
        lag_step = max(MIN_LAG_STEP, math.floor(GRID_SFREQ / (LAGS_PER_HZ * widest_hz)))
        lags = np.arange(0, LONGEST_LAG_S * GRID_SFREQ + 1, lag_step, dtype=int)
        self.longest_lag_hops = math.ceil(lags[-1] / hop)
        self._recent = np.zeros((n_bands, n_features, lags[-1] + hop), complex)  # oldest first
        self._lagged_samples = lags[:, None] + np.arange(hop)  # (lags, hop), into `_recent`

        self._decimation = decimation(analysis)
        self._forgetting_factor = math.exp(-analysis.hop_s / MEMORY_S)
        self._max_leverage = MAX_LEVERAGE_PER_S * self.features_per_sound * analysis.hop_s
        self._coverage_gain_if_novel = 1 - math.exp(-analysis.hop_s / NOVELTY_MEMORY_S)
        self._warm_up_hops = hops_for(max(WARM_UP_S, WARM_UP_S_PER_SOUND * n_sounds), hop)

        n_regressors = n_features * len(lags)
        self._xx = np.zeros((n_bands, n_regressors, n_regressors), complex)
        self._yx = np.zeros((n_bands, n_channels, n_regressors), complex)
        self._hops_learned = np.zeros((n_bands, 1))  # weighted as the sums are
        self._coverage = np.zeros((n_bands, n_channels))  # 0 to 1: see `MIN_COVERAGE`

    def push(self, brain: Phasors, valid: Flags, features: Phasors) -> tuple[Phasors, Flags]:
        """Returns the residual of one hop, and as (bands, channels) where it can be used.

        `brain` is (bands, channels, hop), and `features` is (bands, features, hop). `valid` is
        (bands, channels), and must be false unless the features have had no gap for
        `longest_lag_hops`.
        """
        n_bands, _, hop = brain.shape
        self._recent = np.concatenate([self._recent[..., hop:], features], axis=2)
        if not valid.any():
            return brain, valid
        # A band with no valid channel neither learns nor forgets.
        is_learning = np.asarray(valid.any(axis=1, keepdims=True))
        forgetting = np.where(is_learning, self._forgetting_factor, 1)
        x = self._recent[..., self._lagged_samples].reshape(n_bands, -1, hop)
        x = x * is_learning[..., None]
        y = self._fill_rejected(brain, valid, x)

        x_decimated = np.ascontiguousarray(x[..., :: self._decimation])
        y_decimated = np.ascontiguousarray(y[..., :: self._decimation])
        x_conjugate = x_decimated.conj()
        self._xx *= forgetting[..., None]
        self._yx *= forgetting[..., None]
        self._xx += x_decimated @ x_conjugate.mT
        self._yx += y_decimated @ x_conjugate.mT
        self._hops_learned = forgetting * self._hops_learned + is_learning

        gains = self._solve(x)
        # The trace of xᴴ (X Xᴴ)⁻¹ x, for each band.
        leverage = np.einsum("bft,bft->b", gains[..., :: self._decimation], x_conjugate).real
        is_novel = (leverage > self._max_leverage)[:, None]
        self._update_coverage(valid, is_novel)
        is_warm = self._hops_learned > self._warm_up_hops
        is_usable = valid & ~is_novel & (self._coverage > MIN_COVERAGE) & is_warm
        return y - self._yx @ gains, is_usable

    def _fill_rejected(self, brain: Phasors, valid: Flags, x: Phasors) -> Phasors:
        """Replaces rejected channels by their prediction, since all channels share one X Xᴴ."""
        if valid.all():
            return brain
        rejected = np.flatnonzero(~valid.all(axis=0))
        predicted = self._yx[:, rejected] @ self._solve(x)
        filled = brain.copy()
        filled[:, rejected] = np.where(valid[:, rejected, None], brain[:, rejected], predicted)
        return filled

    def _update_coverage(self, valid: Flags, is_novel: Flags) -> None:
        """Tracks how much of what the fit has learned each channel was valid for.

        A channel that missed the start, or a new voice, was taken not to respond to it. Missing a
        familiar sound costs nothing, since the prediction stood in for it.
        """
        running_mean_gain = 1 / np.maximum(self._hops_learned, 1)
        gain = np.where(is_novel, self._coverage_gain_if_novel, running_mean_gain)
        change_if_rejected = np.where(is_novel, -self._coverage, 0)
        self._coverage += np.where(valid, 1 - self._coverage, change_if_rejected) * gain

    def _solve(self, x: Phasors) -> Phasors:
        """Returns (X Xᴴ)⁻¹ x, with every regressor scaled to unit power and the ridge added."""
        power = np.einsum("bii->bi", self._xx).real
        scale = (power > MIN_POWER) / np.sqrt(power + np.finfo(float).tiny)
        normalised = self._xx * (scale[:, :, None] * scale[:, None])
        diagonal = np.einsum("bii->bi", normalised)  # a view
        diagonal += RIDGE
        return np.asarray(scale[..., None] * np.linalg.solve(normalised, scale[..., None] * x))
