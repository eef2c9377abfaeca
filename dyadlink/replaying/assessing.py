"""Assesses the raw samples of a replay's files as they are read."""

from collections.abc import Mapping

from msgspec import structs

from dyadlink.acquisition.assessors import SiteAssessors
from dyadlink.assessment.duplicates import DuplicateFinder
from dyadlink.assessment.findings import Assessment, SessionFinding
from dyadlink.assessment.plain_files import GATE_GUESSED, assess_files, gated_silences
from dyadlink.assessment.quality import Reason, SignalKind, SignalQuality
from dyadlink.config import Session
from dyadlink.notices import Severity
from dyadlink.signals import Layout


class ReplayAssessors:
    """The assessors of every site of a session. Give it to `from_session`, which feeds them."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._duplicates = DuplicateFinder()
        self._sites: list[SiteAssessors] = []
        self._unaligned_from_s: dict[str, float] = {}  # by participant

    def add_site(self, site: str, amplifiers: Mapping[str, Layout]) -> SiteAssessors:
        self._sites.append(SiteAssessors(self._session, site, amplifiers, 0.0, self._duplicates))
        return self._sites[-1]

    def add_unaligned(self, site: str, amplifier: str, from_s: float) -> None:
        """Takes the time from which an amplifier's file may not be aligned with the others."""
        for name, participant in self._session.participants.items():
            if (participant.site, participant.amplifier) == (site, amplifier):
                self._unaligned_from_s[name] = from_s

    def finish(self, seconds: float) -> Assessment:
        """Returns the assessment of the first `seconds`, once those have been read."""
        for assessors in self._sites:
            assessors.finish()
        qualities = [one for site in self._sites for one in site.report(seconds).qualities]
        qualities, guesses = _without_gating(qualities)
        sites = {name: one.site for name, one in self._session.participants.items()}
        assessment = assess_files(qualities, sites, seconds, self._unaligned_from_s)
        return structs.replace(assessment, findings=(*assessment.findings, *guesses))


def _without_gating(
    qualities: list[SignalQuality],
) -> tuple[list[SignalQuality], list[SessionFinding]]:
    """An audio file may have been edited. Also returns a finding on each that seems to be."""
    voices = [own for own in qualities if own.kind is SignalKind.VOICE]
    ungated = []
    guesses = []
    for own in qualities:
        gated = gated_silences(own, voices)
        stretches = tuple(one for one in own.stretches if one not in gated)
        ungated.append(structs.replace(own, stretches=stretches))
        if gated:
            text = f"{GATE_GUESSED.format(own.participant)}."
            guesses.append(
                SessionFinding(Reason.SILENT, Severity.INFO, text, own.participant, signal=own.kind)
            )
    return ungated, guesses
