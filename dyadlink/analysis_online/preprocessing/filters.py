"""Causal filters that keep their state from hop to hop, and start afresh after a gap."""

import math
from collections.abc import Collection

import numpy as np
from scipy import signal

from dyadlink.signals import GRID_SFREQ, Flags, Floats, Phasors

# Fourth order keeps the next band 28 dB down; each further order adds a quarter to the delay.
ANALYTIC_ORDER = 4
TRF_ORDER = 3
# A live channel can repeat a value by chance, but not for an eighth of a second.
FLAT_SAMPLES = 16
# The work for each sample grows with the length of the block that is filtered at once.
MAX_BLOCK = 32
# After a start or a gap a filter needs about twice its delay to forget it.
SETTLE_DELAYS = 2.0
# No measurement in any unit is as large, and single precision ends soon after it.
MAX_VALUE = 1e30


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
    middle_hz = sum(band_hz) / 2
    step_hz = 1e-3
    turns = np.exp(-2j * np.pi * np.array([middle_hz, middle_hz + step_hz]) / GRID_SFREQ)
    powers = turns[None] ** np.arange(3)[:, None]
    sections = analytic_sections(band_hz)
    response = np.prod((sections[:, :3] @ powers) / (sections[:, 3:] @ powers), axis=0)
    return float(np.angle(response[0] / response[1]) / (2 * np.pi * step_hz))


class CausalFilter:
    """One filter, or a stack of filters of one order, over many channels.

    A block's output and next state are linear in its samples and its state. One matrix product
    for all channels is many times quicker than the recursion, and gives the same.
    """

    def __init__(self, sections: Floats | Phasors, n_channels: int) -> None:
        self._sections = sections
        self._order = 2 * sections.shape[-2] * (2 if np.iscomplexobj(sections) else 1)
        self._given = np.zeros((*sections.shape[:-2], n_channels, self._order + MAX_BLOCK))
        self._matrices: dict[int, tuple[Floats, Floats]] = {}

    def apply(self, data: Floats, missing: Flags) -> Phasors:
        """Filters (channels, samples). Channels that are `missing` forget their past."""
        if missing.any():
            self._given[..., missing, :] = 0
        starts = range(0, data.shape[1], MAX_BLOCK)
        blocks = [self._block(data[:, at : at + MAX_BLOCK]) for at in starts]
        filtered = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)
        return np.asarray(filtered.view(self._sections.dtype))

    def _block(self, data: Floats) -> Floats:
        length = data.shape[1]
        if length not in self._matrices:
            self._matrices[length] = self._responses(length)
        to_output, to_state = self._matrices[length]
        given = self._given[..., : self._order + length]
        given[..., self._order :] = data
        output = given @ to_output
        given[..., : self._order] = given @ to_state
        return np.asarray(output)

    def _responses(self, length: int) -> tuple[Floats, Floats]:
        """What the recursion makes of each number in the state and of each sample, alone."""
        *stack, n_sections, _ = self._sections.shape
        units = np.eye(self._order + length)
        state = units[:, : self._order].copy().view(self._sections.dtype)
        state = state.reshape(len(units), n_sections, 2).swapaxes(0, 1)
        outputs = []
        states = []
        for sections in self._sections.reshape(-1, n_sections, 6):
            output, after = signal.sosfilt(sections, units[:, self._order :], zi=state)
            outputs.append(np.ascontiguousarray(output).view(float))
            states.append(np.ascontiguousarray(after.swapaxes(0, 1)).view(float))
        shape = (*stack, len(units), -1)
        return np.reshape(outputs, shape), np.reshape(states, shape)


class GapTracker:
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
        self._last = hop[:, -1]
        # Looking at single rows is slow, so it is done only when the whole hop gives a reason.
        is_still = self._last == before
        if is_still.any():
            is_still &= (hop == before[:, None]).all(axis=1)
        self._unchanged = (self._unchanged + hop.shape[1]) * is_still
        self.flat = self._unchanged >= FLAT_SAMPLES
        # A flat brain channel is dead or saturated; a flat envelope is only silence.
        whole = ~(self.flat & self._is_brain)
        if not np.abs(hop).max() < MAX_VALUE:
            whole &= (np.abs(hop) < MAX_VALUE).all(axis=1)
        # Left in, the offset would be a step on which every filter rings.
        if (starting := whole & self.missing).any():
            self._offset[starting] = hop[starting].mean(axis=1)
        self.whole_hops = (self.whole_hops + 1) * whole
        centred = hop - self._offset[:, None]
        centred[~whole] = 0
        return centred


class FilterBank:
    """Turns each hop into analytic signals, and says which of them can be used."""

    def __init__(
        self, bands_hz: Collection[tuple[float, float]], hop: int, is_brain: Flags
    ) -> None:
        self.gaps = GapTracker(is_brain)
        sections = np.array([analytic_sections(band) for band in bands_hz])
        self._filter = CausalFilter(sections, len(is_brain))
        self._settle_hops = np.array(
            [[hops_for(SETTLE_DELAYS * delay_s(b), hop)] for b in bands_hz]
        )

    def push(self, hop: Floats) -> tuple[Phasors, Flags]:
        """(bands, channels, samples), and as (bands, channels) where the filter has settled."""
        prepared = self.gaps.prepare(hop)
        return self._filter.apply(prepared, self.gaps.missing), self.settled()

    def settled(self, for_hops: int = 0) -> Flags:
        return np.asarray(self.gaps.whole_hops > self._settle_hops + for_hops)


def hops_for(seconds: float, hop: int) -> int:
    return math.ceil(seconds * GRID_SFREQ / hop)
