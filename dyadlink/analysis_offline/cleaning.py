"""Cleans one person's data with MNE, PyPREP and Picard, and says what it did."""

from dataclasses import dataclass, field
from typing import NamedTuple

import mne
import numpy as np
from pyprep import NoisyChannels

from dyadlink.analysis_offline.components import find_artifacts
from dyadlink.analysis_offline.settings import StudyCleaning
from dyadlink.analysis_offline.study import Person, Span
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.montages import read_montage
from dyadlink.signals import BRAIN_TYPES, Channel, Floats, channels_of
from dyadlink.text import fold, lookup, quote, suggest

# EDF and BrainVision call every channel EEG.
TYPE_BY_NAME = {"eog": "eog", "ecg": "ecg", "ekg": "ecg", "emg": "emg", "exg": "misc"}
HELPING = ("eog", "ecg", "emg")
MONTAGES = ("standard_1005", "biosemi128", "biosemi256")
# Bad channels and components are found in this much of the data, spread evenly over it.
SAMPLE_S = 600
PIECE_S = 5
# PREP's limit on a channel's size, in robust standard deviations, here for MEG.
MAX_DEVIATION = 5.0
MAX_BAD_SHARE = 0.3
# PyPREP compares channels with each other. On a sparser cap, sound ones are unlike all the rest.
MIN_FOR_PREP = 8
MIN_FOR_CORRELATION = 24


class Preparation(NamedTuple):
    """A recipe's own. `references` are the sets of channels that it looks for, in that order."""

    sfreq: float
    band_hz: tuple[float, float]
    references: tuple[tuple[str, ...], ...]
    has_notch: bool


@dataclass
class CleaningLog:
    reference: str = "as recorded"
    interpolated: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    components: dict[str, int] = field(default_factory=dict)
    n_components: int = 0
    notes: list[str] = field(default_factory=list)


class Cleaned(NamedTuple):
    """`data` is (channels, samples), of EEG and MEG alone. It is made up within `lost`."""

    channels: tuple[Channel, ...]
    data: Floats
    lost: list[Span]
    log: CleaningLog


def described(person: Person, sfreq: float) -> mne.Info:
    """Their channels, with the types and the positions that their names give away."""
    info = person.info.copy()
    with info._unlock():
        info["sfreq"], info["lowpass"] = sfreq, min(info["lowpass"], sfreq / 2)
    names = info.ch_names
    eeg = [names[at] for at in mne.pick_types(info, eeg=True, exclude=())]
    hinted = {n: kind for n in eeg for hint, kind in TYPE_BY_NAME.items() if hint in fold(n)}
    info.set_channel_types(hinted, on_unit_change="ignore")
    eeg = [name for name in eeg if name not in hinted]
    if eeg and not any(channel.loc for channel in channels_of(info) if channel.type == "eeg"):
        for montage in map(read_montage, MONTAGES):
            if sum(bool(lookup(name, montage.ch_names)) for name in eeg) > 0.8 * len(eeg):
                info.set_montage(montage, match_case=False, on_missing="ignore")
                break
    if not set(info.get_channel_types()) & set(BRAIN_TYPES):
        raise DyadlinkError("There is no EEG or MEG channel. Give a file that has some.")
    return info


def reference_of(
    info: mne.Info, settings: StudyCleaning, how: Preparation
) -> list[str] | str | None:
    names = info.ch_names
    wanted = [fold(name) for name in settings.reference]
    if wanted == ["none"] or "eeg" not in info.get_channel_types():
        return None
    if wanted == ["average"]:
        return "average"
    for name in settings.reference:
        if lookup(name, names) is None:
            raise DyadlinkError(f"There is no channel {quote(name)}. {suggest(name, names)}")
    # On BioSemi's large caps, A1 and A2 are at the vertex.
    usual = () if lookup("A3", names) else how.references
    for candidates in (settings.reference, *usual):
        if candidates and all(found := [lookup(name, names) or "" for name in candidates]):
            return found
    return None


def clean(person: Person, settings: StudyCleaning, how: Preparation, seed: int) -> Cleaned:
    log = CleaningLog()
    raw, lost = _load(person, how.sfreq, settings.reference)
    flat = [name for name, row in zip(raw.ch_names, raw._data, strict=True) if not np.ptp(row)]
    reference = reference_of(raw.info, settings, how) if settings.is_on else None
    raw.info["bads"] = list(dict.fromkeys(raw.info["bads"] + flat))
    if settings.is_on:
        spans = [*person.bad_spans, *lost]
        _filter(raw, settings, how)
        sample = _sample(raw, spans)
        raw.info["bads"] = sample.info["bads"] = _bad_channels(sample)
        for one in (raw, sample):
            _project(one, log)
            _refer(one, reference, log)
        if ica := find_artifacts(sample, seed, log.components, log.notes):
            log.n_components = ica.n_components_
            ica.apply(raw)
        if how.band_hz[1] < how.sfreq / 2:
            raw.filter(None, how.band_hz[1])
    raw.pick([at for at, kind in enumerate(raw.get_channel_types()) if kind in BRAIN_TYPES])
    _mend(raw, log, settings.is_on)
    return Cleaned(channels_of(raw.info), raw._data.astype(np.float32), lost, log)


def _load(
    person: Person, sfreq: float, kept: tuple[str, ...]
) -> tuple[mne.io.RawArray, list[Span]]:
    info = described(person, sfreq)
    track = person.track
    picks = [
        at
        for at, (name, kind) in enumerate(zip(info.ch_names, info.get_channel_types(), strict=True))
        if kind in (*BRAIN_TYPES, *HELPING, "ref_meg") or lookup(name, kept)
    ]
    data = np.empty((len(picks), track.timebase.n_samples))
    for start in range(0, data.shape[1], track.chunk_samples):
        stop = min(start + track.chunk_samples, data.shape[1])
        data[:, start:stop] = track.read(start, stop)[picks]
    known = np.isfinite(data)
    is_whole = known[known.any(axis=1)].all(axis=0)
    for row, own in zip(data, known, strict=True) if not known.all() else ():
        gaps = np.flatnonzero(~own)
        rest = np.flatnonzero(own)
        row[gaps] = np.interp(gaps, rest, row[rest]) if len(rest) else 0
    edges = np.flatnonzero(np.diff(~is_whole, prepend=False, append=False)).reshape(-1, 2) / sfreq
    return mne.io.RawArray(data, mne.pick_info(info, picks)), [(a, b) for a, b in edges.tolist()]


def _filter(raw: mne.io.RawArray, settings: StudyCleaning, how: Preparation) -> None:
    """The low-pass comes after ICA, which knows muscle by what lies above it."""
    raw.filter(how.band_hz[0], None, picks="all")
    if how.has_notch:
        known_hz = settings.line_hz or raw.info["line_freq"]
        raw.notch_filter([known_hz] if known_hz else [50, 60], picks="all")


def _sample(raw: mne.io.RawArray, bad_spans: list[Span]) -> mne.io.RawArray:
    """Whole stretches with nothing bad in them, above 1 Hz."""
    sfreq = raw.info["sfreq"]
    starts_s = [
        start_s
        for start_s in range(0, int(raw.duration) - PIECE_S + 1, PIECE_S)
        if not any(a < start_s + PIECE_S and b > start_s for a, b in bad_spans)
    ]
    if not starts_s:
        raise DyadlinkError(
            f"There are no {PIECE_S} unbroken seconds to clean by. If the data are clean, give "
            "--no-clean."
        )
    chosen = np.unique(np.linspace(0, len(starts_s) - 1, SAMPLE_S // PIECE_S).round().astype(int))
    firsts = np.round(np.array(starts_s)[chosen] * sfreq).astype(int)
    pieces = np.stack([raw._data[:, first : first + round(PIECE_S * sfreq)] for first in firsts])
    if raw.info["highpass"] < 1:
        pieces = mne.filter.filter_data(pieces, sfreq, 1, None)
    return mne.io.RawArray(np.hstack(list(pieces)), raw.info)


def _bad_channels(sample: mne.io.RawArray) -> list[str]:
    bads = list(sample.info["bads"])
    types = np.array(sample.get_channel_types())
    is_good = ~np.isin(sample.ch_names, bads)
    if ((types == "eeg") & is_good).sum() >= MIN_FOR_PREP:
        eeg = sample.copy().pick("eeg", exclude="bads")
        # PREP judges flatness in volts, and exported data need not be in them.
        eeg._data *= 1e-5 / np.median(eeg._data.std(axis=1))
        noisy = NoisyChannels(eeg, do_detrend=False)
        noisy.find_bad_by_deviation()
        if len(eeg.ch_names) >= MIN_FOR_CORRELATION:
            noisy.find_bad_by_correlation()
        bads += sorted(map(str, noisy.get_bads()))
    for kind in ("mag", "grad"):
        if len(rows := np.flatnonzero((types == kind) & is_good)) >= MIN_FOR_PREP:
            sizes = np.log(np.median(abs(sample._data[rows]), axis=1) + 1e-30)
            apart = abs(sizes - np.median(sizes))
            is_odd = apart > max(np.log(3), MAX_DEVIATION * 1.4826 * np.median(apart))
            bads += [sample.ch_names[row] for row in rows[is_odd]]
    brain = [n for n, kind in zip(sample.ch_names, types, strict=True) if kind in BRAIN_TYPES]
    if (count := len({*bads} & {*brain})) > MAX_BAD_SHARE * len(brain):
        raise DyadlinkError(
            f"{count} of {len(brain)} channels are bad. Look at the recording; if it is clean "
            "already, give --no-clean."
        )
    return list(dict.fromkeys(bads))


def _project(raw: mne.io.RawArray, log: CleaningLog) -> None:
    """MEG comes with projectors against the room's noise, which its reader must apply."""
    meg = {raw.ch_names[at] for at in mne.pick_types(raw.info, meg=True, exclude=())}
    unused = [(at, one) for at, one in enumerate(raw.info["projs"]) if not one["active"]]
    others = [at for at, one in unused if not meg & {*one["data"]["col_names"]}]
    raw.del_proj(others)
    if len(unused) > len(others):
        raw.apply_proj()
        note = "The file's SSP projectors were applied to the MEG."
        log.notes += [note] * (note not in log.notes)


def _refer(raw: mne.io.RawArray, reference: list[str] | str | None, log: CleaningLog) -> None:
    if reference is None:
        return
    if isinstance(reference, str):
        raw.set_eeg_reference(reference, ch_type="eeg")
        log.reference = reference
        return
    eeg = mne.pick_types(raw.info, eeg=True, exclude=())
    raw._data[eeg] -= raw.get_data(reference).mean(axis=0)
    log.reference = ", ".join(reference)
    if doubted := [name for name in reference if name in raw.info["bads"]]:
        note = f"The reference {', '.join(doubted)} looks bad, or is only unlike the scalp's."
        log.notes += [note] * (note not in log.notes)
    raw.drop_channels(reference)


def _mend(raw: mne.io.RawArray, log: CleaningLog, interpolates: bool) -> None:
    """A bad channel that cannot be made up from its neighbours is left out."""
    placed = {channel.name for channel in channels_of(raw.info) if channel.loc}
    can_mend = interpolates and len(placed) >= MIN_FOR_PREP
    log.dropped = [name for name in raw.info["bads"] if not (can_mend and name in placed)]
    if len(log.dropped) == len(raw.ch_names):
        raise DyadlinkError("Every channel is flat or marked bad. Check the recording.")
    raw.drop_channels(log.dropped)
    if bads := list(raw.info["bads"]):
        nowhere = [name for name in raw.ch_names if name not in placed]
        has_shape = sum(point["kind"] in (3, 4) for point in raw.info["dig"] or []) >= MIN_FOR_PREP
        raw.interpolate_bads(origin="auto" if has_shape else (0, 0, 0.04), exclude=nowhere)
        log.interpolated = bads
