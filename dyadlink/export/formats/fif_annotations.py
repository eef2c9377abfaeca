"""Turns markers and bad spans into MNE annotations that survive a round trip through FIF."""

import re

import mne
import numpy as np

from dyadlink.export.dataset.dataset import AlignedBrain, Dataset
from dyadlink.export.dataset.timeline import Timebase

# MNE drops the epochs at "badger", and stops its filters at "edge". It refuses "{COLON}", which
# is how it stores ":", and cannot read a lone empty description.
SPECIAL_TO_MNE = re.compile(r"bad|edge|\Z", re.IGNORECASE)
PREFIX = "marker "
# FIF text is Latin-1. MNE reads the rest back only from references that have six digits, and
# having seen one, takes every "&" for the start of another.
NOT_LATIN_1 = re.compile(r"[^\x00-\xff]|&")
# The user is warned if FIF's 32-bit onsets are off by more than this, or than half a sample.
NOTABLE_ROUNDING_S = 0.00025
# So much of a marker's text is quoted in a note.
QUOTED_CHARS = 40


def annotations(dataset: Dataset, brain: AlignedBrain, ch_names: list[str]) -> mne.Annotations:
    """One participant's annotations. A marker's `extras` keep its exact time, text and origin.

    `ch_names` are the channels' names in the file.
    """
    onsets_s = []
    durations_s = []
    descriptions = []
    extras: list[dict[str, str | float]] = []
    for marker in dataset.markers_inside:
        onsets_s.append(_stored_onset_s(marker.onset_s, dataset.timebase))
        durations_s.append(0.0)
        descriptions.append(_escaped(description(marker.text)))
        extras.append(
            {
                "onset_s": marker.onset_s,
                "text": _escaped_for_json(marker.text),
                "site": _escaped_for_json(marker.site),
                "source": _escaped_for_json(marker.source),
            }
        )
    channels: list[list[str]] = [[] for _ in onsets_s]
    for span, names in brain.spans_with_channels(ch_names):
        # Rounded outwards, so that each still covers its samples.
        onset_s = _float32_below(span.onset_s)
        end_s = _float32_above(span.onset_s + span.duration_s)
        onsets_s.append(onset_s)
        durations_s.append(end_s - onset_s)
        descriptions.append(span.reason)
        extras.append({})
        channels.append(names)
    return mne.Annotations(onsets_s, durations_s, descriptions, ch_names=channels, extras=extras)


def caveats(dataset: Dataset) -> list[str]:
    """Sentences for the user on the markers that the annotations do not hold exactly."""
    timebase = dataset.timebase
    markers = dataset.markers_inside
    notes = notes_on_markers_outside(dataset)
    if changed := [marker.text for marker in markers if description(marker.text) != marker.text]:
        old = changed[0][:QUOTED_CHARS]
        new = description(changed[0])[: len(PREFIX) + QUOTED_CHARS]
        notes.append(
            f'MNE would misread {len(changed)} of the markers, so "{old}" is annotated as "{new}", '
            "and so on. Their extras hold the exact text."
        )
    errors_s = [abs(_stored_onset_s(m.onset_s, timebase) - m.onset_s) for m in markers]
    worst_s = max(errors_s, default=0)
    if worst_s > min(NOTABLE_ROUNDING_S, 0.5 / timebase.sfreq):
        notes.append(
            f"FIF rounds the onsets of late annotations, here by up to {1000 * worst_s:.2f} ms. "
            "The exact ones are onset_s in their extras and in export.json."
        )
    return notes


def notes_on_markers_outside(dataset: Dataset) -> list[str]:
    """A sentence if some markers lie outside the session, and otherwise none."""
    n_outside = len(dataset.markers) - len(dataset.markers_inside)
    if not n_outside:
        return []
    return [
        f"{n_outside} of the markers came before the start or after the end, and so are only in "
        "export.json."
    ]


def description(text: str) -> str:
    """A marker's text, changed only if MNE would take it for something else."""
    text = text.replace("{COLON}", "{colon}").replace("\0", "\\x00")
    return PREFIX + text if SPECIAL_TO_MNE.match(text) else text


def _escaped(text: str) -> str:
    return NOT_LATIN_1.sub(lambda match: f"&#{ord(match[0]):06d};", text)


def _escaped_for_json(text: str) -> str:
    """JSON has its own escapes for everything but "&"."""
    return text.replace("&", _escaped("&"))


def _stored_onset_s(onset_s: float, timebase: Timebase) -> float:
    """The nearest 32-bit float that MNE rounds to the right sample, if there is one."""
    onset_s = min(onset_s, (timebase.n_samples - 1) / timebase.sfreq)
    sample = round(onset_s * timebase.sfreq)

    def cost(stored_s: float) -> tuple[bool, float]:
        is_wrong_sample = round(stored_s * timebase.sfreq) != sample
        return is_wrong_sample, abs(stored_s - onset_s)

    return min(_float32_below(onset_s), _float32_above(onset_s), key=cost)


def _float32_below(value: float) -> float:
    """The largest 32-bit float that is not above a value."""
    nearest = np.float32(value)
    if float(nearest) > value:
        nearest = np.nextafter(nearest, np.float32(-np.inf))
    return float(nearest)


def _float32_above(value: float) -> float:
    """The smallest 32-bit float that is not below a value."""
    nearest = np.float32(value)
    if float(nearest) < value:
        nearest = np.nextafter(nearest, np.float32(np.inf))
    return float(nearest)
