"""The weights that put samples on the grid: symmetric in time, and so without any delay."""

from functools import lru_cache

import numpy as np

from dyadlink.signals import GRID_SFREQ, Floats

# A Kaiser-windowed sinc that reaches 8 grid points (62.5 ms) to each side is flat to 45 Hz, and
# takes 70 dB off everything from 83 Hz on, which could fold back below that.
REACH = 8
KAISER_BETA = 7.0
FOLDS_BACK_HZ = 83
DISTANCES = np.linspace(0, REACH, 8193)
# So short a kernel needs 20 Hz to fall from its full gain to none.
FLAT_BESIDE_LINE_HZ = 30
# European and American mains keep within this.
LINE_WANDER_HZ = 0.2


@lru_cache(maxsize=32)
def kernel(rate: float, line_hz: tuple[int, ...]) -> Floats:
    """The weight at each of `DISTANCES`, which count in periods of `rate`.

    Line noise is taken out here because a notch filter would shift the phase beside it, by an
    amount that differs between a lab with 50 Hz and one with 60 Hz.
    """
    lines = [hz * GRID_SFREQ / rate for hz in line_hz if hz < rate / 2]
    if lines:
        return _fit(lines)
    window = np.kaiser(2 * len(DISTANCES) - 1, KAISER_BETA)[len(DISTANCES) - 1 :]
    return np.asarray(np.sinc(DISTANCES) * window)


def _fit(lines_hz: list[float]) -> Floats:
    """Least squares over the cosines that end at zero, with frequencies as if at 128 Hz."""
    wishes = [  # frequencies, their gain, and how much that matters
        (np.arange(21.0), 1, 3),
        (np.arange(21.0, FLAT_BESIDE_LINE_HZ + 1), 1, 0.7),
        (np.add.outer(lines_hz, [-LINE_WANDER_HZ, 0, LINE_WANDER_HZ]).ravel(), 0, 30),
        (np.arange(max(lines_hz) + 1, FOLDS_BACK_HZ), 0, 0.01),
        (np.arange(FOLDS_BACK_HZ, 2 * GRID_SFREQ), 0, 40),
    ]
    cycles = (np.arange(2 * REACH) + 0.5) / (2 * REACH)
    rows = []
    goals = []
    for hz, gain, weight in wishes:
        at = hz[:, None] / GRID_SFREQ
        gains = REACH * (np.sinc(2 * REACH * (at - cycles)) + np.sinc(2 * REACH * (at + cycles)))
        rows.append(weight * gains)
        goals.append(np.full(len(hz), weight * gain))
    amounts = np.linalg.lstsq(np.vstack(rows), np.concatenate(goals))[0]
    return np.asarray(amounts @ np.cos(2 * np.pi * np.outer(cycles, DISTANCES)))
