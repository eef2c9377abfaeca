"""Fits a site's clock to session time offline, from all the probes of one run."""

import datetime

import numpy as np

from dyadlink.export.dataset.dataset import SessionUtc
from dyadlink.export.dataset.timeline import ROUNDING_SAMPLES
from dyadlink.recording.clock_streams import UTC, probes_stream
from dyadlink.recording.events import TimeSetAnew, TimeTakenBack
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import Floats
from dyadlink.sync.peer.offline import SmoothedOffset, fit_peer_clock
from dyadlink.sync.utc.estimate import best_utc

# The stored timestamps of a played file or simulation show to within this where it began.
PLAYED_TOLERANCE_S = 0.0002


class RunClock:
    """Converts the local times of one recording to session time.

    It uses the offline fit to the run's clock probes. With too few probes it falls back on the
    stored live offsets, and those are exact at the first site, whose clock is session time.

    `unsynchronised_s` are the ranges of session time in which no probe checked the clock.
    `taken_back` is set if this is a run of the first site that recovered session time from another.
    """

    def __init__(self, recording: SiteRecording) -> None:
        self.recording = recording
        self._is_reference = recording.site == recording.session.reference
        self.taken_back = next((event for _, event in recording.events(TimeTakenBack)), None)
        # The local times at which the first site came back with another clock.
        self._restarts_s = [local_s for local_s, _ in recording.events(TimeSetAnew)]
        self._fit = self._fit_probes()
        self.unsynchronised_s = self._find_unsynchronised_s()

    def to_session(self, local_s: Floats) -> Floats:
        if self._fit:
            return local_s + self._fit.offset_at(local_s)
        return self.recording.to_session(local_s)

    @property
    def bound_s(self) -> float | None:
        """The largest error bound of the run; None if it is not known."""
        if self._fit:
            return float(np.max(self._fit.bound_at(self._every_second())))
        return 0.0 if self._is_reference else None

    def utc(self) -> SessionUtc | None:
        """The session's start by this site's NTP servers, if it has any."""
        number = self.recording.find(UTC.type, UTC.name)
        if not number or not self.recording.count(number) or self.bound_s is None:
            return None

        start_s = self.recording.started.start_s
        if self._fit:
            local_s = float(_to_local(self._fit, np.array([start_s]))[0])
            clock_bound_s = float(self._fit.bound_at(local_s))
        else:
            local_s = float(self.recording.to_local(np.array([start_s]))[0])
            clock_bound_s = self.taken_back.bound_s if self.taken_back else 0.0

        readings = self.recording.samples(number)
        offsets_s, bounds_s, _, _, servers = readings.data
        best = best_utc(local_s, readings.times_s, offsets_s, bounds_s, servers)
        return _utc(best.unix_s, f"NTP at {self.recording.site}", best.bound_s + clock_bound_s)

    def slips_s(self) -> list[float]:
        """By how much session time stepped at each restart of the first site, by this clock."""
        if not self._fit:
            return []
        return [self._fit.step_at(local_s) for local_s in self._restarts_s]

    def played_from_s(self, first_timestamp_s: float, origin_s: float, sfreq: float) -> float:
        """The exact session time of the first recorded sample of a file or a simulation.

        Such a source plays its sample n at `origin_s + n / sfreq`. The first one recorded is
        normally the first that was due after the site joined. Its stored timestamp, which went
        through the live clock estimate, decides only if it contradicts that.
        """
        stored_s = self.recording.to_session(np.array([first_timestamp_s]))[0]
        by_timestamp = (stored_s - origin_s) * sfreq
        at_joining = (self.recording.started.joined_s - origin_s) * sfreq
        first_due = max(0, np.ceil(at_joining - ROUNDING_SAMPLES))
        agree = abs(by_timestamp - first_due) < PLAYED_TOLERANCE_S * sfreq
        sample = first_due if agree else round(by_timestamp)
        return float(origin_s + sample / sfreq)

    def report(self) -> dict[str, object]:
        """The entry `clock` of a run in export.json."""
        start_s = self.recording.started.start_s
        local_s = self._every_second()
        changes_s = self.to_session(local_s) - self.recording.to_session(local_s)
        if self._is_reference:
            method = "session clock, taken back" if self.taken_back else "session clock"
        else:
            method = "probes in hindsight" if self._fit else "live estimate"
        return {
            "method": method,
            "bound_s": self.bound_s,
            "drift_ppm": self._fit.drift_ppm if self._fit else None,
            "largest_change_from_live_s": float(abs(changes_s).max()),
            "unsynchronised_s": [
                [since_s - start_s, until_s - start_s] for since_s, until_s in self.unsynchronised_s
            ],
        }

    def _fit_probes(self) -> SmoothedOffset | None:
        stream = probes_stream(self.recording.session.reference)
        number = self.recording.find(stream.type, stream.name)
        if not number:
            return None
        return fit_peer_clock(self.recording.samples(number).data, self._restarts_s)

    def _find_unsynchronised_s(self) -> list[tuple[float, float]]:
        run_s = (self.recording.started.joined_s, self.recording.stop_s)
        if not self._fit:
            return [] if self._is_reference else [run_s]
        joined_local_s, stop_local_s = _to_local(self._fit, np.array(run_s))
        local_spans_s = np.array(self._fit.unsynchronised_in(joined_local_s, stop_local_s))
        spans_s = self.to_session(local_spans_s).tolist()
        return [(since_s, until_s) for since_s, until_s in spans_s]

    def _every_second(self) -> Floats:
        """Local times, one for each second of the run and one at its end."""
        joined_s = self.recording.started.joined_s
        stop_s = self.recording.stop_s
        return self.recording.to_local(np.append(np.arange(joined_s, stop_s, 1.0), stop_s))


def start_in_utc(clocks: list[RunClock]) -> SessionUtc:
    """The session's start by NTP with the smallest error bound, or else by the first wall clock."""
    if by_ntp := [utc for clock in clocks if (utc := clock.utc())]:
        return min(by_ntp, key=lambda utc: utc.bound_s or 0)
    started = clocks[0].recording.started
    return _utc(started.unix_time_s, f"wall clock at {started.site}", None)


def _to_local(fit: SmoothedOffset, session_s: Floats) -> Floats:
    knots_local_s, knots_session_s = fit.knots
    local_s: Floats = np.interp(session_s, knots_session_s, knots_local_s)
    return local_s


def _utc(unix_s: float, source: str, bound_s: float | None) -> SessionUtc:
    return SessionUtc(datetime.datetime.fromtimestamp(unix_s, datetime.UTC), source, bound_s)
