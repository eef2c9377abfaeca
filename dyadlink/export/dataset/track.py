"""Resamples recorded segments to one evenly sampled signal, by windowed-sinc interpolation."""

import bisect
import math
from collections.abc import Iterator

import numpy as np

from dyadlink.export.dataset import timeline
from dyadlink.export.dataset.timeline import SampleMapping, Segment, Timebase
from dyadlink.signals import Floats
from dyadlink.sinc import interpolator_for

# Values that are worked on at a time, and the most samples: each of those has several positions.
CHUNK_VALUES = 1_000_000
CHUNK_SAMPLES = 65_536


class Track:
    """The segments of one source as one signal on a time base. It is resampled as it is read.

    Each segment is resampled alone, so no filter reaches across a break. A gap is filled with a
    straight line between its ends, on which a later filter does not ring as it would on a step to
    zero; with `is_sound` it is silence. `held_rows` are not interpolated, but take the nearest
    recorded value.
    """

    def __init__(
        self,
        segments: list[Segment],
        timebase: Timebase,
        n_channels: int,
        held_rows: tuple[int, ...] = (),
        is_sound: bool = False,
    ) -> None:
        self.timebase = timebase
        self.n_channels = n_channels
        self.pieces = timeline.place(segments, timebase)
        # Audio from the link can be recorded out of order, and has no break once it is in place.
        self.gaps = timeline.gaps(self.pieces, timebase.n_samples, with_breaks=not is_sound)
        self.unplaced_s = timeline.unplaced_s(segments, self.pieces, timebase)
        self._held_rows = list(held_rows)
        self._is_sound = is_sound
        self._stops = [piece.stop for piece in self.pieces]
        fastest_sfreq = max((piece.segment.effective_sfreq for piece in self.pieces), default=0.0)
        recorded_per_exported = max(1.0, fastest_sfreq / timebase.sfreq)
        # How many recorded samples, and how many exported ones, are best read at a time.
        self.recorded_chunk_samples = min(CHUNK_SAMPLES, CHUNK_VALUES // n_channels)
        self.chunk_samples = math.ceil(
            min(CHUNK_SAMPLES, CHUNK_VALUES / n_channels) / recorded_per_exported
        )

    @property
    def missing_s(self) -> float:
        """The total length of the gaps."""
        return sum(stop - start for start, stop in self.gaps) / self.timebase.sfreq

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, samples). Reading `chunk_samples` at a time is quickest."""
        data = np.empty((self.n_channels, stop - start))
        done = start
        for part in self._parts(start, stop):
            data[:, done - start : done - start + part.shape[1]] = part
            done += part.shape[1]
        return data

    def _parts(self, start: int, stop: int) -> Iterator[Floats]:
        """Yields the range in consecutive parts, each within one piece or one gap."""
        while start < stop:
            at = bisect.bisect_right(self._stops, start)
            piece = self.pieces[at] if at < len(self.pieces) else None
            if piece and piece.start <= start:
                end = min(stop, piece.stop, start + self.chunk_samples)
                yield self._resample(piece, start, end)
            else:
                end = min(stop, piece.start) if piece else stop
                before = self.pieces[at - 1] if at else None
                yield self._fill_gap(before, piece, start, end)
            start = end

    def _resample(self, piece: SampleMapping, start: int, stop: int) -> Floats:
        segment = piece.segment
        sinc = interpolator_for(segment.effective_sfreq / self.timebase.sfreq)
        positions = segment.sample_at(self.timebase.times_s(np.arange(start, stop, dtype=float)))
        first = math.floor(positions[0]) - sinc.half_width
        last = math.ceil(positions[-1]) + sinc.half_width
        data = _extended(segment, first, last)
        out = sinc(data, positions - first)
        if self._held_rows:
            nearest = np.clip(np.rint(positions), segment.first, segment.last).astype(np.int64)
            out[self._held_rows] = data[self._held_rows][:, nearest - first]
        return out

    def _fill_gap(
        self, before: SampleMapping | None, after: SampleMapping | None, start: int, stop: int
    ) -> Floats:
        """A line from the last sample before the gap to the first after it; level with one."""
        ends = []
        if before:
            ends.append((before, before.stop - 1))
        if after:
            ends.append((after, after.start))
        if self._is_sound or not ends:
            return np.zeros((self.n_channels, stop - start))
        values = [self._resample(piece, at, at + 1).astype(float) for piece, at in ends]
        rise = values[-1] - values[0]
        rise[self._held_rows] = 0
        _, first = ends[0]
        _, last = ends[-1]
        fractions = (np.arange(start, stop) - first) / max(1, last - first)
        return np.asarray(values[0] + rise * fractions)


def _extended(segment: Segment, first: int, last: int) -> Floats:
    """Returns (channels, samples) from `first` to `last` inclusive, also beyond the segment.

    There it is extended by odd reflection in its end point, which keeps its offset and slope.
    """
    # What is mirrored must be read too, wherever the chunk begins.
    start = max(segment.first, min(first, 2 * segment.last - last))
    end = min(segment.last, max(last, 2 * segment.first - first))
    data = segment.read(start, end + 1)
    before = max(0, start - first)
    after = max(0, last - end)
    if before or after:
        with np.errstate(invalid="ignore"):
            data = np.pad(data, ((0, 0), (before, after)), "reflect", reflect_type="odd")
    data_start = start - before
    return data[:, first - data_start : last + 1 - data_start]
