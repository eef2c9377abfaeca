"""Finds where a recording was paused or cut, by each format's own way of saying so."""

from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
from mne.io.ctf.res4 import _read_res4

from dyadlink.hardware.files import brainvision
from dyadlink.hardware.files.edf import EdfRecords
from dyadlink.hardware.files.eeglab import uncropped_events
from dyadlink.hardware.files.neuroscan import discontinuities
from dyadlink.hardware.files.persyst import sample_time_cuts
from dyadlink.hardware.files.timeline import Cut, nearest_sample
from dyadlink.text import quote

# The annotations of samples that stand in for missing ones. MNE fills a pause in a FIF, MFF, MEF or
# Blackrock file with zeros, and our own export fills a gap with a straight line.
FILLED = ("BAD_ACQ_SKIP", "BAD_GAP")
# Where MNE joined two recordings, or the blocks of a Nihon Kohden file.
MNE_JOINS = ("EDGE BOUNDARY", "BAD BOUNDARY")
# Where Recorder was paused, EEGLAB cut or joined, or an ANT amplifier was disconnected.
JOINS = (*MNE_JOINS, "NEW SEGMENT", "BOUNDARY", "BAD_DISCONNECTION", "AMPLIFIER RECONNECTED")
# These mean a pause in one format only: ERPLAB's boundary, GDF's new segment (0x7FFE), a check of
# ANT's impedances, and EGI's new epoch.
JOINS_BY_READER = {
    "RawEEGLAB": ("-99", "-99.0"),
    "RawGDF": ("32766",),
    "RawANT": ("IMPEDANCE",),
    "RawEGI": ("EPOC",),
}
# The events whose duration is the time that EEGLAB cut out.
EEGLAB_CUTS = ("boundary", "-99", "-99.0")
# In samples. EEGLAB's importers give a boundary of unknown length the duration 1.
MIN_EEGLAB_CUT = 1.5
CTF_HEADER_BYTES = 8


def plain_text(description: str) -> str:
    """Returns an annotation's text without the type that a conversion to BrainVision gave it."""
    return description.removeprefix("Comment/")


def find_cuts(raw: mne.io.BaseRaw, records: EdfRecords | None) -> dict[int, Cut]:
    """Returns the cuts by the first sample of `raw` after them, which may lie outside it.

    `raw` may have been cropped or resampled in memory. Its file, if that is still there, says more
    than its annotations.
    """
    cuts = _by_sample(raw, _annotated_cuts(raw, raw.annotations, raw.first_time + raw.duration))
    if records:
        in_records = records.time_cuts() if records.is_discontinuous else []
        return cuts | _by_sample(raw, records.status_cuts()) | _by_sample(raw, in_records)
    finder = FINDERS.get(type(raw).__name__)
    if finder and is_one_file(raw):
        return cuts | _by_sample(raw, finder(raw))
    return cuts


def is_one_file(raw: mne.io.BaseRaw) -> bool:
    """Whether its times are those of one file, which is still there."""
    return len(raw.filenames) == 1 and bool(raw.filenames[0]) and Path(raw.filenames[0]).exists()


def _by_sample(raw: mne.io.BaseRaw, cuts: list[Cut]) -> dict[int, Cut]:
    """Of several cuts in one place, the length is known only if each one's is."""
    merged: dict[int, Cut] = {}
    for cut in cuts:
        sample = nearest_sample((cut.at_s - raw.first_time) * raw.info["sfreq"])
        earlier = merged.get(sample, cut._replace(length_s=0.0))
        if earlier.length_s is not None:
            length_s = None if cut.length_s is None else earlier.length_s + cut.length_s
            merged[sample] = cut._replace(length_s=length_s)
    return merged


def _annotated_cuts(raw: mne.io.BaseRaw, events: mne.Annotations, cropped_at_s: float) -> list[Cut]:
    """A duration that reaches `cropped_at_s` may have been shortened by MNE."""
    period_s = 1 / raw.info["sfreq"]
    joins = JOINS + JOINS_BY_READER.get(type(raw).__name__, ())
    texts = [plain_text(str(text)) for text in events.description]
    ends_s = events.onset + events.duration
    is_filled = np.array([text.upper() in FILLED for text in texts], bool)
    cuts = []
    for onset_s, end_s, text in zip(events.onset.tolist(), ends_s.tolist(), texts, strict=True):
        kind = text.upper().partition("/")[0]
        if kind not in joins:
            continue
        # An export keeps the marker of a pause that was filled.
        at_gap = (events.onset - period_s <= onset_s) & (onset_s <= ends_s + 2 * period_s)
        if kind not in MNE_JOINS and (at_gap & is_filled).any():
            continue
        # ANT's amplifiers check their impedances as they stop.
        if kind == "IMPEDANCE" and end_s > cropped_at_s - 2.5 * period_s:
            continue
        length_s = end_s - onset_s
        is_whole = length_s > MIN_EEGLAB_CUT * period_s and end_s < cropped_at_s - period_s / 2
        is_known = text in EEGLAB_CUTS and is_whole
        cuts.append(Cut(onset_s, length_s if is_known else None, quote(text.rstrip("/"))))
    return cuts


def _brainvision_cuts(raw: mne.io.BaseRaw) -> list[Cut]:
    header = Path(raw._init_kwargs["vhdr_fname"])
    return brainvision.segment_cuts(header) if header.is_file() else []


def _eeglab_cuts(raw: mne.io.BaseRaw) -> list[Cut]:
    if set(EEGLAB_CUTS).isdisjoint(raw.annotations.description):
        return []
    return _annotated_cuts(raw, uncropped_events(raw), np.inf)


def _ctf_cuts(raw: mne.io.BaseRaw) -> list[Cut]:
    """A continuous recording is stored in trials too. Triggered ones begin before their trigger."""
    path = Path(raw.filenames[0])
    with mne.use_log_level("error"):
        header = _read_res4(str(path.parent))
    n_samples = header["nsamp"]
    n_trials = raw._raw_extras[0]["n_samp"] // n_samples
    starts_s = (np.arange(1, n_trials) * n_samples / header["sfreq"]).tolist()
    lengths_s: list[float | None] = [None if header["pre_trig_pts"] else 0.0] * len(starts_s)
    clocks = [row for row, name in enumerate(header["ch_names"]) if name.startswith("SCLK01")]
    if clocks and starts_s and n_samples > 1:
        shape = (n_trials, header["nchan"], n_samples)
        ticks = np.memmap(path, ">i4", "r", CTF_HEADER_BYTES, shape)[:, clocks[0]]
        steps = np.diff(ticks[0].astype(float))
        if steps.min() > 0 and np.ptp(steps) <= 1:  # it counts evenly
            n_missing = (ticks[1:, 0].astype(float) - ticks[:-1, -1]) / steps.mean() - 1
            for trial in np.flatnonzero(n_missing > -0.5):
                lengths_s[trial] = round(n_missing[trial]) / header["sfreq"]
    return [Cut(*cut, "a new trial") for cut in zip(starts_s, lengths_s, strict=True)]


FINDERS: dict[str, Callable[[mne.io.BaseRaw], list[Cut]]] = {
    "RawBrainVision": _brainvision_cuts,
    "RawEEGLAB": _eeglab_cuts,
    "RawCNT": discontinuities,
    "RawCTF": _ctf_cuts,
    "RawPersyst": sample_time_cuts,
}
