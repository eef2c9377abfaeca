"""Recorded segments as one evenly sampled signal."""

import bisect
import math
from collections.abc import Iterator

import numpy as np

from dyadlink.export.dataset import timeline
from dyadlink.export.dataset.timeline import SampleMapping, Segment, Timebase
from dyadlink.signals import Floats
from dyadlink.sinc import interpolator_for

# Values that are worked on at a time, and the most samples: each of those has several positions.
BLOCK_VALUES = 1_000_000
BLOCK_SAMPLES = 65_536


class Track:
    """No filter reaches across a break.

    A gap is a straight line between its ends, on which a later filter does not ring as it would
    on a step to zero; with `is_sound` it is silence. `held_rows` take the nearest recorded value.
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
        # Sound that came over the link can be recorded out of order, and is whole once in place.
        self.gaps = timeline.gaps(self.pieces, timebase.n_samples, with_breaks=not is_sound)
        self.unplaced_s = timeline.unplaced_s(segments, self.pieces, timebase)
        self._held = list(held_rows)
        self._is_sound = is_sound
        self._stops = [piece.stop for piece in self.pieces]
        step = max(
            [1.0, *(piece.segment.effective_sfreq / timebase.sfreq for piece in self.pieces)]
        )
        self.chunk_samples = math.ceil(min(BLOCK_SAMPLES, BLOCK_VALUES / n_channels) / step)

    def read(self, start: int, stop: int) -> Floats:
        """(channels, samples). Reading `block` samples at a time is quickest."""
        data = np.empty((self.n_channels, stop - start))
        done = start
        for part in self._parts(start, stop):
            data[:, done - start : done - start + part.shape[1]] = part
            done += part.shape[1]
        return data

    def _parts(self, start: int, stop: int) -> Iterator[Floats]:
        while start < stop:
            at = bisect.bisect_right(self._stops, start)
            piece = self.pieces[at] if at < len(self.pieces) else None
            if piece and piece.start <= start:
                end = min(stop, piece.stop, start + self.chunk_samples)
                yield self._resample(piece, start, end)
            else:
                end = min(stop, piece.start) if piece else stop
                yield self._bridge(self.pieces[at - 1] if at else None, piece, start, end)
            start = end

    def _resample(self, piece: SampleMapping, start: int, stop: int) -> Floats:
        segment = piece.segment
        sinc = interpolator_for(segment.effective_sfreq / self.timebase.sfreq)
        positions = segment.sample_at(self.timebase.times_s(np.arange(start, stop, dtype=float)))
        first = math.floor(positions[0]) - sinc.half_width
        last = math.ceil(positions[-1]) + sinc.half_width
        data = _extended(segment, first, last)
        out = sinc(data, positions - first)
        if self._held:
            nearest = np.clip(np.rint(positions), segment.first, segment.last).astype(np.int64)
            out[self._held] = data[self._held][:, nearest - first]
        return out

    def _bridge(
        self, before: SampleMapping | None, after: SampleMapping | None, start: int, stop: int
    ) -> Floats:
        ends = [(before, before.stop - 1)] if before else []
        ends += [(after, after.start)] if after else []
        if self._is_sound or not ends:
            return np.zeros((self.n_channels, stop - start))
        values = [self._resample(piece, at, at + 1).astype(float) for piece, at in ends]
        rise = values[-1] - values[0]
        rise[self._held] = 0
        shares = (np.arange(start, stop) - ends[0][1]) / max(1, ends[-1][1] - ends[0][1])
        return np.asarray(values[0] + rise * shares)


def _extended(segment: Segment, first: int, last: int) -> Floats:
    """Beyond its ends a segment is mirrored in its last point, which keeps offset and slope."""
    # What is mirrored must be read too, wherever the block begins.
    start = max(segment.first, min(first, 2 * segment.last - last))
    end = min(segment.last, max(last, 2 * segment.first - first))
    data = segment.read(start, end + 1)
    before = max(0, start - first)
    after = max(0, last - end)
    if before or after:
        with np.errstate(invalid="ignore"):
            data = np.pad(data, ((0, 0), (before, after)), "reflect", reflect_type="odd")
    return data[:, first - start + before : last + 1 - start + before]
