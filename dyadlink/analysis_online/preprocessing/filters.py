"""Causal IIR filters that keep their state from hop to hop, and start afresh after a gap.

A filter is given as second-order sections, (sections, 6), as in `scipy.signal.sosfilt`.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import signal

from dyadlink.signals import GRID_SFREQ, Flags, Floats, Phasors

# Fourth order keeps the next band 28 dB down; each further order adds a quarter to the delay.
ANALYTIC_ORDER = 4
# One section, at half of the band's lower edge, removes drift and hardly touches the band.
DRIFT_ORDER = 2
TRF_ORDER = 3
# A live channel can repeat a value by chance, but not for an eighth of a second.
FLAT_SAMPLES = 16
# The work for each sample grows with the length of the chunk that is filtered at once.
MAX_CHUNK_SAMPLES = 32
# After a start or a gap, a filter settles in about twice its delay.
SETTLE_DELAYS = 2.0
# No measurement in any unit is as large, and single precision ends soon after it.
MAX_VALUE = 1e30


def analytic_sections(band_hz: tuple[float, float]) -> Phasors:
    """Returns a band-pass for positive frequencies only, so that its output is the analytic signal.

    It is a Butterworth low-pass that is shifted to the band's centre, after a high-pass.
    """
    low, high = band_hz
    lowpass = signal.butter(ANALYTIC_ORDER, (high - low) / 2, fs=GRID_SFREQ, output="sos")
    # Multiplying the coefficient of z^-k by exp(i w k) shifts a response by w.
    shift = np.exp(2j * np.pi * (low + high) / 2 / GRID_SFREQ * np.arange(3))
    # A shifted low-pass has no zero at 0 Hz, and electrodes drift by far more than the signal.
    highpass = signal.butter(DRIFT_ORDER, low / 2, "highpass", fs=GRID_SFREQ, output="sos")
    # Half of a real signal is at negative frequencies, so the gain must be 2.
    highpass[:, :3] *= 2
    return np.vstack([highpass, lowpass * np.tile(shift, 2)])


def trf_sections(band_hz: tuple[float, float]) -> Floats:
    """Returns the TRF's Butterworth band-pass. Audio and brain data get the same, so it cancels."""
    return np.asarray(signal.butter(TRF_ORDER, band_hz, "bandpass", fs=GRID_SFREQ, output="sos"))


def delay_s(band_hz: tuple[float, float]) -> float:
    """Returns the group delay of the analytic filter at the centre of its band."""
    centre_hz = sum(band_hz) / 2
    step_hz = 1e-3  # for the slope of the phase
    z_inverse = np.exp(-2j * np.pi * np.array([centre_hz, centre_hz + step_hz]) / GRID_SFREQ)
    powers = z_inverse[None] ** np.arange(3)[:, None]
    sections = analytic_sections(band_hz)
    numerators = sections[:, :3] @ powers
    denominators = sections[:, 3:] @ powers
    at_centre, above_centre = np.prod(numerators / denominators, axis=0)
    return float(np.angle(at_centre / above_centre) / (2 * np.pi * step_hz))


def hops_for(seconds: float, hop: int) -> int:
    """Returns how many hops of `hop` samples it takes to cover a duration."""
    return math.ceil(seconds * GRID_SFREQ / hop)


class _ChunkMatrices(NamedTuple):
    """A filter's effect on a chunk, as matrices that multiply the row [state, samples]."""

    to_output: Floats  # (..., state + samples, samples)
    to_state: Floats  # (..., state + samples, state)


class CausalFilter:
    """`scipy.signal.sosfilt` across many channels, in block state-space form.

    A chunk's output and next state are linear in its samples and its state. So one matrix product
    for all channels replaces the recursion, with the same result and many times quicker.

    `sections` is one filter, or a stack of them as (..., sections, 6). If they are complex, the
    state and the output are held as pairs of real numbers, since the input is real.
    """

    def __init__(self, sections: Floats | Phasors, n_channels: int) -> None:
        *stack, n_sections, _ = sections.shape
        self._sections = sections
        self._n_state = 2 * n_sections
        if np.iscomplexobj(sections):
            self._n_state *= 2
        # Each channel's state, followed by room for a chunk's samples.
        self._state_and_samples = np.zeros((*stack, n_channels, self._n_state + MAX_CHUNK_SAMPLES))
        self._matrices: dict[int, _ChunkMatrices] = {}  # by the chunk's length

    def apply(self, data: Floats, missing: Flags) -> Phasors:
        """Filters (channels, samples) to (..., channels, samples).

        Channels that are `missing` start from rest.
        """
        if missing.any():
            self._state_and_samples[..., missing, :] = 0
        chunks = [
            self._filter_chunk(data[:, start : start + MAX_CHUNK_SAMPLES])
            for start in range(0, data.shape[1], MAX_CHUNK_SAMPLES)
        ]
        filtered = chunks[0] if len(chunks) == 1 else np.concatenate(chunks, axis=-1)
        return np.asarray(filtered.view(self._sections.dtype))

    def _filter_chunk(self, chunk: Floats) -> Floats:
        n_samples = chunk.shape[1]
        if n_samples not in self._matrices:
            self._matrices[n_samples] = self._make_matrices(n_samples)
        matrices = self._matrices[n_samples]
        inputs = self._state_and_samples[..., : self._n_state + n_samples]
        inputs[..., self._n_state :] = chunk
        output = inputs @ matrices.to_output
        inputs[..., : self._n_state] = inputs @ matrices.to_state
        return np.asarray(output)

    def _make_matrices(self, n_samples: int) -> _ChunkMatrices:
        """Runs the recursion on each number of the state and on each sample, alone."""
        *stack, n_sections, n_coefficients = self._sections.shape
        n_inputs = self._n_state + n_samples
        impulses = np.eye(n_inputs)
        samples = impulses[:, self._n_state :]
        state = impulses[:, : self._n_state].copy().view(self._sections.dtype)
        state = state.reshape(n_inputs, n_sections, 2).swapaxes(0, 1)  # as sosfilt has it
        outputs = []
        next_states = []
        for sections in self._sections.reshape(-1, n_sections, n_coefficients):
            output, next_state = signal.sosfilt(sections, samples, zi=state)
            outputs.append(np.ascontiguousarray(output).view(float))
            next_states.append(np.ascontiguousarray(next_state.swapaxes(0, 1)).view(float))
        shape = (*stack, n_inputs, -1)
        return _ChunkMatrices(np.reshape(outputs, shape), np.reshape(next_states, shape))


class GapTracker:
    """Tracks how long each channel has had no gap, and makes its samples safe to filter.

    A hop is a gap for a channel if it holds NaN or an absurd value, or if an EEG or MEG channel is
    flat. `is_brain` marks those channels. All arrays are (channels,).

    Attributes:
        complete_hops: how many hops in a row, up to the latest, had no gap.
        flat: whether the value has been constant for `FLAT_SAMPLES`.
    """

    def __init__(self, is_brain: Flags) -> None:
        n_channels = len(is_brain)
        self._is_brain = is_brain
        self._offset = np.zeros(n_channels)  # the mean of the first hop after a gap
        self._last_sample = np.full(n_channels, np.nan)
        self._constant_samples = np.zeros(n_channels, dtype=int)
        self.complete_hops = np.zeros(n_channels, dtype=int)
        self.flat = np.zeros(n_channels, dtype=bool)

    @property
    def missing(self) -> Flags:
        """Whether the latest hop was a gap."""
        return np.asarray(self.complete_hops == 0)

    def prepare(self, hop: Floats) -> Floats:
        """Returns (channels, samples) without each channel's offset, and zero in a gap."""
        self._update_flat(hop)
        # A flat EEG or MEG channel is dead or saturated, but a flat envelope is only silence.
        is_complete = ~(self.flat & self._is_brain)
        # Checking row by row is slow, so the whole hop is checked first. NaN fails this test too.
        if not np.abs(hop).max() < MAX_VALUE:
            is_complete &= (np.abs(hop) < MAX_VALUE).all(axis=1)
        # Left in, the offset would be a step on which every filter rings.
        is_starting = is_complete & self.missing
        if is_starting.any():
            self._offset[is_starting] = hop[is_starting].mean(axis=1)
        self.complete_hops = np.where(is_complete, self.complete_hops + 1, 0)
        centred = hop - self._offset[:, None]
        centred[~is_complete] = 0
        return centred

    def _update_flat(self, hop: Floats) -> None:
        previous = np.where(np.isnan(self._last_sample), hop[:, -1], self._last_sample)
        self._last_sample = hop[:, -1]
        # The last sample alone nearly always settles it, and saves comparing the rest.
        is_constant = self._last_sample == previous
        if is_constant.any():
            is_constant &= (hop == previous[:, None]).all(axis=1)
        self._constant_samples = np.where(is_constant, self._constant_samples + hop.shape[1], 0)
        self.flat = self._constant_samples >= FLAT_SAMPLES


class FilterBank:
    """Turns each hop into analytic signals in several bands. `gaps` tracks its channels."""

    def __init__(
        self, bands_hz: Collection[tuple[float, float]], hop: int, is_brain: Flags
    ) -> None:
        self.gaps = GapTracker(is_brain)
        sections = np.array([analytic_sections(band) for band in bands_hz])
        self._filter = CausalFilter(sections, len(is_brain))
        settle_hops = [hops_for(SETTLE_DELAYS * delay_s(band), hop) for band in bands_hz]
        self._settle_hops = np.array(settle_hops)[:, None]  # (bands, 1)

    def push(self, hop: Floats) -> tuple[Phasors, Flags]:
        """Takes (channels, samples). Returns (bands, channels, samples), and `settled()`."""
        prepared = self.gaps.prepare(hop)
        return self._filter.apply(prepared, self.gaps.missing), self.settled()

    def settled(self, for_hops: int = 0) -> Flags:
        """Returns (bands, channels): where the filter is settled, and was `for_hops` ago too."""
        return np.asarray(self.gaps.complete_hops > self._settle_hops + for_hops)
