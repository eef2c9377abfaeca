"""Assesses the raw samples of a replay's files as they are read."""

from collections.abc import Mapping

from dyadlink.acquisition.assessors import SiteAssessors
from dyadlink.assessment.duplicates import DuplicateFinder
from dyadlink.assessment.findings import Assessment
from dyadlink.assessment.plain_files import assess_files
from dyadlink.config import Session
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
        sites = {name: one.site for name, one in self._session.participants.items()}
        return assess_files(qualities, sites, seconds, self._unaligned_from_s)
