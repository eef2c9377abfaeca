"""The speech envelope on the grid, and the mel bands if the session asks for them.

Audio is resampled to 16 kHz. Each grid point is the mean magnitude of its analytic signal (the
Hilbert envelope) in the frame of 1/128 s, or 125 samples, that is centred on that point. The mel
bands come from the same frame. Centring keeps latencies true. The TRF's first lag is one whole
point, so a frame has ended before the EEG or MEG sample that it is used to predict.
"""

import math
from functools import cache

import numpy as np
import soxr
from scipy import fft

from dyadlink.analysis_online.preprocessing.resample import BATCH_POINTS, first_point_from
from dyadlink.analysis_online.speech.mel import FRAME_SAMPLES, MEL_BANDS, SPEECH_SFREQ, mel_db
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

# In samples. A Hilbert transformer of 16 ms to each side, with this Kaiser window, is flat down to
# 70 Hz, which is below the lowest voice.
HILBERT_HALF_WIDTH = 255
HILBERT_KAISER_BETA = 6
# Enough for the usual hop in one transform.
FFT_SIZE = 4096
# Below a 24-bit converter's last bit: only rounding errors of digital silence are this small.
DIGITAL_SILENCE = 1e-8


def audio_channels(mel: bool) -> tuple[Channel, ...]:
    """Returns an audio signal's rows on the grid.

    The mel bands are optional, because words can be made out from them.
    """
    return ENVELOPE + MEL_BANDS if mel else ENVELOPE


class Envelope:
    """Turns one audio signal into its `audio_channels` on the grid.

    The blocks that it returns end on multiples of `stride`, except at a gap or the end.
    """

    def __init__(
        self, signal: Signal, sfreq: float, stride: int = BATCH_POINTS, mel: bool = False
    ) -> None:
        self._mel = mel
        self._signal = signal
        self._sfreq = sfreq
        self._stride = stride
        self._segment: _AudioSegment | None = None

    def push(self, block: Block) -> list[GridBlock]:
        """Takes (1, samples) with no gap inside, in session time. Returns the finished blocks."""
        if not len(block):
            return []
        done = []
        if self._segment and SPEECH_GAP.is_gap(block.times_s[0] - self._segment.end_s):
            done = self.finish()
        if self._segment is None:
            self._segment = _AudioSegment(self._sfreq, block.times_s[0])
        self._segment.add(block)
        stop = self._segment.ready_until() // self._stride * self._stride
        return done + self._emit(self._segment, stop)

    def finish(self) -> list[GridBlock]:
        """Returns the last points, as if silence followed."""
        segment = self._segment
        self._segment = None
        if segment is None:
            return []
        segment.flush()
        return self._emit(segment, min(segment.ready_until(), first_point_from(segment.end_s)))

    def _emit(self, segment: "_AudioSegment", stop: int) -> list[GridBlock]:
        start = segment.next_point
        if stop <= start:
            return []
        return [GridBlock(self._signal, start, segment.drain_features(stop, self._mel))]


class _AudioSegment:
    """Audio with no gap, resampled to 16 kHz. A position counts such samples from its start.

    Attributes:
        end_s: the session time just after its last sample.
        next_point: the first grid point that has not been drained.
    """

    def __init__(self, sfreq: float, start_s: float) -> None:
        self._sfreq = sfreq
        self._resampler = soxr.ResampleStream(sfreq, SPEECH_SFREQ, 1, dtype="float64")
        self._n_added = 0  # samples at `sfreq`
        self.end_s = start_s
        self.next_point = first_point_from(start_s)
        # A frame of silence before the start lets the first point have a whole frame.
        self._audio: Floats = np.zeros(HILBERT_HALF_WIDTH + FRAME_SAMPLES)
        self._first_position = -len(self._audio)
        # The audio's clock, as straight lines between these positions and their session times.
        self._knot_positions = [float(-FRAME_SAMPLES)]
        self._knot_times_s = [start_s - 1 / GRID_SFREQ]

    def add(self, block: Block) -> None:
        samples = np.nan_to_num(block.data[0].astype(np.float64), posinf=0, neginf=0)
        self._audio = np.concatenate([self._audio, self._resampler.resample_chunk(samples)])
        self._n_added += len(block)
        self.end_s = block.times_s[-1] + 1 / self._sfreq
        self._knot_positions.append(self._n_added * SPEECH_SFREQ / self._sfreq)
        self._knot_times_s.append(self.end_s)

    def flush(self) -> None:
        """Ends the segment with enough silence to complete its last frame."""
        rest = self._resampler.resample_chunk(np.zeros(0), last=True)
        n_silent = 2 * FRAME_SAMPLES
        self._audio = np.concatenate([self._audio, rest, np.zeros(HILBERT_HALF_WIDTH + n_silent)])
        self._knot_positions.append(self._knot_positions[-1] + n_silent)
        self._knot_times_s.append(self.end_s + n_silent / SPEECH_SFREQ)

    def ready_until(self) -> int:
        """Returns the first grid point whose frame is not yet complete."""
        last_position = self._first_position + len(self._audio) - 1
        # The filter looks ahead, and a frame's edge may fall between two samples.
        usable_until = last_position - HILBERT_HALF_WIDTH - 1
        time_s = np.interp(usable_until, self._knot_positions, self._knot_times_s)
        return math.floor(time_s * GRID_SFREQ - 0.5) + 1

    def drain_features(self, stop: int, mel: bool) -> Floats:
        """Returns (rows, points) from `next_point` to `stop`, and drops the audio before them."""
        edges_s = (np.arange(self.next_point, stop + 1) - 0.5) / GRID_SFREQ
        edges = np.interp(edges_s, self._knot_times_s, self._knot_positions)
        rows = [self._mean_magnitudes(edges)]
        if mel:
            rows.append(mel_db(self._frames(edges)))
        self._drop_before(edges[-1])
        self.next_point = stop
        return np.vstack(rows, dtype=np.float32)

    def _mean_magnitudes(self, edges: Floats) -> Floats:
        """Returns the envelope's mean between each two positions, which need not be whole."""
        magnitude = _analytic_magnitude(self._audio)
        # A sample stands for the half period on each side of its own position.
        first_border = self._first_position + HILBERT_HALF_WIDTH - 0.5
        borders = first_border + np.arange(len(magnitude) + 1)
        integral = np.interp(edges, borders, np.concatenate([[0], np.cumsum(magnitude)]))
        means = np.diff(integral) / np.diff(edges)
        return np.where(means < DIGITAL_SILENCE, 0, means)

    def _frames(self, edges: Floats) -> Floats:
        """Returns (frames, `FRAME_SAMPLES`), centred between each two positions."""
        centres = np.rint((edges[:-1] + edges[1:]) / 2).astype(int) - self._first_position
        offsets = np.arange(FRAME_SAMPLES) - FRAME_SAMPLES // 2
        return np.asarray(self._audio[centres[:, None] + offsets])

    def _drop_before(self, position: float) -> None:
        """Drops the audio and the knots that nothing from `position` on depends on."""
        first_needed = math.floor(position) - HILBERT_HALF_WIDTH - 1
        n_samples = max(0, first_needed - self._first_position)
        self._audio = self._audio[n_samples:]
        self._first_position += n_samples
        n_knots = max(0, int(np.searchsorted(self._knot_positions, position)) - 1)
        del self._knot_positions[:n_knots]
        del self._knot_times_s[:n_knots]


def _analytic_magnitude(audio: Floats) -> Floats:
    """Returns the Hilbert envelope of all but `HILBERT_HALF_WIDTH` samples at either end.

    The filter is applied by FFT, with the overlap-save method.
    """
    n_outputs = len(audio) - 2 * HILBERT_HALF_WIDTH
    outputs_per_piece = FFT_SIZE - 2 * HILBERT_HALF_WIDTH
    starts = range(0, n_outputs, outputs_per_piece)
    pieces = np.zeros((len(starts), FFT_SIZE))
    for piece, start in zip(pieces, starts, strict=True):
        piece[: len(audio) - start] = audio[start : start + FFT_SIZE]
    analytic = fft.ifft(fft.fft(pieces) * _analytic_response(), overwrite_x=True)
    return np.asarray(abs(analytic[:, -outputs_per_piece:]).ravel()[:n_outputs])


@cache
def _analytic_response() -> Phasors:
    """Returns the frequency response of the FIR filter whose output is the analytic signal."""
    taps = np.arange(-HILBERT_HALF_WIDTH, HILBERT_HALF_WIDTH + 1)
    window = np.kaiser(len(taps), HILBERT_KAISER_BETA)
    impulse = np.where(taps == 0, 1.0, 0.0)
    is_odd = taps % 2 == 1
    hilbert = np.zeros(len(taps))
    hilbert[is_odd] = 2 / np.pi / taps[is_odd] * window[is_odd]
    # A microphone's offset and rumble can be louder than the voice. Taking out the response's value
    # and slope at 0 Hz removes them, with no delay.
    bell = window - window[0]
    real = impulse - bell / bell.sum()
    imaginary = hilbert - taps * bell * (taps @ hilbert) / (taps**2 @ bell)
    return np.asarray(fft.fft(real + 1j * imaginary, FFT_SIZE))
