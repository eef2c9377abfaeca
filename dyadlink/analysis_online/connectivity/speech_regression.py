"""Takes out of a brain's analytic signals what the sounds explain."""

import math

import numpy as np

from dyadlink.analysis_online.connectivity.surrogate_test import stride
from dyadlink.analysis_online.preprocessing.filters import hops_for
from dyadlink.config import Analysis
from dyadlink.signals import GRID_SFREQ, Flags, Floats, Phasors

# Responses to speech are over by 600 ms.
LONGEST_LAG_S = 0.625
# A band-limited signal is known between samples that are this close, the filter's skirts included.
LAGS_PER_HZ = 3
# Before this, a fit would explain most of any signal.
WARM_UP_S = 8.0
WARM_UP_S_A_SOUND = 4.0
# Long enough to hold both people's turns, and short enough to follow attention and electrodes.
MEMORY_S = 300.0
# As a share of each regressor's own power. It only keeps nearly equal regressors solvable.
RIDGE = 1e-4
# A sound unlike any before, such as a voice's first words, is fitted along with all of the brain's
# own activity, and what is left of two brains is alike. Leverage counts the weights it settles.
# This is for each feature that a sound has.
MAX_LEVERAGE_A_SECOND = 2.25
# A channel waits until it has been there for this much of what the fit holds.
MIN_SHARE_HELD = 0.9
# An onset is the rise from one sum of this many samples (23 ms) to the next, to even out pitch.
ONSET_SAMPLES = 3
# A fit takes time as the cube of its features, so one of more sounds goes without their onsets.
MAX_SOUNDS_WITH_ONSETS = 4


class SoundFeatures:
    """What brains follow in a sound: its envelope; the root of that, since ears compress loudness;
    and its onsets, since they answer a rise more than a fall. No filter makes one from another.
    """

    HEIGHT = 3

    def __init__(self) -> None:
        self._recent: Floats = np.full(2 * ONSET_SAMPLES - 1, np.nan)
        self._slope = np.repeat([1.0, -1.0], ONSET_SAMPLES)

    def push(self, envelope: Floats) -> Floats:
        """(HEIGHT, samples) for (samples,). All are missing where the envelope is."""
        joined = np.concatenate([self._recent, envelope])
        self._recent = joined[len(envelope) :]
        onsets = np.fmax(np.convolve(joined, self._slope, "valid"), 0)
        onsets = np.where(np.isfinite(envelope), onsets, np.nan)
        return np.array([envelope, np.sqrt(np.abs(envelope)), onsets])


class SpeechRegressor:
    """A running least-squares fit, in each band, of every channel to the features' recent past.

    Each hop is learned before it is explained. Predicting first would leave in both brains
    whatever is new, such as a voice's first sentence, and that would pass for coupling.
    """

    def __init__(self, analysis: Analysis, n_channels: int, n_sounds: int) -> None:
        n_bands = len(analysis.bands)
        hop = analysis.hop
        # It takes this many of the first rows of each sound's `SoundFeatures`.
        self.rows_a_sound = SoundFeatures.HEIGHT - (n_sounds > MAX_SOUNDS_WITH_ONSETS)
        n_features = n_sounds * self.rows_a_sound
        widest_hz = max(high - low for low, high in analysis.bands.values())
        # No band reaches 64 Hz, so every second sample is always enough.
        step = max(2, math.floor(GRID_SFREQ / (LAGS_PER_HZ * widest_hz)))
        lags = np.arange(0, LONGEST_LAG_S * GRID_SFREQ + 1, step, dtype=int)
        self.reach_hops = math.ceil(lags[-1] / hop)
        self._features = np.zeros((n_bands, n_features, lags[-1] + hop), complex)
        self._taps = lags[:, None] + np.arange(hop)
        self._max_leverage = MAX_LEVERAGE_A_SECOND * self.rows_a_sound * analysis.hop_s
        self._step_when_new = 1 - math.exp(-analysis.hop_s)
        self._stride = stride(analysis)
        self._kept = math.exp(-analysis.hop_s / MEMORY_S)
        self._warm_up = hops_for(max(WARM_UP_S, WARM_UP_S_A_SOUND * n_sounds), hop)
        width = n_features * len(lags)
        self._xx = np.zeros((n_bands, width, width), complex)
        self._yx = np.zeros((n_bands, n_channels, width), complex)
        self._hops_held = np.zeros((n_bands, 1))
        self._share_held = np.zeros((n_bands, n_channels))

    def push(self, brain: Phasors, used: Flags, features: Phasors) -> tuple[Phasors, Flags]:
        """The residuals of (bands, channels, hop), and as (bands, channels) which can be used.

        `used` must be false unless the features have been whole for `reach_hops` before.
        """
        hop = brain.shape[2]
        self._features = np.concatenate([self._features[..., hop:], features], axis=2)
        if not used.any():
            return brain, used
        learning = np.asarray(used.any(axis=1, keepdims=True))
        x = self._features[..., self._taps].reshape(len(brain), -1, hop) * learning[..., None]
        if not used.all():
            # All channels share one XᵀX, so one that is left out is given what its fit predicts.
            out = np.flatnonzero(~used.all(axis=0))
            brain = brain.copy()
            predicted = self._yx[:, out] @ self._solve(x)
            brain[:, out] = np.where(used[:, out, None], brain[:, out], predicted)
        kept = np.where(learning, self._kept, 1)
        self._xx *= kept[..., None]
        self._yx *= kept[..., None]
        thinned = np.ascontiguousarray(x[..., :: self._stride])
        self._xx += thinned @ thinned.conj().mT
        self._yx += np.ascontiguousarray(brain[..., :: self._stride]) @ thinned.conj().mT
        gains = self._solve(x)
        leverage = np.einsum("bft,bft->b", gains[..., :: self._stride], thinned.conj()).real
        is_new = (leverage > self._max_leverage)[:, None]
        # A channel that missed the start, or a new voice, was taken not to respond to it.
        self._hops_held = kept * self._hops_held + learning
        step = np.where(is_new, self._step_when_new, 1 / np.maximum(self._hops_held, 1))
        self._share_held += np.where(used, 1 - self._share_held, -self._share_held * is_new) * step
        usable = used & ~is_new & (self._share_held > MIN_SHARE_HELD)
        return brain - self._yx @ gains, usable & (self._hops_held > self._warm_up)

    def _solve(self, x: Phasors) -> Phasors:
        power = np.einsum("bii->bi", self._xx).real
        # A voice that has never been heard, or not for days, explains nothing.
        scale = (power > np.finfo(np.float32).tiny ** 2) / np.sqrt(power + np.finfo(float).tiny)
        balanced = self._xx * (scale[:, :, None] * scale[:, None])
        np.einsum("bii->bi", balanced)[:] += RIDGE
        return np.asarray(scale[..., None] * np.linalg.solve(balanced, scale[..., None] * x))
