"""Writes a participant's events.tsv: markers, bad spans, and the audio files."""

from collections.abc import Iterable
from pathlib import Path

from dyadlink.export.dataset.dataset import AlignedBrain, AlignedMarker, Dataset
from dyadlink.export.formats.bids.tables import cell, write_table
from dyadlink.export.formats.fif_annotations import (
    PREFIX,
    QUOTED_CHARS,
    description,
    notes_on_markers_outside,
)
from dyadlink.export.manifest import write_json
from dyadlink.text import quote

COLUMNS = {
    "trial_type": "A marker's text, or BAD_ and why a span is bad. %09 and so on are as in a URL.",
    "sample": "The nearest sample, counted from 0.",
    "site": "Where the marker was sent.",
    "source": "What sent the marker.",
    "stim_file": "A recorded sound. Its first frame is at the first sample.",
}
# Only a table that needs it has this column.
CHANNEL_COLUMN = {"channel": "The only channel that is bad in this span."}
# Times are written to the nanosecond.
DECIMALS = 9


def write_events(
    stem: Path, dataset: Dataset, brain: AlignedBrain, ch_names: list[str], sounds: Iterable[str]
) -> None:
    """Takes the channels' stored names, and the audio files' paths within stimuli/.

    With nothing to list, there is no file.
    """
    timebase = dataset.timebase
    # Each is an onset, a duration, and the other cells.
    events = [(0.0, timebase.seconds, {"stim_file": file}) for file in sounds]
    for span in brain.bad_spans:
        events.append((span.onset_s, span.duration_s, {"trial_type": span.reason}))
    for span, channels in brain.channel_spans.items():
        for row in channels:
            cells = {"trial_type": span.reason, "channel": ch_names[row]}
            events.append((span.onset_s, span.duration_s, cells))
    for marker in dataset.markers_inside:
        origin = {"site": cell(marker.site), "source": cell(marker.source)}
        events.append((marker.onset_s, 0.0, {"trial_type": _trial_type(marker), **origin}))
    if not events:
        return

    rows = [
        {
            "onset": round(onset_s, DECIMALS),
            "duration": round(duration_s, DECIMALS),
            "sample": min(timebase.n_samples - 1, round(onset_s * timebase.sfreq)),
            **cells,
        }
        for onset_s, duration_s, cells in sorted(events, key=lambda event: event[0])
    ]
    columns = COLUMNS | CHANNEL_COLUMN if brain.channel_spans else COLUMNS
    write_table(Path(f"{stem}_events.tsv"), ["onset", "duration", *columns], rows)
    descriptions = {name: {"Description": text} for name, text in columns.items()}
    write_json(Path(f"{stem}_events.json"), descriptions)


def comments(dataset: Dataset, brain: AlignedBrain) -> list[tuple[float, float, str]]:
    """The events as (onset, duration, text), for programs that open the data file alone."""
    bad_spans = [*brain.bad_spans, *brain.channel_spans]
    spans = [(span.onset_s, span.duration_s, span.reason) for span in bad_spans]
    markers = [(marker.onset_s, 0.0, _trial_type(marker)) for marker in dataset.markers_inside]
    return sorted(spans + markers)


def caveats(dataset: Dataset) -> list[str]:
    """Sentences for the user on the markers that events.tsv does not hold exactly."""
    notes = notes_on_markers_outside(dataset)
    if changed := [m for m in dataset.markers_inside if _trial_type(m) != m.text]:
        old = changed[0].text[:QUOTED_CHARS]
        new = _trial_type(changed[0])[: len(PREFIX) + QUOTED_CHARS]
        notes.append(
            f"{len(changed)} of the markers would be misread in events.tsv, so {quote(old)} is "
            f"{quote(new)} there, and so on. export.json has the exact texts."
        )
    return notes


def _trial_type(marker: AlignedMarker) -> str:
    return cell(description(marker.text))
