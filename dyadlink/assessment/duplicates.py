"""Finds the seconds in which two participants have the same samples.

It compares the magnitudes of their spectra. Those of two people differ by a factor of 1.7 in the
median bin, however alike their rhythms are. Those of one source agree, even if two sites have timed
it some milliseconds apart.
"""

import numpy as np

from dyadlink.assessment.quality import BadStretch, Reason, SignalFault, SignalKind
from dyadlink.assessment.stretch_log import Persistence, StretchLog
from dyadlink.signals import Floats

# Two spectra are the same if most of their bins, and at least so many, agree within this ratio.
SAME_RATIO = 1.1
MIN_BINS = 16
PERSISTENCE = Persistence(least_s=3, pause_s=0, hold_s=3)
# One participant's samples may be assessed this much later than another's.
KEPT_S = 30


class DuplicateFinder:
    """Is shared by the assessors of a session, which one thread feeds at about the same pace."""

    def __init__(self) -> None:
        # By kind and participant: the latest spectra by their second, and a log for each other one.
        self._spectra: dict[tuple[SignalKind, str], dict[int, Floats]] = {}
        self._logs: dict[tuple[SignalKind, str], dict[str, StretchLog]] = {}

    def add(self, kind: SignalKind, participant: str, second: int, magnitudes: Floats) -> None:
        """Takes the (bins,) magnitudes of one second's spectrum."""
        for (other_kind, other), spectra in self._spectra.items():
            if other_kind is not kind or other == participant or second not in spectra:
                continue
            if _are_same(magnitudes, spectra[second]):
                self._log(kind, participant, other).add(second, second + 1)
                self._log(kind, other, participant).add(second, second + 1)
        own = self._spectra.setdefault((kind, participant), {})
        own[second] = magnitudes
        if len(own) > KEPT_S:
            del own[next(iter(own))]

    def stretches(self, kind: SignalKind, participant: str) -> list[BadStretch]:
        logs = self._logs.get((kind, participant), {})
        return [stretch for log in logs.values() for stretch in log.stretches()]

    def faults(self, kind: SignalKind, participant: str, judged_s: float) -> list[SignalFault]:
        return [
            SignalFault(Reason.DUPLICATE, since_s, other=other)
            for other, log in self._logs.get((kind, participant), {}).items()
            if (since_s := log.since_s(judged_s)) is not None
        ]

    def _log(self, kind: SignalKind, participant: str, other: str) -> StretchLog:
        logs = self._logs.setdefault((kind, participant), {})
        return logs.setdefault(other, StretchLog(Reason.DUPLICATE, PERSISTENCE, other))


def _are_same(one: Floats, other: Floats) -> bool:
    if one.shape != other.shape:
        return False
    smaller = np.minimum(one, other)
    larger = np.maximum(one, other)
    n_agreeing = np.count_nonzero(larger < SAME_RATIO * smaller)
    return bool(n_agreeing >= max(MIN_BINS, np.count_nonzero(larger) / 2))
