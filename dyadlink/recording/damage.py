"""Where in a session the damage to its XDF file lies."""

from collections.abc import Iterator

from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import Floats
from dyadlink.sync.device.timestamp_summary import ARRIVAL, SAMPLE


def damaged_spans_s(recording: SiteRecording) -> list[tuple[float, float]]:
    """Returns the start and stop of what each place of damage held, in session time.

    The grid is written along with all else, so its samples on either side tell. They are right to
    about one write, which is half a second.
    """
    grids = [number for number, stream in recording.streams.items() if stream.type == "Grid"]
    if not grids:
        return []
    spans = []
    for counts in zip(*map(recording.counts_before_damage, grids), strict=True):
        before_s = [recording.started.joined_s]
        after_s = [recording.stop_s]
        for number, count in zip(grids, counts, strict=True):
            before_s += recording.samples(number, count - 1, count).times_s.tolist()
            after_s += recording.samples(number, count, count + 1).times_s.tolist()
        first_s, last_s = sorted([max(before_s), min(after_s)])
        spans.append((first_s, last_s))
    return spans


def source_timestamps(recording: SiteRecording, number: int, sfreq: float) -> Iterator[Floats]:
    """Yields the (4, n) chunks of a `Stamps` stream, bridged where damage has taken some.

    A stored timestamp stands for all samples up to the next. So the last one before the damage
    would say that the samples after it had arrived before they were taken.
    """
    breaks = set(recording.counts_before_damage(number))
    count = 0
    for block in recording.blocks(number):
        chunk = block.data
        count += len(block)
        if count in breaks and count < recording.count(number):
            following = recording.samples(number, count, count + 1).data
            chunk = chunk.copy()
            chunk[ARRIVAL, -1] += (following[SAMPLE, 0] - chunk[SAMPLE, -1]) / sfreq
        yield chunk
