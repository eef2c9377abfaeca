"""Session time at this site: the first site's clock, followed without steps."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.peer.clock import SUDDEN, TOLERANCE, ClockEstimate

Times = TypeVar("Times", float, Floats)

# Corrections are spread out, at no more than NTP's own limit, so that time never runs backwards.
MAX_SLEW = 500e-6
MIN_SLEW_S = 1.0
# A clock that is further off than this was suspended or restarted. Easing that in would take over
# an hour and bend the whole recording, so session time keeps its course and the bound says so.
MAX_CORRECTION_S = 2.0
# Samples are converted up to a minute late, and must then meet the steering of their own time.
REMEMBERED = 256


@dataclass(frozen=True)
class ClockCorrection:
    """Session time less local time: a line, plus a correction that is eased in."""

    since_s: float = 0.0
    offset_s: float = 0.0
    drift: float = 0.0
    correction_s: float = 0.0

    def offset_at(self, local_s: Times) -> Times:
        elapsed = local_s - self.since_s
        share = elapsed / max(MIN_SLEW_S, abs(self.correction_s) / MAX_SLEW)
        # The audio callback asks for single times, and NumPy is slow on those.
        share = min(1.0, max(0.0, share)) if isinstance(share, float) else np.clip(share, 0, 1)
        offset_s: Times = self.offset_s + self.drift * elapsed + self.correction_s * share
        return offset_s


@dataclass(frozen=True)
class RunInterval:
    """This site's part of the session, in session time. It can have joined after the start."""

    start_s: float
    joined_s: float
    stop_s: float


class SessionClock:
    """Converts between local and session time. One thread steers it; any may read it."""

    def __init__(self, is_reference: bool) -> None:
        self.correction = ClockCorrection() if is_reference else None
        self.span: RunInterval | None = None
        self._earlier: tuple[ClockCorrection, ...] = ()  # the latest first
        # The last estimate and its time. The reference has none, and no error.
        self._followed: tuple[ClockEstimate, float] | None = None

    @property
    def ready(self) -> bool:
        return self.correction is not None

    def set_reference_offset(self, offset_s: float) -> None:
        """At the first site, before it starts. The offset is 0 unless its computer was rebooted."""
        self.correction = ClockCorrection(offset_s=offset_s)

    def track(self, estimate: ClockEstimate, now_s: float) -> None:
        offset_s = estimate.offset_s
        if self.span and self.correction:  # before the start, a better estimate is simply taken
            offset_s = self.correction.offset_at(now_s)
            self._earlier = (self.correction, *self._earlier[:REMEMBERED])
        drift = estimate.drift_ppm / 1e6
        correction_s = estimate.offset_s - offset_s
        if abs(correction_s) > MAX_CORRECTION_S:
            correction_s = 0.0
        self.correction = ClockCorrection(now_s, offset_s, drift, correction_s)
        self._followed = estimate, now_s

    def lag_at(self, local_s: float) -> float:
        """How far session time here is behind the best estimate of it, at about this moment."""
        followed = self._followed
        steering = self.correction
        if followed is None or steering is None:
            return 0.0
        estimate, since_s = followed
        best_s = estimate.offset_s + estimate.drift_ppm / 1e6 * (local_s - since_s)
        return best_s - steering.offset_at(local_s)

    def bound_at(self, local_s: float) -> float | None:
        """The most that session time here can be from the first site's, at about this moment."""
        if self._followed is None:
            return 0.0 if self.ready else None
        estimate, since_s = self._followed
        widened_s = (TOLERANCE + SUDDEN) * abs(local_s - since_s)
        return estimate.bound_s + widened_s + abs(self.lag_at(local_s))

    def age_at(self, local_s: float) -> float | None:
        """The time since the last probe that session time rests on."""
        if self._followed is None:
            return 0.0 if self.ready else None
        estimate, since_s = self._followed
        return max(0.0, estimate.age_s + local_s - since_s)

    def to_session(self, local_s: Times) -> Times:
        return local_s + self._offset_at(local_s)

    def to_local(self, session_s: Times) -> Times:
        assert self.correction is not None
        guess_s = session_s - self._offset_at(session_s - self.correction.offset_s)
        return session_s - self._offset_at(guess_s)

    def period(self, local_period_s: float) -> float:
        """A short stretch of local time, in session time."""
        assert self.correction is not None
        return local_period_s * (1 + self.correction.drift)

    def _offset_at(self, local_s: Times) -> Times:
        steering = self.correction
        assert steering is not None
        offset_s = steering.offset_at(local_s)
        if isinstance(local_s, float) and local_s >= steering.since_s:
            return offset_s
        for earlier in self._earlier:
            is_before = np.less(local_s, steering.since_s)
            if not is_before.any():
                break
            then_s = earlier.offset_at(local_s)
            offset_s = (
                then_s if isinstance(then_s, float) else np.where(is_before, then_s, offset_s)
            )
            steering = earlier
        return offset_s
