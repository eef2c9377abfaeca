"""Whether EEG or MEG has the amplitude of a head's. If not, its unit is most likely wrong."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dyadlink.assessment.channels import JUDGED_SECONDS, band_rms_of
from dyadlink.assessment.quality import BrainType, OddAmplitude
from dyadlink.assessment.stretch_log import Persistence, SpanLog
from dyadlink.signals import Channel, Floats, si_unit


class PlausibleRms(NamedTuple):
    """The RMS that a median channel can have, from a sensor's own noise to a poor recording.

    `least` and `most` are in `unit`, which is `in_si` SI units.
    """

    title: str
    unit: str
    in_si: float
    least: float
    most: float


PLAUSIBLE_RMS: dict[BrainType, PlausibleRms] = {
    "eeg": PlausibleRms("EEG", "\u00b5V", 1e-6, 0.1, 1000),
    "mag": PlausibleRms("magnetometer", "fT", 1e-15, 5, 50_000),
    "grad": PlausibleRms("gradiometer", "fT/cm", 1e-13, 2, 1500),
}
UNIT_REMEDY = (
    'Give the unit that the numbers are really in, as in units = "uV"; if that is right, check the '
    "gain, the reference and the ground."
)
ODD_PERSISTENCE = Persistence(least_s=JUDGED_SECONDS, pause_s=0, hold_s=3)


class Amplitude(NamedTuple):
    """The RMS of the median channel of one type, in SI units if it `has_unit`."""

    plausible: PlausibleRms
    rms: float
    has_unit: bool

    @property
    def is_plausible(self) -> bool:
        return self.plausible.least <= self.rms / self.plausible.in_si <= self.plausible.most

    def describe(self) -> str:
        title, unit, in_si, least, most = self.plausible
        text = f"The median {title} channel has an RMS of {self.rms / in_si:.3g} {unit}"
        if self.is_plausible:
            return f"{text}."
        return f"{text}, where {least:g} to {most:g} is plausible."


def median_amplitudes(channels: Sequence[Channel], band_rms: Floats) -> list[Amplitude]:
    """Takes the RMS as (seconds, channels). Returns one for each type that is not all flat."""
    usual_rms = np.median(band_rms, axis=0)
    amplitudes = []
    for kind, plausible in PLAUSIBLE_RMS.items():
        rows = [row for row, one in enumerate(channels) if one.type == kind and usual_rms[row] > 0]
        if rows:
            has_unit = all(channels[row].unit == si_unit(kind) for row in rows)
            amplitudes.append(Amplitude(plausible, float(np.median(usual_rms[rows])), has_unit))
    return amplitudes


class AmplitudeLog:
    """The seconds of a session in which the median channel of a type is implausible."""

    def __init__(self) -> None:
        self._logs: dict[BrainType, SpanLog] = {}
        self._latest_rms: dict[BrainType, float] = {}

    def add(self, second: int, median_rms: Mapping[str, float]) -> None:
        """Takes the RMS in SI units, by the channels' type."""
        for kind, plausible in PLAUSIBLE_RMS.items():
            rms = median_rms.get(kind, 0.0)
            if 0 < rms < np.inf and not Amplitude(plausible, rms, True).is_plausible:
                self._logs.setdefault(kind, SpanLog(ODD_PERSISTENCE)).add(second, second + 1)
                self._latest_rms[kind] = rms

    def odd_amplitudes(self, until_s: float) -> tuple[OddAmplitude, ...]:
        """Returns one for each type, from its first such stretch to its last."""
        return tuple(
            OddAmplitude(kind, self._latest_rms[kind], spans_s[0][0], min(until_s, spans_s[-1][1]))
            for kind, log in self._logs.items()
            if (spans_s := log.spans_s())
        )


class UnitCheck:
    """Judges the amplitude of a signal's first seconds that are neither missing nor flat.

    Channels with no known unit are passed over: opening their source has said so.
    """

    def __init__(self, channels: Sequence[Channel], sfreq: float) -> None:
        self._channels = channels
        self._sfreq = sfreq
        self._unjudged: Floats = np.zeros((len(channels), 0))
        self._band_rms: list[Floats] = []  # (channels,) for each second

    @property
    def is_done(self) -> bool:
        return len(self._band_rms) >= JUDGED_SECONDS

    def push(self, data: Floats) -> list[str]:
        """Takes (channels, samples) in SI units. Returns, once, a sentence for each wrong type."""
        if self.is_done:
            return []
        data = np.concatenate([self._unjudged, data], axis=1)
        length = max(2, round(self._sfreq))
        while data.shape[1] >= length and not self.is_done:
            band_rms = band_rms_of(data[:, :length], self._sfreq)
            if band_rms.any():
                self._band_rms.append(band_rms)
            data = data[:, length:]
        self._unjudged = data[:, :length].copy()
        if not self.is_done:
            return []
        amplitudes = median_amplitudes(self._channels, np.array(self._band_rms))
        return [one.describe() for one in amplitudes if one.has_unit and not one.is_plausible]
