"""A participant's events.tsv: markers, bad spans, and the sounds."""

from collections.abc import Iterable
from pathlib import Path

from dyadlink.export.dataset.dataset import AlignedBrain, AlignedMarker, Dataset
from dyadlink.export.formats.bids.tables import cell, write_table
from dyadlink.export.formats.fif_annotations import description
from dyadlink.export.manifest import write_json
from dyadlink.text import quote

COLUMNS = {
    "trial_type": "A marker's text, BAD_gap or BAD_unsynchronised. %09 and so on are as in a URL.",
    "sample": "The nearest sample, counted from 0.",
    "site": "Where the marker was sent.",
    "source": "What sent the marker.",
    "stim_file": "A recorded sound. Its first frame is at the first sample.",
}


def write_events(stem: Path, dataset: Dataset, brain: AlignedBrain, sounds: Iterable[str]) -> None:
    """Takes the sounds' paths within stimuli/. With nothing to list, there is no file."""
    timebase = dataset.timebase
    events = [(0.0, timebase.seconds, {"stim_file": file}) for file in sounds]
    events += [(s.onset_s, s.duration_s, {"trial_type": s.reason}) for s in brain.bad_spans]
    events += [
        (m.onset_s, 0.0, {"trial_type": _type(m), "site": cell(m.site), "source": cell(m.source)})
        for m in _inside(dataset)
    ]
    rows = [
        {
            "onset": round(onset_s, 9),
            "duration": round(duration_s, 9),
            "sample": min(timebase.n_samples - 1, round(onset_s * timebase.sfreq)),
            **cells,
        }
        for onset_s, duration_s, cells in sorted(events, key=lambda event: event[0])
    ]
    if rows:
        write_table(Path(f"{stem}_events.tsv"), ["onset", "duration", *COLUMNS], rows)
        described = {name: {"Description": text} for name, text in COLUMNS.items()}
        write_json(Path(f"{stem}_events.json"), described)


def comments(dataset: Dataset, brain: AlignedBrain) -> list[tuple[float, float, str]]:
    """Onsets, durations and texts, for programs that open the data file alone."""
    spans = [(span.onset_s, span.duration_s, span.reason) for span in brain.bad_spans]
    return sorted(spans + [(marker.onset_s, 0.0, _type(marker)) for marker in _inside(dataset)])


def caveats(dataset: Dataset) -> list[str]:
    """What a user must know of the events."""
    inside = _inside(dataset)
    notes = []
    if outside := len(dataset.markers) - len(inside):
        notes.append(
            f"{outside} of the markers came before the start or after the end, and so are only in "
            "export.json."
        )
    if changed := [marker for marker in inside if _type(marker) != marker.text]:
        notes.append(
            f"{len(changed)} of the markers would be misread in events.tsv, so "
            f"{quote(changed[0].text[:40])} is {quote(_type(changed[0])[:47])} there, and so on. "
            "export.json has the exact texts."
        )
    return notes


def _inside(dataset: Dataset) -> list[AlignedMarker]:
    return [marker for marker in dataset.markers if 0 <= marker.onset_s <= dataset.timebase.seconds]


def _type(marker: AlignedMarker) -> str:
    return cell(description(marker.text))
