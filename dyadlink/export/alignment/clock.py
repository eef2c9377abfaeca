"""A run's clock in session time, fitted to all its probes at once."""

import datetime

import numpy as np

from dyadlink.export.dataset.dataset import SessionUtc
from dyadlink.recording.clock_streams import UTC, probes_stream
from dyadlink.recording.events import TimeSetAnew, TimeTakenBack
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import Floats
from dyadlink.sync.peer.offline import fit_peer_clock
from dyadlink.sync.utc.estimate import best_utc

# A played source's stamps say to within this where it began.
PLAYED_STAMP_S = 0.0002


class RunClock:
    """`unsynchronised_s` are the ranges of session time in which nothing checked it."""

    def __init__(self, recording: SiteRecording) -> None:
        self.recording = recording
        reference = recording.session.reference
        self._is_reference = recording.site == reference
        self.taken_back = next((event for _, event in recording.events(TimeTakenBack)), None)
        probes = recording.find("ClockProbes", probes_stream(reference).name)
        self._set_s = [local_s for local_s, _ in recording.events(TimeSetAnew)]
        self._track = (
            fit_peer_clock(recording.samples(probes).data, self._set_s) if probes else None
        )
        span_s = (recording.started.joined_s, recording.stop_s)
        self.unsynchronised_s: list[tuple[float, float]] = []
        if self._track:
            local_s = np.interp(span_s, *self._track.knots[::-1])
            spans_s = self.to_session(np.array(self._track.unsynchronised_in(*local_s)))
            self.unsynchronised_s = [(since_s, until_s) for since_s, until_s in spans_s.tolist()]
        elif not self._is_reference:
            self.unsynchronised_s = [span_s]

    def to_session(self, local_s: Floats) -> Floats:
        if self._track:
            return local_s + self._track.offset_at(local_s)
        return self.recording.to_session(local_s)

    def utc(self) -> SessionUtc | None:
        """The session's start by this site's NTP servers, if it has any."""
        number = self.recording.find(UTC.type, UTC.name)
        if not number or not self.recording.count(number) or self.bound_s is None:
            return None
        start_s = self.recording.started.start_s
        local_s = float(self.recording.to_local(np.array([start_s]))[0])
        bound_s = self.bound_s
        bound_s += self.taken_back.bound_s if self.taken_back else 0.0
        if self._track:
            local_s = float(np.interp(start_s, *self._track.knots[::-1]))
            bound_s = float(self._track.bound_at(local_s))
        readings = self.recording.samples(number)
        offsets_s, bounds_s, _, _, servers = readings.data
        best = best_utc(local_s, readings.times_s, offsets_s, bounds_s, servers)
        return _utc(best.unix_s, f"NTP at {self.recording.site}", best.bound_s + bound_s)

    @property
    def bound_s(self) -> float | None:
        """The worst of the run."""
        if self._track:
            return float(np.max(self._track.bound_at(self._every_second())))
        return 0.0 if self._is_reference else None

    def slips_s(self) -> list[float]:
        """What session time gained each time that the first site took it back, by this clock."""
        track = self._track
        return [track.step_at(at_s) for at_s in self._set_s] if track else []

    def played_from_s(self, first_stamp_s: float, origin_s: float, sfreq: float) -> float:
        """The exact time of the first sample of a file or simulation, which keeps session time."""
        stamped = (self.recording.to_session(np.array([first_stamp_s]))[0] - origin_s) * sfreq
        due = max(0, np.ceil((self.recording.started.joined_s - origin_s) * sfreq - 0.01))
        is_as_due = abs(stamped - due) < PLAYED_STAMP_S * sfreq
        return float(origin_s + (due if is_as_due else round(stamped)) / sfreq)

    def report(self) -> dict[str, object]:
        start_s = self.recording.started.start_s
        local_s = self._every_second()
        changes_s = self.to_session(local_s) - self.recording.to_session(local_s)
        method = "probes in hindsight" if self._track else "live estimate"
        if self._is_reference:
            method = "session clock, taken back" if self.taken_back else "session clock"
        return {
            "method": method,
            "bound_s": self.bound_s,
            "drift_ppm": self._track.drift_ppm if self._track else None,
            "largest_change_from_live_s": float(abs(changes_s).max()),
            "unsynchronised_s": [[s - start_s for s in span] for span in self.unsynchronised_s],
        }

    def _every_second(self) -> Floats:
        joined_s = self.recording.started.joined_s
        stop_s = self.recording.stop_s
        return self.recording.to_local(np.append(np.arange(joined_s, stop_s, 1.0), stop_s))


def start_in_utc(clocks: list[RunClock]) -> SessionUtc:
    """From the site whose NTP server is surest, or else from the first site's wall clock."""
    if measured := [utc for clock in clocks if (utc := clock.utc())]:
        return min(measured, key=lambda utc: utc.bound_s or 0)
    started = clocks[0].recording.started
    return _utc(started.unix_time_s, f"wall clock at {started.site}", None)


def _utc(unix_s: float, source: str, bound_s: float | None) -> SessionUtc:
    return SessionUtc(datetime.datetime.fromtimestamp(unix_s, datetime.UTC), source, bound_s)
