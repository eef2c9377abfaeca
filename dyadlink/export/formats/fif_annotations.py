"""Markers and bad spans as annotations that come out of a FIF file as they went in."""

import re

import mne
import numpy as np

from dyadlink.export.dataset.dataset import AlignedBrain, Dataset
from dyadlink.export.dataset.timeline import Timebase

# MNE drops the epochs at "badger", and stops its filters at "edge". It refuses "{COLON}", which
# is how it stores ":", and cannot read a lone empty description.
MEANS_SOMETHING = re.compile(r"bad|edge|\Z", re.IGNORECASE)
PREFIX = "marker "
# FIF text is Latin-1. MNE reads the rest back only from references that have six digits, and
# having seen one, takes every "&" for the start of another.
NOT_LATIN_1 = re.compile(r"[^\x00-\xff]|&")


def annotations(dataset: Dataset, brain: AlignedBrain) -> mne.Annotations:
    """A marker's `extras` keep its exact time and text, and where it came from."""
    timebase = dataset.timebase
    markers = [m for m in dataset.markers if 0 <= m.onset_s <= timebase.seconds]
    onsets_s = [_stored_onset_s(marker.onset_s, timebase) for marker in markers]
    durations_s = [0.0] * len(markers)
    descriptions = [_spelled(description(marker.text)) for marker in markers]
    extras: list[dict[str, str | float]] = [
        {"onset_s": m.onset_s}
        | {key: _in_json(getattr(m, key)) for key in ("text", "site", "source")}
        for m in markers
    ]
    for span in brain.bad_spans:
        onset_s = _rounded(span.onset_s, -np.inf)
        onsets_s.append(onset_s)
        durations_s.append(_rounded(span.onset_s + span.duration_s, np.inf) - onset_s)
        descriptions.append(span.reason)
        extras.append({})
    return mne.Annotations(onsets_s, durations_s, descriptions, extras=extras)


def caveats(dataset: Dataset) -> list[str]:
    """What a user must know of the annotations."""
    timebase = dataset.timebase
    notes = []
    inside = [m for m in dataset.markers if 0 <= m.onset_s <= timebase.seconds]
    if outside := len(dataset.markers) - len(inside):
        notes.append(
            f"{outside} of the markers came before the start or after the end, and so are only in "
            "export.json."
        )
    if changed := [m.text for m in inside if description(m.text) != m.text]:
        notes.append(
            f'MNE would misread {len(changed)} of the markers, so "{changed[0][:40]}" is annotated '
            f'as "{description(changed[0])[:47]}", and so on. Their extras hold the exact text.'
        )
    errors_s = [abs(_stored_onset_s(m.onset_s, timebase) - m.onset_s) for m in inside]
    if max(errors_s, default=0) > min(0.00025, 0.5 / timebase.sfreq):
        notes.append(
            f"FIF rounds the onsets of late annotations, here by up to {1000 * max(errors_s):.2f} "
            "ms. The exact ones are onset_s in their extras and in export.json."
        )
    return notes


def description(text: str) -> str:
    """A marker's text, changed only if MNE would take it for something else."""
    text = text.replace("{COLON}", "{colon}").replace("\0", "\\x00")
    return PREFIX + text if MEANS_SOMETHING.match(text) else text


def _spelled(text: str) -> str:
    return NOT_LATIN_1.sub(lambda match: f"&#{ord(match[0]):06d};", text)


def _in_json(text: str) -> str:
    """JSON has its own way to spell all but this."""
    return text.replace("&", _spelled("&"))


def _stored_onset_s(onset_s: float, timebase: Timebase) -> float:
    """The nearest 32-bit float that MNE takes to the right sample, if there is one."""
    onset_s = min(onset_s, (timebase.n_samples - 1) / timebase.sfreq)
    sample = round(onset_s * timebase.sfreq)
    return min(
        (_rounded(onset_s, -np.inf), _rounded(onset_s, np.inf)),
        key=lambda near_s: (round(near_s * timebase.sfreq) != sample, abs(near_s - onset_s)),
    )


def _rounded(seconds: float, towards: float) -> float:
    near = np.float32(seconds)
    is_short = float(near) < seconds if towards > 0 else float(near) > seconds
    return float(np.nextafter(near, np.float32(towards)) if is_short else near)
