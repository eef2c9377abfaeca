"""Session time at this site: the first site's clock, tracked without steps."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dyadlink.signals import Floats
from dyadlink.sync.peer.clock import RATE_TOLERANCE, SUDDEN_RATE_CHANGE, ClockEstimate

Times = TypeVar("Times", float, Floats)

# Corrections are slewed, at no more than NTP's own limit, so that time never runs backwards.
MAX_SLEW = 500e-6
MIN_SLEW_S = 1.0
# A clock that is further off than this was suspended or restarted. Slewing that would take over an
# hour and distort the whole recording, so it is not corrected, and the error bound includes it.
MAX_CORRECTION_S = 2.0
# Samples are converted up to a minute late, and then need the correction of their own time.
MAX_EARLIER_CORRECTIONS = 256


@dataclass(frozen=True)
class ClockCorrection:
    """Session time less local time, from the local time `since_s` on.

    It begins at `offset_s`, changes at the rate `drift`, and slews in `correction_s` on top.
    """

    since_s: float = 0.0
    offset_s: float = 0.0
    drift: float = 0.0
    correction_s: float = 0.0

    def offset_at(self, local_s: Times) -> Times:
        elapsed_s = local_s - self.since_s
        slewed = elapsed_s / max(MIN_SLEW_S, abs(self.correction_s) / MAX_SLEW)  # a fraction
        # The audio callback asks for single times, and NumPy is slow on those.
        slewed = min(1.0, max(0.0, slewed)) if isinstance(slewed, float) else np.clip(slewed, 0, 1)
        offset_s: Times = self.offset_s + self.drift * elapsed_s + self.correction_s * slewed
        return offset_s


@dataclass(frozen=True)
class RunInterval:
    """This site's part of the session, in session time. It can have joined after the start."""

    start_s: float
    joined_s: float
    stop_s: float


class SessionClock:
    """Converts between local time and session time, for single times or arrays of them.

    The link's thread calls `track` and `set_reference_offset`. Any thread may convert, without a
    lock, because each attribute is immutable and is replaced whole. `span` is None until the
    session's start is known. The audio process has a copy, to which the daemon sends `correction`
    and `span`.
    """

    def __init__(self, is_reference: bool) -> None:
        self.correction = ClockCorrection() if is_reference else None
        self.span: RunInterval | None = None
        self._earlier: tuple[ClockCorrection, ...] = ()  # the latest first
        # The last estimate and its local time. The reference site has none, and no error.
        self._tracked: tuple[ClockEstimate, float] | None = None

    @property
    def ready(self) -> bool:
        """Whether session time is known, so that times can be converted."""
        return self.correction is not None

    def set_reference_offset(self, offset_s: float) -> None:
        """Fixes session time at the first site. The offset is 0 unless it was rebooted."""
        self.correction = ClockCorrection(offset_s=offset_s)

    def track(self, estimate: ClockEstimate, now_s: float) -> None:
        """Slews towards a new estimate of session time. Before the start, it steps there."""
        offset_s = estimate.offset_s
        if self.span and self.correction:
            offset_s = self.correction.offset_at(now_s)
            self._earlier = (self.correction, *self._earlier[:MAX_EARLIER_CORRECTIONS])
        drift = estimate.drift_ppm / 1e6
        correction_s = estimate.offset_s - offset_s
        if abs(correction_s) > MAX_CORRECTION_S:
            correction_s = 0.0
        self.correction = ClockCorrection(now_s, offset_s, drift, correction_s)
        self._tracked = (estimate, now_s)

    def lag_at(self, local_s: float) -> float:
        """Returns how far session time here is behind its best estimate, at a recent moment."""
        tracked = self._tracked
        correction = self.correction
        if tracked is None or correction is None:
            return 0.0
        estimate, since_s = tracked
        best_s = estimate.offset_s + estimate.drift_ppm / 1e6 * (local_s - since_s)
        return best_s - correction.offset_at(local_s)

    def bound_at(self, local_s: float) -> float | None:
        """Returns the error bound of session time here, at a recent moment, if it is known."""
        if self._tracked is None:
            return 0.0 if self.ready else None
        estimate, since_s = self._tracked
        widened_s = (RATE_TOLERANCE + SUDDEN_RATE_CHANGE) * abs(local_s - since_s)
        return estimate.bound_s + widened_s + abs(self.lag_at(local_s))

    def age_at(self, local_s: float) -> float | None:
        """Returns the time since the last probe that session time rests on, if it is known."""
        if self._tracked is None:
            return 0.0 if self.ready else None
        estimate, since_s = self._tracked
        return max(0.0, estimate.age_s + local_s - since_s)

    def to_session(self, local_s: Times) -> Times:
        return local_s + self._offset_at(local_s)

    def to_local(self, session_s: Times) -> Times:
        """Inverts `to_session` by two fixed-point iterations, since the offset changes slowly."""
        assert self.correction is not None
        guess_s = session_s - self._offset_at(session_s - self.correction.offset_s)
        return session_s - self._offset_at(guess_s)

    def period(self, local_period_s: float) -> float:
        """Converts a short duration from local time to session time."""
        assert self.correction is not None
        return local_period_s * (1 + self.correction.drift)

    def _offset_at(self, local_s: Times) -> Times:
        """Returns the offset at each time, by the correction that was in force at that time."""
        correction = self.correction
        assert correction is not None
        offset_s = correction.offset_at(local_s)
        if isinstance(local_s, float) and local_s >= correction.since_s:
            return offset_s
        for earlier in self._earlier:
            is_before = np.less(local_s, correction.since_s)
            if not is_before.any():
                break
            earlier_s = earlier.offset_at(local_s)
            if isinstance(earlier_s, float):
                offset_s = earlier_s
            else:
                offset_s = np.where(is_before, earlier_s, offset_s)
            correction = earlier
        return offset_s
