"""Finds the seconds in which two participants have the same samples.

It compares the magnitudes of their spectra. Those of two people differ by a factor of 1.7 in the
median bin, however alike their rhythms are. Those of one source agree, even if two sites have timed
it some milliseconds apart. A copy of EEG or MEG may also have another unit, rate or channel order.
One of EEG with another reference shows in the differences between channels.
"""

from collections.abc import Collection, Iterable
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from dyadlink.assessment.quality import BadStretch, Reason, SignalFault, SignalKind
from dyadlink.assessment.stretch_log import Persistence, StretchLog
from dyadlink.signals import Floats, Text

# Two spectra are the same if most of their bins, and at least so many, agree within this ratio.
SAME_RATIO = 1.1
MIN_BINS = 16
# So many channels are looked for among all of another participant's, by so many bins each.
COMPARED_CHANNELS = 4
COMPARED_BINS = 28
PERSISTENCE = Persistence(least_s=3, pause_s=0, hold_s=3, recurring_s=6)
# One participant's samples may be assessed this much later than another's.
KEPT_S = 30
# For other sites, a magnitude's natural logarithm is rounded to so many steps: to 1 %.
LOG_STEPS = 50
MAX_LEVEL = 80 * LOG_STEPS
MAX_LEVELS = 256

_Level = Annotated[int, Meta(ge=-MAX_LEVEL, le=MAX_LEVEL)]
_Levels = Annotated[tuple[_Level, ...], Meta(max_length=MAX_LEVELS)]


class SecondSpectrum(Struct, frozen=True, array_like=True):
    """One second of a signal, as other sites get it. `levels` is (first channels, bins)."""

    kind: SignalKind
    participant: Text
    second: Annotated[int, Meta(ge=-(2**31), le=2**31)]
    levels: Annotated[tuple[_Levels, ...], Meta(min_length=1, max_length=COMPARED_CHANNELS)]

    def __post_init__(self) -> None:
        if len({len(channel) for channel in self.levels}) != 1:
            raise ValueError("channels with different numbers of bins")


class DuplicateFinder:
    """Is shared by the assessors of a session, which one thread feeds at about the same pace."""

    def __init__(self) -> None:
        # By kind and participant: the latest spectra by their second, and a log for each other one.
        self._spectra: dict[tuple[SignalKind, str], dict[int, Floats]] = {}
        self._logs: dict[tuple[SignalKind, str], dict[str, StretchLog]] = {}
        # By participant: the latest bipolar spectra by their second. Other sites do not get them.
        self._bipolar: dict[str, dict[int, Floats]] = {}

    def add(
        self,
        kind: SignalKind,
        participant: str,
        second: int,
        magnitudes: Floats,
        bipolar: Floats | None = None,
    ) -> None:
        """Takes the magnitudes of one second's spectrum.

        A voice's are (bins,). A brain's are (good channels, bins), 1 Hz apart from 2 Hz up.
        `bipolar` is the same of the differences between its first EEG channels.
        """
        are_same = _are_same
        if kind is SignalKind.BRAIN:
            are_same = _share_channels
            magnitudes = _logarithms(magnitudes)
        copies = self._add_bipolar(participant, second, bipolar) if bipolar is not None else []
        for (other_kind, other), spectra in self._spectra.items():
            if other_kind is not kind or other == participant or second not in spectra:
                continue
            if other in copies or are_same(magnitudes, spectra[second]):
                self._log(kind, participant, other).add(second, second + 1)
                self._log(kind, other, participant).add(second, second + 1)
        _keep(self._spectra.setdefault((kind, participant), {}), second, magnitudes)

    def latest(self, participants: Collection[str], n_seconds: int) -> tuple[SecondSpectrum, ...]:
        """Returns the last spectra of each signal of these participants."""
        return tuple(
            SecondSpectrum(kind, participant, second, _to_levels(kind, spectrum))
            for (kind, participant), spectra in self._spectra.items()
            if participant in participants
            for second, spectrum in list(spectra.items())[-n_seconds:]
            if len(spectrum)
        )

    def add_from_elsewhere(self, spectra: Iterable[SecondSpectrum]) -> None:
        """Takes another finder's `latest`, which may repeat earlier ones."""
        for one in spectra:
            if one.second in self._spectra.get((one.kind, one.participant), ()):
                continue
            magnitudes = np.exp(np.array(one.levels) / LOG_STEPS)
            if one.kind is not SignalKind.BRAIN:
                magnitudes = magnitudes[0]
            self.add(one.kind, one.participant, one.second, magnitudes)

    def stretches(self, kind: SignalKind, participant: str) -> list[BadStretch]:
        logs = self._logs.get((kind, participant), {})
        return [stretch for log in logs.values() for stretch in log.stretches()]

    def faults(self, kind: SignalKind, participant: str, judged_s: float) -> list[SignalFault]:
        return [
            SignalFault(Reason.DUPLICATE, since_s, other=other)
            for other, log in self._logs.get((kind, participant), {}).items()
            if (since_s := log.since_s(judged_s)) is not None
        ]

    def _add_bipolar(self, participant: str, second: int, magnitudes: Floats) -> list[str]:
        """Returns the other participants who have the same in that second."""
        logs = _logarithms(magnitudes)
        _keep(self._bipolar.setdefault(participant, {}), second, logs)
        return [
            other
            for other, spectra in self._bipolar.items()
            if other != participant and second in spectra and _share_channels(logs, spectra[second])
        ]

    def _log(self, kind: SignalKind, participant: str, other: str) -> StretchLog:
        logs = self._logs.setdefault((kind, participant), {})
        return logs.setdefault(other, StretchLog(Reason.DUPLICATE, PERSISTENCE, other))


def _logarithms(magnitudes: Floats) -> Floats:
    """Takes a brain's (channels, bins). Returns the compared bins of the channels that have all."""
    magnitudes = magnitudes[:, :COMPARED_BINS]
    return np.asarray(np.log(magnitudes[(magnitudes > 0).all(axis=1)]))


def _keep(spectra: dict[int, Floats], second: int, spectrum: Floats) -> None:
    spectra[second] = spectrum
    if len(spectra) > KEPT_S:
        del spectra[next(iter(spectra))]


def _to_levels(kind: SignalKind, spectrum: Floats) -> tuple[tuple[int, ...], ...]:
    """Takes a spectrum as it is kept: a brain's logarithms, or a voice's magnitudes."""
    with np.errstate(divide="ignore"):
        logs = spectrum[:COMPARED_CHANNELS] if kind is SignalKind.BRAIN else np.log(spectrum[None])
    levels = np.nan_to_num(LOG_STEPS * logs, nan=-MAX_LEVEL).clip(-MAX_LEVEL, MAX_LEVEL)
    return tuple(map(tuple, np.rint(levels).astype(int).tolist()))


def _share_channels(one: Floats, other: Floats) -> bool:
    """Each is the logarithms of (channels, bins)."""
    n_bins = min(one.shape[1], other.shape[1])
    if not len(one) or not len(other) or n_bins < MIN_BINS:
        return False
    one = one[:, :n_bins]
    other = other[:, :n_bins]
    return _are_among(one[:COMPARED_CHANNELS], other) or _are_among(other[:COMPARED_CHANNELS], one)


def _are_among(sought: Floats, channels: Floats) -> bool:
    """Whether most of those sought are each one of the `channels`, but for a gain."""
    ratios = np.sort(sought[:, None] - channels, axis=2)  # (sought, channels, bins)
    gains = ratios[:, :, ratios.shape[2] // 2, None]
    n_agreeing = np.count_nonzero(abs(ratios - gains) < np.log(SAME_RATIO), axis=2)
    n_found = np.count_nonzero((n_agreeing >= MIN_BINS).any(axis=1))
    return bool(2 * n_found > len(sought))


def _are_same(one: Floats, other: Floats) -> bool:
    """A voice's gain counts: at a lower one, it is only heard in the partner's microphone."""
    if one.shape != other.shape:
        return False
    smaller = np.minimum(one, other)
    larger = np.maximum(one, other)
    n_agreeing = np.count_nonzero(larger < SAME_RATIO * smaller)
    return bool(n_agreeing >= max(MIN_BINS, np.count_nonzero(larger) / 2))
