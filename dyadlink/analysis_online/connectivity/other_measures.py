"""The optional measures between two participants, as HyPyP defines them.

Each takes one window of two analytic signals, x as (..., A, samples) and y as (..., B, samples),
and returns (..., A, B). A sample that is exactly zero counts as rejected, and each pair uses the
samples that both of its channels have. A pair with nothing to compare is 0.

Every sum across a pair's samples is a matrix product, so no (A, B, samples) array is ever made.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dyadlink.signals import Floats, Phasors

Numbers = NDArray[Any]


def coherence(x: Phasors, y: Phasors) -> Floats:
    """Returns |sum(x y*)| / sqrt(sum(|x|^2) sum(|y|^2)): the magnitude, not its square."""
    return _normalise(np.abs(_pair_sums(x, y.conj())), _power_product(x, y))


def imaginary_coherence(x: Phasors, y: Phasors) -> Floats:
    """Returns the imaginary part of coherency, without its sign.

    It is blind to whatever reaches both signals with no lag.
    """
    # The imaginary part alone is one real product, at half the cost of the complex one.
    imaginary = _pair_sums(_interleaved_parts(x), _interleaved_parts(1j * y))
    return _normalise(np.abs(imaginary), _power_product(x, y))


def envelope_correlation(x: Phasors, y: Phasors) -> Floats:
    """Returns Pearson's r between |x| and |y|."""
    return _pearson(np.abs(x), np.abs(y))


def power_correlation(x: Phasors, y: Phasors) -> Floats:
    """Returns Pearson's r between |x|^2 and |y|^2."""
    return _pearson(_power(x), _power(y))


def circular_correlation(x: Phasors, y: Phasors) -> Floats:
    """Returns the correlation of the sines of the phases about their circular means, unsigned."""
    u = _unit(x)
    v = _unit(y)
    if u.all() and v.all():
        sines_u = _sines_about_mean(u)
        sines_v = _sines_about_mean(v)
        return _normalise(np.abs(_pair_sums(sines_u, sines_v)), _power_product(sines_u, sines_v))
    # With masks, each pair has its own circular means a and b. For u = exp(i p) and v = exp(i q),
    #     2 sin(p - a) sin(q - b) = Re(u v* exp(i (b - a)) - u v exp(-i (a + b)))
    #     2 sin(p - a)^2 = 1 - Re(u^2 exp(-2 i a))
    # so the means can be applied after the sums.
    valid_u = _valid(u)
    valid_v = _valid(v)
    undo_a = _unit(_pair_sums(u, valid_v)).conj()  # exp(-i a)
    undo_b = _unit(_pair_sums(valid_u, v)).conj()  # exp(-i b)
    of_difference = _pair_sums(u, v.conj()) * undo_b.conj()
    of_sum = _pair_sums(u, v) * undo_b
    covariance = (undo_a * (of_difference - of_sum)).real
    count = _pair_sums(valid_u, valid_v)
    variance_u = count - (_pair_sums(u**2, valid_v) * undo_a**2).real
    variance_v = count - (_pair_sums(valid_u, v**2) * undo_b**2).real
    return _normalise(np.abs(covariance), variance_u * variance_v)


MEASURES: dict[str, Callable[[Phasors, Phasors], Floats]] = {
    "coherence": coherence,
    "imaginary_coherence": imaginary_coherence,
    "envelope_correlation": envelope_correlation,
    "power_correlation": power_correlation,
    "circular_correlation": circular_correlation,
}


def _pearson(x: Floats, y: Floats) -> Floats:
    valid_x = _valid(x)
    valid_y = _valid(y)
    # Centred first, or the sums below would cancel to rounding errors.
    a = _centred(x, valid_x)
    b = _centred(y, valid_y)
    if valid_x.all() and valid_y.all():
        return _normalise(_pair_sums(a, b), _channel_sums(a**2) * _channel_sums(b**2).mT)
    count = np.maximum(_pair_sums(valid_x, valid_y), 1)
    sum_a = _pair_sums(a, valid_y)
    sum_b = _pair_sums(valid_x, b)
    covariance = _pair_sums(a, b) - sum_a * sum_b / count
    variance_a = _pair_sums(a**2, valid_y) - sum_a**2 / count
    variance_b = _pair_sums(valid_x, b**2) - sum_b**2 / count
    return _normalise(covariance, variance_a * variance_b)


def _power_product(x: Numbers, y: Numbers) -> Floats:
    """Returns sum(|x|^2) * sum(|y|^2), each across the samples that the pair has."""
    power_x = _power(x)
    power_y = _power(y)
    if power_x.all() and power_y.all():
        return _channel_sums(power_x) * _channel_sums(power_y).mT
    return _pair_sums(power_x, _valid(power_y)) * _pair_sums(_valid(power_x), power_y)


def _normalise(covariance: Floats, variance_product: Floats) -> Floats:
    """Returns covariance / sqrt(variance_product) within -1 to 1, and 0 with no variance."""
    scale = np.sqrt(np.where(variance_product > 0, variance_product, np.inf))
    return np.asarray(np.clip(covariance / scale, -1, 1))


def _pair_sums(x: Numbers, y: Numbers) -> Numbers:
    """Returns (..., A, B): the sum of x * y across the samples."""
    return np.asarray(x @ y.mT)


def _channel_sums(x: Numbers) -> Numbers:
    return np.asarray(x.sum(axis=-1, keepdims=True))


def _power(x: Numbers) -> Floats:
    return np.asarray(np.abs(x) ** 2)


def _valid(x: Numbers) -> Floats:
    """Returns 1 for each sample that is not rejected, else 0."""
    return np.asarray(x != 0, dtype=x.real.dtype)


def _centred(x: Floats, valid: Floats) -> Floats:
    mean = _channel_sums(x) / np.maximum(_channel_sums(valid), 1)
    return np.asarray((x - mean) * valid)


def _unit(x: Phasors) -> Phasors:
    """Returns x / |x|, and 0 for 0."""
    magnitudes = np.abs(x)
    has_phase = magnitudes > np.finfo(magnitudes.dtype).tiny
    return np.asarray(x * (1 / np.where(has_phase, magnitudes, np.inf)))


def _sines_about_mean(phasors: Phasors) -> Floats:
    circular_mean = _unit(_channel_sums(phasors))
    return np.ascontiguousarray((phasors * circular_mean.conj()).imag)


def _interleaved_parts(x: Phasors) -> Floats:
    """Returns each sample's real and imaginary part, one after the other."""
    return np.ascontiguousarray(x).view(x.real.dtype)
