"""The optional measures between two brains, as HyPyP defines them.

Each takes one window of the analytic signal of both sides, as (..., A, samples) and
(..., B, samples), and gives (..., A, B). A sample that is exactly zero is left out, and each pair
uses the samples that both of its channels have. A pair with nothing to compare is 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dyadlink.signals import Floats, Phasors

Numbers = NDArray[Any]


def coherence(one: Phasors, other: Phasors) -> Floats:
    """The magnitude, not its square."""
    return _ratio(np.abs(_sums(one, other.conj())), _powers(one, other))


def imaginary_coherence(one: Phasors, other: Phasors) -> Floats:
    """Blind to whatever reaches both sides with no lag. The sign is dropped."""
    # The imaginary part alone is one real product, at half the cost of the complex one.
    part = _sums(_side_by_side(one), _side_by_side(1j * other))
    return _ratio(np.abs(part), _powers(one, other))


def envelope_correlation(one: Phasors, other: Phasors) -> Floats:
    return _pearson(np.abs(one), np.abs(other))


def power_correlation(one: Phasors, other: Phasors) -> Floats:
    return _pearson(_power(one), _power(other))


def circular_correlation(one: Phasors, other: Phasors) -> Floats:
    """The correlation of the sines of the phases about their circular means, without its sign."""
    one = _direction(one)
    other = _direction(other)
    if one.all() and other.all():
        a, b = (_sines(side) for side in (one, other))
        return _ratio(np.abs(_sums(a, b)), _powers(a, b))
    # Each pair has its own means m and n. With u = exp(i x) and v = exp(i y),
    # 2 sin(x - m) sin(y - n) = Re(u v* exp(i (n - m)) - u v exp(-i (m + n))).
    has_one = _present(one)
    has_other = _present(other)
    m = _direction(_sums(one, has_other)).conj()
    n = _direction(_sums(has_one, other)).conj()
    product = (m * (_sums(one, other.conj()) * n.conj() - _sums(one, other) * n)).real
    count = _sums(has_one, has_other)
    spread_one = count - (_sums(one**2, has_other) * m**2).real
    spread_other = count - (_sums(has_one, other**2) * n**2).real
    return _ratio(np.abs(product), spread_one * spread_other)


MEASURES: dict[str, Callable[[Phasors, Phasors], Floats]] = {
    "coherence": coherence,
    "imaginary_coherence": imaginary_coherence,
    "envelope_correlation": envelope_correlation,
    "power_correlation": power_correlation,
    "circular_correlation": circular_correlation,
}


def _pearson(one: Floats, other: Floats) -> Floats:
    has_one = _present(one)
    has_other = _present(other)
    # Centred first, or the sums below would cancel to rounding errors.
    a = _centred(one, has_one)
    b = _centred(other, has_other)
    if has_one.all() and has_other.all():
        return _ratio(_sums(a, b), _total(a**2) * _total(b**2).mT)
    count = np.maximum(_sums(has_one, has_other), 1)
    sum_a = _sums(a, has_other)
    sum_b = _sums(has_one, b)
    spread_a = _sums(a**2, has_other) - sum_a**2 / count
    spread_b = _sums(has_one, b**2) - sum_b**2 / count
    return _ratio(_sums(a, b) - sum_a * sum_b / count, spread_a * spread_b)


def _powers(one: Numbers, other: Numbers) -> Floats:
    """The product of both sides' summed power."""
    a = _power(one)
    b = _power(other)
    if a.all() and b.all():
        return _total(a) * _total(b).mT
    return _sums(a, _present(b)) * _sums(_present(a), b)


def _ratio(product: Floats, powers: Floats) -> Floats:
    return np.asarray(np.clip(product / np.sqrt(np.where(powers > 0, powers, np.inf)), -1, 1))


def _sums(one: Numbers, other: Numbers) -> Numbers:
    return np.asarray(one @ other.mT)


def _total(side: Numbers) -> Numbers:
    return np.asarray(side.sum(axis=-1, keepdims=True))


def _power(side: Numbers) -> Floats:
    return np.asarray(np.abs(side) ** 2)


def _present(side: Numbers) -> Floats:
    return np.asarray(side != 0, dtype=side.real.dtype)


def _centred(side: Floats, present: Floats) -> Floats:
    return np.asarray((side - _total(side) / np.maximum(_total(present), 1)) * present)


def _direction(side: Phasors) -> Phasors:
    size = np.abs(side)
    return np.asarray(side * (1 / np.where(size > np.finfo(size.dtype).tiny, size, np.inf)))


def _sines(phasors: Phasors) -> Floats:
    return np.ascontiguousarray((phasors * _direction(_total(phasors)).conj()).imag)


def _side_by_side(side: Phasors) -> Floats:
    """Each sample's real and imaginary part, one after the other."""
    return np.ascontiguousarray(side).view(side.real.dtype)
