"""What the rules for EEG, MEG and audio both measure in a second of samples."""

import functools

import numpy as np

from dyadlink.signals import Floats, Phasors


def spectrum(data: Floats, sfreq: float) -> tuple[Floats, Phasors]:
    """Returns (bins,) frequencies about 1 Hz apart, and (channels, bins) under a Hann window.

    Takes finite (channels, samples), of which it uses a second at most. The squared magnitudes of a
    band's bins add up to the mean square in that band.
    """
    length = max(2, round(sfreq))
    segment = data[:, :length].astype(float)
    segment -= segment.mean(axis=1, keepdims=True)
    segment *= _window(segment.shape[1], length)
    return np.arange(length // 2 + 1) * (sfreq / length), np.fft.rfft(segment, length)


def share_at_rails(data: Floats) -> Floats:
    """Returns (channels,): the share of samples that stay at the highest or the lowest value."""
    following = data[:, 1:]
    is_held = following == data[:, :-1]
    if not is_held.any():
        return np.zeros(len(data))
    is_extreme = following == data.max(axis=1, keepdims=True)
    is_extreme |= following == data.min(axis=1, keepdims=True)
    return np.asarray(np.count_nonzero(is_held & is_extreme, axis=1) / following.shape[1])


@functools.lru_cache(16)
def _window(n_samples: int, length: int) -> Floats:
    """A Hann window, with the scale for a transform of `length` points."""
    window = np.hanning(n_samples + 2)[1:-1]
    return np.asarray(window * np.sqrt(2 / length / (window @ window)))
