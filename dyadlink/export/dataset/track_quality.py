"""Runs the assessors over tracks, a few seconds of each at a time.

They get the recorded samples at their aligned times, as a running site's do. Resampling would cost
more than the assessment, and would round off the flat tops by which clipping shows.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import structs

from dyadlink.assessment.brain import BrainAssessor
from dyadlink.assessment.duplicates import DuplicateFinder
from dyadlink.assessment.quality import BadStretch, Reason, SignalKind, SignalQuality
from dyadlink.assessment.sound import SoundAssessor
from dyadlink.export.dataset.track import CHUNK_VALUES, Track
from dyadlink.signals import Channel, Floats

# Well within what the `DuplicateFinder` keeps, and short enough to time by the nominal rate.
CHUNK_S = 4.0


class TrackToAssess(NamedTuple):
    """A participant's signal. Only EEG or MEG has `channels`."""

    participant: str
    kind: SignalKind
    track: Track
    channels: tuple[Channel, ...] = ()


class _ChunkToRead(NamedTuple):
    """Some samples of the track with this number. `start_s` counts from the session's start."""

    start_s: float
    number: int
    read: Callable[[int, int], Floats]
    first: int
    stop: int


def assess_tracks(
    signals: Sequence[TrackToAssess], seconds: float, progress: Callable[[float], None]
) -> list[SignalQuality]:
    """Returns each signal's quality over the session's `seconds`. Its track's gaps are missing."""
    duplicates = DuplicateFinder()
    assessors = [_assessor(signal, duplicates) for signal in signals]
    chunks = [_chunks(number, signal.track) for number, signal in enumerate(signals)]
    for chunk in heapq.merge(*chunks, key=lambda chunk: chunk.start_s):
        progress(min(1.0, max(0.0, chunk.start_s / seconds)))
        assessors[chunk.number].push(chunk.read(chunk.first, chunk.stop), chunk.start_s)
    for assessor in assessors:
        assessor.finish()
    return [
        _with_gaps(assessor.quality(seconds), signal.track)
        for assessor, signal in zip(assessors, signals, strict=True)
    ]


def _assessor(signal: TrackToAssess, duplicates: DuplicateFinder) -> BrainAssessor | SoundAssessor:
    sfreq = _recorded_sfreq(signal.track) or signal.track.timebase.sfreq
    if signal.kind is SignalKind.BRAIN:
        return BrainAssessor(signal.participant, signal.channels, sfreq, duplicates)
    return SoundAssessor(signal.participant, signal.kind, sfreq, duplicates)


def _recorded_sfreq(track: Track) -> float | None:
    """The nominal rate, unless a restart changed it. Then the resampled track is assessed."""
    sfreqs = {piece.segment.sfreq for piece in track.pieces}
    return sfreqs.pop() if len(sfreqs) == 1 else None


def _chunks(number: int, track: Track) -> Iterator[_ChunkToRead]:
    timebase = track.timebase
    recorded_sfreq = _recorded_sfreq(track)
    sfreq = recorded_sfreq or timebase.sfreq
    size = max(1, min(round(CHUNK_S * sfreq), CHUNK_VALUES // track.n_channels))
    for start, stop, segment in track.pieces:
        if not recorded_sfreq:
            for first in range(start, stop, size):
                yield _ChunkToRead(
                    first / sfreq, number, track.read, first, min(stop, first + size)
                )
            continue
        since, until = segment.sample_at(timebase.times_s(np.array([start - 0.5, stop - 0.5])))
        end = min(segment.last + 1, math.ceil(until))
        for first in range(max(segment.first, math.ceil(since)), end, size):
            start_s = float(segment.time_of(np.array([float(first)]))[0]) - timebase.start_s
            yield _ChunkToRead(start_s, number, segment.read, first, min(end, first + size))


def _with_gaps(quality: SignalQuality, track: Track) -> SignalQuality:
    """The track knows its gaps to the sample, where an assessor infers them from times."""
    sfreq = track.timebase.sfreq
    found = tuple(one for one in quality.stretches if one.reason is not Reason.MISSING)
    gaps = [BadStretch(start / sfreq, stop / sfreq, Reason.MISSING) for start, stop in track.gaps]
    return structs.replace(quality, stretches=found).with_stretches(gaps)
