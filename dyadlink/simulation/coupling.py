"""Direct coupling: one rhythm that every brain shares, and that owes nothing to the speech."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dyadlink.simulation.noise import FREQS_HZ, TOP_HZ

# Four of the noise's frequencies. With fewer, the rhythm would spill out of its band.
MIN_WIDTH_HZ = 0.5
# Short beside a 4 s window, yet long enough not to click in the other bands.
RAMP_S = 0.25
# A short period has shorter ramps, so that half of it is at full strength.
MAX_RAMP_IN_PERIODS = 0.25


@dataclass(frozen=True)
class Coupling:
    """A rhythm in `band_hz` that is added to every brain, in phase.

    At `strength` 1 the mean interbrain PLV in that band is about 0.6; the rhythm's amplitude is in
    proportion to it. With a `period_s` it is off for that long, then on for that long, and so on.
    """

    band_hz: tuple[float, float]
    strength: float = 1.0
    period_s: float | None = None

    def __post_init__(self) -> None:
        if not _is_valid_band(self.band_hz):
            raise ValueError(
                f"The coupling's band_hz must be (low, high), above 0 and up to {TOP_HZ:g} Hz and "
                f"at least {MIN_WIDTH_HZ:g} Hz wide, not {self.band_hz}."
            )
        if not 0 <= self.strength < math.inf:
            raise ValueError(f"The coupling's strength must be 0 or more, not {self.strength}.")
        if self.period_s is not None and not 0 < self.period_s < math.inf:
            raise ValueError(
                f"The coupling's period_s must be above 0, or None for always on, "
                f"not {self.period_s}."
            )


def _is_valid_band(band_hz: tuple[float, float]) -> bool:
    if len(band_hz) != 2:
        return False
    low_hz, high_hz = band_hz
    return low_hz > 0 and low_hz + MIN_WIDTH_HZ <= high_hz <= TOP_HZ


def spectrum(coupling: Coupling) -> NDArray[np.float64]:
    """Returns the rhythm's fraction of power at each of `FREQS_HZ`."""
    low_hz, high_hz = coupling.band_hz
    # Little power near the edges, where the filters of neighbouring bands would pick it up.
    position_in_band = np.clip((FREQS_HZ - low_hz) / (high_hz - low_hz), 0, 1)
    power = np.sin(np.pi * position_in_band) ** 2
    return np.asarray(power / power.sum())


def is_on(coupling: Coupling, times_s: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Returns whether each time lies in a period of coupling."""
    on = (times_s >= 0) & (coupling.strength > 0)
    if coupling.period_s is not None:
        on &= times_s % (2 * coupling.period_s) >= coupling.period_s
    return np.asarray(on)


def gain(coupling: Coupling, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
    """Returns the rhythm's strength. Its ramps lie within the on periods, so off is all off."""
    level = coupling.strength * is_on(coupling, times_s).astype(np.float64)
    if coupling.period_s is None:
        return level
    elapsed_s = times_s % coupling.period_s
    to_edge_s = np.minimum(elapsed_s, coupling.period_s - elapsed_s)
    ramp_s = min(RAMP_S, MAX_RAMP_IN_PERIODS * coupling.period_s)
    ramp = np.minimum(to_edge_s / ramp_s, 1.0)
    return np.asarray(level * np.sin(np.pi / 2 * ramp) ** 2)
