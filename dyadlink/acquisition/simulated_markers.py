"""Markers that tell the simulation's truth: whose turn begins, and when coupling switches."""

from dyadlink.config import Session
from dyadlink.hardware.simulators.dyad import simulate
from dyadlink.signals import SessionMarker
from dyadlink.sync.session_clock import RunInterval


class SimulatedMarkers:
    def __init__(self, session: Session, site: str, span: RunInterval) -> None:
        self._site = site
        self._start_s = span.start_s
        self._dyad = simulate(session)
        self._done_s = span.joined_s - span.start_s
        audio = session.sites[site].audio
        speakers = session.microphones(site) if audio and audio.simulated else {}
        self._speakers = {
            n: name for n, name in enumerate(session.participants) if name in speakers
        }
        simulating = [
            name
            for name, settings in session.sites.items()
            if any(amplifier.driver == "simulated" for amplifier in settings.amplifiers.values())
        ]
        tells_coupling = simulating[:1] == [site] and session.simulation.coupling_band
        self._period_s = session.simulation.coupling_period_s if tells_coupling else None

    def until(self, now_s: float) -> list[SessionMarker]:
        since_s = self._done_s
        until_s = max(self._done_s, now_s - self._start_s)
        self._done_s = until_s
        events = [
            (turn.start_s, f"{self._speakers[turn.person]} takes the turn")
            for turn in (self._dyad.turns(since_s, until_s) if self._speakers else [])
            if turn.person in self._speakers
        ]
        if period_s := self._period_s:
            switches = range(int(since_s // period_s) + 1, int(until_s // period_s) + 1)
            events += [(n * period_s, f"coupling {'on' if n % 2 else 'off'}") for n in switches]
        return [
            SessionMarker(self._start_s + at_s, text, self._site, "simulation")
            for at_s, text in sorted(events)
        ]
