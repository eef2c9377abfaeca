"""Causal filters that keep their state from hop to hop, and start afresh after a gap."""

import math

import numpy as np
from scipy import signal

from dyadlink.signals import GRID_SFREQ, Flags, Floats, Phasors

# Fourth order keeps the next band 28 dB down; each further order adds a quarter to the delay.
ANALYTIC_ORDER = 4
TRF_ORDER = 3
# A live channel can repeat a value by chance, but not for an eighth of a second.
FLAT_SAMPLES = 16


def analytic_sections(band_hz: tuple[float, float]) -> Phasors:
    """A band-pass for positive frequencies only, so that its output is the analytic signal."""
    low, high = band_hz
    lowpass = signal.butter(ANALYTIC_ORDER, (high - low) / 2, fs=GRID_SFREQ, output="sos")
    shift = np.exp(2j * np.pi * (low + high) / 2 / GRID_SFREQ * np.arange(3))
    # A shifted low-pass has no zero at 0 Hz, and electrodes drift by far more than the signal.
    highpass = signal.butter(2, low / 2, "highpass", fs=GRID_SFREQ, output="sos")
    return np.vstack([highpass * [2, 2, 2, 1, 1, 1], lowpass * np.tile(shift, 2)])


def trf_sections(band_hz: tuple[float, float]) -> Floats:
    """The band-pass for both sides of the TRF. Being the same, it cancels out of the weights."""
    return np.asarray(signal.butter(TRF_ORDER, band_hz, "bandpass", fs=GRID_SFREQ, output="sos"))


def delay_s(band_hz: tuple[float, float]) -> float:
    """The group delay of the analytic filter in the middle of its band."""
    middle_hz, step_hz = sum(band_hz) / 2, 1e-3
    turns = np.exp(-2j * np.pi * np.array([middle_hz, middle_hz + step_hz]) / GRID_SFREQ)
    powers = turns[None] ** np.arange(3)[:, None]
    sections = analytic_sections(band_hz)
    response = np.prod((sections[:, :3] @ powers) / (sections[:, 3:] @ powers), axis=0)
    return float(np.angle(response[0] / response[1]) / (2 * np.pi * step_hz))


class CausalFilter:
    """One filter over many channels."""

    def __init__(self, sections: Floats | Phasors, n_channels: int) -> None:
        self._sections = sections
        self._state = np.zeros((len(sections), n_channels, 2), dtype=sections.dtype)

    def apply(self, data: Floats, missing: Flags) -> Phasors:
        """Filters (channels, samples). Channels that are `missing` forget their past."""
        self._state[:, missing] = 0
        filtered, self._state = signal.sosfilt(self._sections, data, zi=self._state)
        return np.asarray(filtered)


class Continuity:
    """Follows, for each channel, how long it has been whole, and makes it safe to filter."""

    def __init__(self, is_brain: Flags) -> None:
        self._is_brain = is_brain
        self._offset = np.zeros(len(is_brain))
        self._last = np.full(len(is_brain), np.nan)
        self._unchanged = np.zeros(len(is_brain), dtype=int)
        self.whole_hops = np.zeros(len(is_brain), dtype=int)
        self.flat = np.zeros(len(is_brain), dtype=bool)

    @property
    def missing(self) -> Flags:
        return np.asarray(self.whole_hops == 0)

    def prepare(self, hop: Floats) -> Floats:
        """(channels, samples) without each channel's offset, and zero where one is missing."""
        before = np.where(np.isnan(self._last), hop[:, -1], self._last)
        is_still = (hop == before[:, None]).all(axis=1)
        self._unchanged = np.where(is_still, self._unchanged + hop.shape[1], 0)
        self.flat = self._unchanged >= FLAT_SAMPLES
        self._last = hop[:, -1]
        # A flat brain channel is dead or saturated; a flat envelope is only silence.
        whole = np.isfinite(hop).all(axis=1) & ~(self.flat & self._is_brain)
        hop = np.where(whole[:, None], hop, 0)
        # Left in, the offset would be a step on which every filter rings.
        self._offset = np.where(self.missing, hop.mean(axis=1), self._offset)
        self.whole_hops = np.where(whole, self.whole_hops + 1, 0)
        return np.where(whole[:, None], hop - self._offset[:, None], 0)


def hops_for(seconds: float, hop: int) -> int:
    return math.ceil(seconds * GRID_SFREQ / hop)
