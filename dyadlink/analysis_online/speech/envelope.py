"""The speech envelope on the grid, and the mel bands if the session asks for them.

Sound goes to 16 kHz, and each grid point is the mean magnitude of its analytic signal over the
1/128 s (125 samples) centred on that point. The mel bands come from the same frame. Centring keeps
latencies true. The TRF's first lag is one whole point, so a frame has ended before the brain sample
that it is used to predict.
"""

import math
from functools import cache

import numpy as np
import soxr
from scipy import fft

from dyadlink.analysis_online.preprocessing.resample import BATCH, first_point_from
from dyadlink.analysis_online.speech.mel import FRAME, MEL_BANDS, SPEECH_SFREQ, mel_db
from dyadlink.audio_gaps import SPEECH_GAP
from dyadlink.signals import (
    ENVELOPE,
    GRID_SFREQ,
    Block,
    Channel,
    Floats,
    GridBlock,
    Phasors,
    Signal,
)

# A Hilbert transformer of 16 ms to each side holds down to 70 Hz, below the lowest voice.
HILBERT_REACH = 255
# Enough for the usual hop in one piece.
FFT_SIZE = 4096
# Below a 24-bit converter's last bit: only rounding errors of digital silence are this small.
SILENCE = 1e-8


def audio_channels(mel: bool) -> tuple[Channel, ...]:
    """A sound's rows on the grid. Words can be made out from mel bands, so they are optional."""
    return ENVELOPE + MEL_BANDS if mel else ENVELOPE


class Envelope:
    """Grids one sound, given as (1, samples) blocks that have no gap within them."""

    def __init__(
        self, signal: Signal, sfreq: float, stride: int = BATCH, mel: bool = False
    ) -> None:
        self._mel = mel
        self._signal = signal
        self._sfreq = sfreq
        self._stride = stride
        self._run: _AudioSegment | None = None

    def push(self, block: Block) -> list[GridBlock]:
        if not len(block):
            return []
        done = []
        if self._run and SPEECH_GAP.is_gap(block.times_s[0] - self._run.end_s):
            done = self.finish()
        if self._run is None:
            self._run = _AudioSegment(self._sfreq, block.times_s[0])
        self._run.add(block)
        return done + self._emit(self._run, self._stride)

    def finish(self) -> list[GridBlock]:
        """Gives the last points, as if silence followed."""
        run = self._run
        self._run = None
        if run is None:
            return []
        run.flush()
        return self._emit(run, stride=1, limit=first_point_from(run.end_s))

    def _emit(self, run: "_AudioSegment", stride: int, limit: float = math.inf) -> list[GridBlock]:
        start = run.next_point
        stop = int(min(run.ready_until() // stride * stride, limit))
        return (
            [GridBlock(self._signal, start, run.features(stop, self._mel))] if stop > start else []
        )


class _AudioSegment:
    """An unbroken stretch of sound. Positions count 16 kHz samples from its start."""

    def __init__(self, sfreq: float, start_s: float) -> None:
        self._sfreq = sfreq
        self._resampler = soxr.ResampleStream(sfreq, SPEECH_SFREQ, 1, dtype="float64")
        self._frames = 0
        self.end_s = start_s
        self.next_point = first_point_from(start_s)
        # Silence before the start gives the first point its whole frame.
        lead = FRAME
        self._sound: Floats = np.zeros(HILBERT_REACH + lead)
        self._first = -len(self._sound)
        self._positions = [float(-lead)]
        self._times_s = [start_s - 1 / GRID_SFREQ]

    def add(self, block: Block) -> None:
        sound = np.nan_to_num(block.data[0].astype(np.float64), posinf=0, neginf=0)
        self._sound = np.concatenate([self._sound, self._resampler.resample_chunk(sound)])
        self._frames += len(block)
        self.end_s = block.times_s[-1] + 1 / self._sfreq
        self._positions.append(self._frames * SPEECH_SFREQ / self._sfreq)
        self._times_s.append(self.end_s)

    def flush(self) -> None:
        rest = self._resampler.resample_chunk(np.zeros(0), last=True)
        tail = 2 * FRAME
        self._sound = np.concatenate([self._sound, rest, np.zeros(HILBERT_REACH + tail)])
        self._positions.append(self._positions[-1] + tail)
        self._times_s.append(self.end_s + tail / SPEECH_SFREQ)

    def ready_until(self) -> int:
        """The first grid point whose frame is not yet whole."""
        position = self._first + len(self._sound) - HILBERT_REACH - 2
        time_s = np.interp(position, self._positions, self._times_s)
        return math.floor(time_s * GRID_SFREQ - 0.5) + 1

    def features(self, stop: int, mel: bool) -> Floats:
        """(rows, points) up to `stop`."""
        edges_s = (np.arange(self.next_point, stop + 1) - 0.5) / GRID_SFREQ
        edges = np.interp(edges_s, self._times_s, self._positions)
        rows = [self._means(edges)]
        if mel:
            centres = np.rint((edges[:-1] + edges[1:]) / 2).astype(int) - self._first
            rows.append(mel_db(self._sound[centres[:, None] + np.arange(FRAME) - FRAME // 2]))
        self._forget(edges[-1])
        self.next_point = stop
        return np.vstack(rows, dtype=np.float32)

    def _means(self, edges: Floats) -> Floats:
        magnitude = _analytic_magnitude(self._sound)
        # A sample stands for the half period on each side of its own position.
        borders = self._first + HILBERT_REACH - 0.5 + np.arange(len(magnitude) + 1)
        totals = np.interp(edges, borders, np.concatenate([[0], np.cumsum(magnitude)]))
        means = np.diff(totals) / np.diff(edges)
        return np.where(means < SILENCE, 0, means)

    def _forget(self, position: float) -> None:
        spent = max(0, math.floor(position) - HILBERT_REACH - 1 - self._first)
        self._sound, self._first = self._sound[spent:], self._first + spent
        passed = max(0, int(np.searchsorted(self._positions, position)) - 1)
        del self._positions[:passed], self._times_s[:passed]


def _analytic_magnitude(sound: Floats) -> Floats:
    """For all but `HILBERT_REACH` samples at either end."""
    ahead = FFT_SIZE - 2 * HILBERT_REACH
    starts = range(0, len(sound) - 2 * HILBERT_REACH, ahead)
    pieces = np.zeros((len(starts), FFT_SIZE))
    for piece, start in zip(pieces, starts, strict=True):
        piece[: len(sound) - start] = sound[start : start + FFT_SIZE]
    analytic = fft.ifft(fft.fft(pieces) * _analytic_response(), overwrite_x=True)
    return np.asarray(abs(analytic[:, -ahead:]).ravel()[: len(sound) - 2 * HILBERT_REACH])


@cache
def _analytic_response() -> Phasors:
    taps = np.arange(-HILBERT_REACH, HILBERT_REACH + 1)
    window = np.kaiser(len(taps), 6)
    hilbert = np.where(taps % 2, 2 / np.pi / (taps + (taps == 0)), 0) * window
    # A microphone's offset and rumble can be louder than the voice. Taking out the response's value
    # and slope at 0 Hz removes them, with no delay.
    bell = window - window[0]
    real = (taps == 0) - bell / bell.sum()
    imaginary = hilbert - taps * bell * (taps @ hilbert) / (taps**2 @ bell)
    return np.asarray(fft.fft(real + 1j * imaginary, FFT_SIZE))
