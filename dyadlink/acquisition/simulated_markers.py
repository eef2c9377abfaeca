"""Markers with the simulation's ground truth: whose turn begins, and when coupling switches."""

from dyadlink.config import Session
from dyadlink.hardware.simulators.dyad import simulate
from dyadlink.signals import SessionMarker
from dyadlink.sync.session_clock import RunInterval


class SimulatedMarkers:
    """One site's share of those markers, so that the session has each of them once.

    A site marks the turns of its own simulated speakers. The first site with a simulated amplifier
    marks the coupling.
    """

    def __init__(self, session: Session, site: str, span: RunInterval) -> None:
        self._site = site
        self._start_s = span.start_s
        self._dyad = simulate(session)
        self._done_s = span.joined_s - span.start_s  # since the start
        audio = session.sites[site].audio
        speakers = session.microphones(site) if audio and audio.simulated else {}
        # Names by their number in the simulation.
        self._speakers = {
            number: name for number, name in enumerate(session.participants) if name in speakers
        }
        marks_coupling = (
            site == _first_simulating_site(session) and session.simulation.coupling_band
        )
        self._coupling_period_s = session.simulation.coupling_period_s if marks_coupling else None

    def until(self, now_s: float) -> list[SessionMarker]:
        """Returns the markers from the last call up to this session time, in order."""
        since_s = self._done_s
        until_s = max(self._done_s, now_s - self._start_s)
        self._done_s = until_s
        events = self._turns(since_s, until_s) + self._switches(since_s, until_s)
        return [
            SessionMarker(self._start_s + at_s, text, self._site, "simulation")
            for at_s, text in sorted(events)
        ]

    def _turns(self, since_s: float, until_s: float) -> list[tuple[float, str]]:
        if not self._speakers:
            return []
        return [
            (turn.start_s, f"{self._speakers[turn.person]} takes the turn")
            for turn in self._dyad.turns(since_s, until_s)
            if turn.person in self._speakers
        ]

    def _switches(self, since_s: float, until_s: float) -> list[tuple[float, str]]:
        period_s = self._coupling_period_s
        if not period_s:
            return []
        numbers = range(int(since_s // period_s) + 1, int(until_s // period_s) + 1)
        return [(n * period_s, "coupling on" if n % 2 else "coupling off") for n in numbers]


def _first_simulating_site(session: Session) -> str | None:
    for name, settings in session.sites.items():
        if any(amplifier.driver == "simulated" for amplifier in settings.amplifiers.values()):
            return name
    return None
