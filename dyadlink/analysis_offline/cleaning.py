"""Cleans one participant's EEG or MEG with MNE, and logs what it did.

The steps are: high-pass and notch filters, bad channels, SSP, the EEG reference, ICA, a low-pass
filter, and the interpolation of bad channels.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from dyadlink.analysis_offline.bad_channels import find_bad_channels, refuse_too_many_bads
from dyadlink.analysis_offline.channel_info import choose_reference, complete_info
from dyadlink.analysis_offline.components import find_artifacts
from dyadlink.analysis_offline.settings import StudyCleaning
from dyadlink.analysis_offline.study import Span, StudyParticipant, true_runs
from dyadlink.errors import DyadlinkError
from dyadlink.signals import BRAIN_TYPES, Channel, Floats, channels_of
from dyadlink.text import lookup

# Loaded beside the EEG and MEG, for the cleaning's sake, and dropped after it.
AUXILIARY_TYPES = ("eog", "ecg", "emg", "ref_meg")
# Both are removed if the mains frequency is not known.
MAINS_HZ = [50, 60]
# A spoiled stretch becomes a gap, as its steps would ring in the filters for many seconds. Its
# ends are known to within this.
SPOILED_MARGIN_S = 1.0
# Bad channels and components are found in this much of the data, in evenly spread segments.
SAMPLE_S = 600
SEGMENT_S = 5
# Slow drifts spoil ICA, so the sample has nothing below this.
SAMPLE_HIGH_PASS_HZ = 1
# Interpolation needs this many channels with positions, and a fitted head centre this many points.
MIN_POSITIONS = 8
HEAD_SHAPE_POINTS = (FIFF.FIFFV_POINT_EEG, FIFF.FIFFV_POINT_EXTRA)
DEFAULT_HEAD_CENTRE_M = (0, 0, 0.04)
ALL_BAD = "Every channel is flat or marked bad. Check the recording."


class Preparation(NamedTuple):
    """How a recipe wants its data. `references` are the channel sets to try as one, in order."""

    sfreq: float
    band_hz: tuple[float, float]
    references: tuple[tuple[str, ...], ...]
    has_notch: bool


@dataclass
class CleaningLog:
    """What was done to one participant's data.

    `components` counts the removed ICA components by kind, out of `n_components`.
    """

    reference: str = "as recorded"
    interpolated: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    components: dict[str, int] = field(default_factory=dict)
    n_components: int = 0
    notes: list[str] = field(default_factory=list)


class Cleaned(NamedTuple):
    """One participant's cleaned EEG and MEG channels.

    `data` is (channels, samples) in SI units, at the recipe's sampling rate. Within `gaps` it is
    only a linear interpolation.
    """

    channels: tuple[Channel, ...]
    data: Floats
    gaps: list[Span]
    log: CleaningLog


def known_gaps(participant: StudyParticipant) -> list[Span]:
    """Returns those of `Cleaned.gaps` that are known with no sample read."""
    track = participant.track
    sfreq = track.timebase.sfreq
    return [(start / sfreq, stop / sfreq) for start, stop in track.gaps + _spoiled(participant)]


def check_cleanable(participant: StudyParticipant, info: mne.Info, settings: StudyCleaning) -> None:
    """Raises as `clean` would for the channels and stretches that are known to be bad."""
    if settings.is_on:
        bad_spans = [*participant.bad_spans, *known_gaps(participant)]
        _unbroken_starts_s(participant.track.timebase.seconds, bad_spans)
        refuse_too_many_bads(info, info["bads"])
    if all(one.bad for one in channels_of(info) if one.type in BRAIN_TYPES):
        raise DyadlinkError(ALL_BAD)


def clean(
    participant: StudyParticipant, settings: StudyCleaning, preparation: Preparation, seed: int
) -> Cleaned:
    """Loads and cleans the data. With cleaning off, it only drops flat and marked channels."""
    if participant.unusable:
        raise DyadlinkError(f"Too little is usable. {participant.unusable}")
    info, notes = complete_info(participant, preparation.sfreq)
    log = CleaningLog(notes=notes)
    raw, gaps = _load(participant, info, settings.reference)
    flat = [name for name, row in zip(raw.ch_names, raw._data, strict=True) if not np.ptp(row)]
    raw.info["bads"] = list(dict.fromkeys(raw.info["bads"] + flat))
    if settings.is_on:
        reference = choose_reference(raw.info, settings, preparation.references)
        _remove_drift_and_mains(raw, settings, preparation)
        sample = _make_sample(raw, [*participant.bad_spans, *gaps])
        bads = find_bad_channels(sample)
        _project_and_rereference(raw, bads, reference, log)
        _project_and_rereference(sample, bads, reference, CleaningLog())
        artifacts = find_artifacts(sample, seed)
        log.components = artifacts.counts
        log.notes += artifacts.notes
        if artifacts.ica is not None:
            log.n_components = artifacts.ica.n_components_
            artifacts.ica.apply(raw)
        # The low-pass comes after ICA, which recognises muscle by what lies above the cut-off.
        low_pass_hz = preparation.band_hz[1]
        if low_pass_hz < preparation.sfreq / 2:
            raw.filter(None, low_pass_hz)
    raw.pick([pick for pick, kind in enumerate(raw.get_channel_types()) if kind in BRAIN_TYPES])
    _interpolate_or_drop_bads(raw, log, may_interpolate=settings.is_on)
    return Cleaned(channels_of(raw.info), raw._data.astype(np.float32), gaps, log)


def _load(
    participant: StudyParticipant, info: mne.Info, reference: tuple[str, ...]
) -> tuple[mne.io.RawArray, list[Span]]:
    """Reads the channels that cleaning needs. Also returns the gaps, which are interpolated."""
    sfreq = info["sfreq"]
    track = participant.track
    names_and_types = zip(info.ch_names, info.get_channel_types(), strict=True)
    picks = [
        pick
        for pick, (name, ch_type) in enumerate(names_and_types)
        if ch_type in (*BRAIN_TYPES, *AUXILIARY_TYPES) or lookup(name, reference)
    ]
    n_samples = track.timebase.n_samples
    data = np.empty((len(picks), n_samples))
    for start in range(0, n_samples, track.chunk_samples):
        stop = min(start + track.chunk_samples, n_samples)
        data[:, start:stop] = track.read(start, stop)[picks]
    for start, stop in _spoiled(participant):
        data[:, start:stop] = np.nan
    gaps = [(start / sfreq, stop / sfreq) for start, stop in _fill_gaps(data)]
    return mne.io.RawArray(data, mne.pick_info(info, picks)), gaps


def _spoiled(participant: StudyParticipant) -> list[tuple[int, int]]:
    """Returns the ranges of their track's samples that must not reach a filter."""
    sfreq = participant.track.timebase.sfreq
    ranges = []
    for start_s, stop_s in participant.spoiled:
        start = max(0, round((start_s - SPOILED_MARGIN_S) * sfreq))
        ranges.append((start, round((stop_s + SPOILED_MARGIN_S) * sfreq)))
    return ranges


def _fill_gaps(data: Floats) -> list[tuple[int, int]]:
    """Interpolates missing samples linearly, in place, and returns their ranges.

    A channel with no sample at all becomes flat, and makes no gap.
    """
    in_gap = np.zeros(data.shape[1], bool)
    for row in data:
        is_missing = ~np.isfinite(row)
        if is_missing.all():
            row[:] = 0
        elif is_missing.any():
            present = np.flatnonzero(~is_missing)
            row[is_missing] = np.interp(np.flatnonzero(is_missing), present, row[present])
            in_gap |= is_missing
    return true_runs(in_gap)


def _remove_drift_and_mains(
    raw: mne.io.RawArray, settings: StudyCleaning, preparation: Preparation
) -> None:
    raw.filter(preparation.band_hz[0], None, picks="all")
    if preparation.has_notch:
        line_hz = settings.line_hz or raw.info["line_freq"]
        raw.notch_filter([line_hz] if line_hz else MAINS_HZ, picks="all")


def _make_sample(raw: mne.io.RawArray, bad_spans: list[Span]) -> mne.io.RawArray:
    """Joins up to `SAMPLE_S` of segments that touch no bad span."""
    sfreq = raw.info["sfreq"]
    starts_s = _unbroken_starts_s(raw.duration, bad_spans)
    evenly_spread = np.linspace(0, len(starts_s) - 1, SAMPLE_S // SEGMENT_S)
    chosen = np.unique(evenly_spread.round().astype(int))
    firsts = np.round(np.array(starts_s)[chosen] * sfreq).astype(int)
    length = round(SEGMENT_S * sfreq)
    segments = np.stack([raw._data[:, first : first + length] for first in firsts])
    if raw.info["highpass"] < SAMPLE_HIGH_PASS_HZ:
        segments = mne.filter.filter_data(segments, sfreq, SAMPLE_HIGH_PASS_HZ, None)
    return mne.io.RawArray(np.hstack(list(segments)), raw.info)


def _unbroken_starts_s(seconds: float, bad_spans: list[Span]) -> list[int]:
    """Returns where each segment begins that touches no bad span. Raises if there is none."""
    starts_s = []
    for start_s in range(0, int(seconds) - SEGMENT_S + 1, SEGMENT_S):
        stop_s = start_s + SEGMENT_S
        if not any(from_s < stop_s and to_s > start_s for from_s, to_s in bad_spans):
            starts_s.append(start_s)
    if not starts_s:
        raise DyadlinkError(
            f"There are no {SEGMENT_S} unbroken seconds to clean by. If the data are clean, give "
            "--no-clean."
        )
    return starts_s


def _project_and_rereference(
    raw: mne.io.RawArray, bads: list[str], reference: list[str] | str | None, log: CleaningLog
) -> None:
    """Marks the bad channels, and applies the spatial filters that come before ICA."""
    raw.info["bads"] = bads
    _apply_meg_projectors(raw, log)
    if isinstance(reference, str):
        raw.set_eeg_reference(reference, ch_type="eeg")
        log.reference = reference
    elif reference is not None:
        _subtract_reference(raw, reference, log)


def _apply_meg_projectors(raw: mne.io.RawArray, log: CleaningLog) -> None:
    """Applies the SSP projectors against room noise that come with MEG, and deletes the others."""
    meg_names = {raw.ch_names[pick] for pick in mne.pick_types(raw.info, meg=True, exclude=())}
    inactive = {index: proj for index, proj in enumerate(raw.info["projs"]) if not proj["active"]}
    not_for_meg = [
        index for index, proj in inactive.items() if meg_names.isdisjoint(proj["data"]["col_names"])
    ]
    raw.del_proj(not_for_meg)
    if len(inactive) > len(not_for_meg):
        raw.apply_proj()
        log.notes.append("The file's SSP projectors were applied to the MEG.")


def _subtract_reference(raw: mne.io.RawArray, reference: list[str], log: CleaningLog) -> None:
    """Subtracts the mean of these channels from the EEG, and drops them."""
    eeg_picks = mne.pick_types(raw.info, eeg=True, exclude=())
    raw._data[eeg_picks] -= raw.get_data(reference).mean(axis=0)
    log.reference = ", ".join(reference)
    if bad_names := ", ".join(name for name in reference if name in raw.info["bads"]):
        log.notes.append(
            f"The reference {bad_names} looks bad, or is only unlike the scalp's channels."
        )
    raw.drop_channels(reference)


def _interpolate_or_drop_bads(
    raw: mne.io.RawArray, log: CleaningLog, may_interpolate: bool
) -> None:
    """Interpolates each bad channel from its neighbours. One with no position is dropped."""
    placed = {channel.name for channel in channels_of(raw.info) if channel.loc}
    can_interpolate = may_interpolate and len(placed) >= MIN_POSITIONS
    log.dropped = [name for name in raw.info["bads"] if not (can_interpolate and name in placed)]
    if len(log.dropped) == len(raw.ch_names):
        raise DyadlinkError(ALL_BAD)
    raw.drop_channels(log.dropped)
    log.interpolated = list(raw.info["bads"])
    if log.interpolated:
        n_head_points = sum(point["kind"] in HEAD_SHAPE_POINTS for point in raw.info["dig"] or [])
        origin = "auto" if n_head_points >= MIN_POSITIONS else DEFAULT_HEAD_CENTRE_M
        unplaced = [name for name in raw.ch_names if name not in placed]
        raw.interpolate_bads(origin=origin, exclude=unplaced)
