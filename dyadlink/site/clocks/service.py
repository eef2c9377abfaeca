"""Records this site's clock measurements, ties them to UTC, and says how far to trust them."""

import math
import time
from contextlib import ExitStack

import numpy as np
from msgspec.structs import replace

from dyadlink.notices import Code
from dyadlink.recording.clock_streams import BOUND
from dyadlink.recording.events import TimeSetAnew, TimeTakenBack
from dyadlink.runtime.threads import drain
from dyadlink.signals import Block
from dyadlink.site.clocks.alerts import NOTABLE_LAG_S, ClockAlerts
from dyadlink.site.clocks.ntp import SiteUtc
from dyadlink.site.service import Periodic, Service, SiteContext
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import SiteHealth

CHECK_EVERY_S = 0.2
BOUND_EVERY_S = 1.0
# Well above the wall clock's tick, and any time for which a thread is held up between two reads.
WALL_STEP_S = 0.5


class SiteClocks(Service):
    """Checks the session clock five times a second, in the main thread.

    It only observes: the link's thread probes the peers and corrects the clock.
    """

    def __init__(self, context: SiteContext, link: Link) -> None:
        session = context.session
        site = context.site
        self._now = context.now
        self._recorder = context.recorder
        self._clock = context.clock
        self._notices = context.notices
        self._link = link
        self._checks = Periodic(CHECK_EVERY_S)
        self._reference = session.reference
        sites = list(session.sites)
        # Of two sites, the later in the file compares them, so a disagreement is reported once.
        self._earlier_sites = sites[: sites.index(site)]
        self._utc = SiteUtc(session.sites[site].ntp, context.recorder, context.notices)
        self._alerts = ClockAlerts(context.recorder, context.clock, context.notices)
        # Unix time less local time: by the wall clock at present, and as `unix_s` uses it.
        self._wall_offset_s = time.time() - self._now()
        self._unix_offset_s = self._wall_offset_s
        self._bound_recorded_s = -math.inf
        self._has_recorded_recovery = False
        self._worst_bound_s = 0.0
        self._worst_age_s = 0.0
        self._ntp_ahead_s: dict[str, float] = {}

    def open(self, stack: ExitStack) -> None:
        stack.enter_context(self._utc)

    def unix_s(self, local_s: float) -> float:
        """Converts local time to Unix time, by NTP or else the wall clock. Any thread may call it.

        The offset is fixed at the session's start, so the result never steps after that.
        """
        return local_s + self._unix_offset_s

    def step(self, now_s: float) -> None:
        if self._checks.is_due(now_s):
            self.check(now_s)

    def check(self, now_s: float) -> None:
        """Raises or clears the alarms about the clocks, and records the error bound."""
        self._check_wall_clock()
        reference = self._link.peers.get(self._reference)  # None at the reference site itself
        if reference:
            self._alerts.check_reference(reference, now_s)
        ours = self.fill_in(SiteHealth(), now_s)
        self._compare_with_ntp(ours, now_s)
        if self._clock.span is None:
            utc = self._utc.at(now_s)
            self._unix_offset_s = utc.unix_s - now_s if utc else self._wall_offset_s
        elif reference:
            self._record_bound(ours.clock_bound_s or 0.0, ours.clock_age_s or 0.0, now_s)
            for set_s in drain(self._link.time_source.set_at_s):
                self._recorder.add_event(TimeSetAnew(), set_s)
        elif not self._has_recorded_recovery:
            self._record_any_recovery(now_s)

    def fill_in(self, health: SiteHealth, now_s: float) -> SiteHealth:
        """Returns a copy of `health` with the fields about the clocks set."""
        clock = self._clock
        utc = self._utc.at(now_s) if clock.ready else None
        return replace(
            health,
            clock_bound_s=clock.bound_at(now_s),
            clock_age_s=clock.age_at(now_s),
            utc_offset_s=utc.unix_s - clock.to_session(now_s) if utc else None,
            utc_bound_s=utc.bound_s if utc else None,
        )

    def unsynchronised(self) -> list[tuple[float, float]]:
        """Returns the latest spans in which the clock went unchecked, in session time."""
        return self._alerts.spans

    def summary(self) -> dict[str, object]:
        """Returns the clocks' part of `health` in `summary.json`. Times count from the start."""
        span = self._clock.span
        assert span is not None

        def since_start_s(time_s: float) -> float:
            return min(max(time_s, span.joined_s), span.stop_s) - span.start_s

        return {
            "worst_clock_bound_s": self._worst_bound_s,
            "worst_clock_age_s": self._worst_age_s,
            "unsynchronised": [
                [since_start_s(start_s), since_start_s(stop_s)]
                for start_s, stop_s in self._alerts.spans
            ],
            "ahead_by_ntp_s": self._ntp_ahead_s,
        }

    def _compare_with_ntp(self, ours: SiteHealth, now_s: float) -> None:
        if abs(self._clock.lag_at(now_s)) >= NOTABLE_LAG_S:  # that has an alarm of its own
            return
        for name in self._earlier_sites:
            peer = self._link.peers[name]
            if peer.state and peer.is_up(now_s):
                ahead_s = self._alerts.compare_with_ntp(name, ours, peer.state.health)
                if ahead_s is not None:
                    self._ntp_ahead_s[name] = ahead_s

    def _record_bound(self, bound_s: float, age_s: float, now_s: float) -> None:
        self._worst_bound_s = max(self._worst_bound_s, bound_s)
        self._worst_age_s = max(self._worst_age_s, age_s)
        if now_s - self._bound_recorded_s >= BOUND_EVERY_S:
            self._bound_recorded_s = now_s
            self._recorder.add_samples(
                BOUND, Block(np.array([[bound_s], [age_s]]), np.array([now_s]))
            )

    def _record_any_recovery(self, now_s: float) -> None:
        """A reference site whose computer was restarted gets session time back from a peer."""
        recovered_from = self._link.time_source.recovered_from
        if not recovered_from:
            return
        self._has_recorded_recovery = True
        site, bound_s = recovered_from
        offset_s = self._clock.to_session(now_s) - now_s
        self._recorder.add_event(TimeTakenBack(site, offset_s, bound_s))
        self._notices.info(
            Code.CLOCK_RECOVERED,
            "This computer's clock is not the one that the session began on, as after a restart. "
            f"Session time was recovered from {site}, to within {bound_s * 1000:,.2f} ms.",
            subject=site,
        )

    def _check_wall_clock(self) -> None:
        before_s = self._now()
        wall_s = time.time()
        after_s = self._now()
        if after_s - before_s >= WALL_STEP_S / 10:  # the thread was held up between the reads
            return
        step_s = wall_s - before_s - self._wall_offset_s
        self._wall_offset_s += step_s
        if abs(step_s) > WALL_STEP_S:
            self._notices.info(
                Code.TIME_OF_DAY_STEPPED,
                f"This computer's time of day has stepped by {step_s:+,.1f} s. Session time "
                "does not depend on it.",
            )
