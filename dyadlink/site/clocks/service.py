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
    """Checks the session clock five times a second, in the main thread. The link steers it."""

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
        # Of two sites, the later in the file compares them, so a disagreement is told once.
        self._earlier = sites[: sites.index(site)]
        self._utc = SiteUtc(session.sites[site].ntp, context.recorder, context.notices)
        self._watch = ClockAlerts(context.recorder, context.clock, context.notices)
        self._unix_offset_s = self._wall_offset_s = time.time() - self._now()
        self._noted_s = -math.inf
        self._taken_back: TimeTakenBack | None = None
        self._worst_bound_s = 0.0
        self._worst_age_s = 0.0
        self._ntp_ahead_s: dict[str, float] = {}

    def open(self, stack: ExitStack) -> None:
        stack.enter_context(self._utc)

    def unix_s(self, local_s: float) -> float:
        """By NTP or else the wall clock, as they stood at the start. It never steps after that."""
        return local_s + self._unix_offset_s

    def step(self, now_s: float) -> None:
        if self._checks.is_due(now_s):
            self.check(now_s)

    def check(self, now_s: float) -> None:
        """Raises or clears the alarms about the clocks, and records the error bound."""
        self._watch_wall_clock()
        if reference := self._link.peers.get(self._reference):
            self._watch.watch_reference(reference, now_s)
        ours = self.fill_in(SiteHealth(), now_s)
        for peer in (self._link.peers[name] for name in self._earlier):
            if peer.state and peer.is_up(now_s) and abs(self._clock.lag_at(now_s)) < NOTABLE_LAG_S:
                ahead_s = self._watch.compare_with_ntp(peer.name, ours, peer.state.health)
                self._ntp_ahead_s |= {} if ahead_s is None else {peer.name: ahead_s}
        if self._clock.span is None:
            utc = self._utc.at(now_s)
            self._unix_offset_s = utc.unix_s - now_s if utc else self._wall_offset_s
        elif reference:
            self._note_bound(ours.clock_bound_s or 0.0, ours.clock_age_s or 0.0, now_s)
            for set_s in drain(self._link.time_source.set_at_s):
                self._recorder.add_event(TimeSetAnew(), set_s)
        elif not self._taken_back and (taken := self._link.time_source.recovered_from):
            self._note_taking_back(*taken, now_s)

    def fill_in(self, health: SiteHealth, now_s: float) -> SiteHealth:
        clock = self._clock
        utc = self._utc.at(now_s) if clock.ready else None
        return replace(
            health,
            clock_bound_s=clock.bound_at(now_s),
            clock_age_s=clock.age_at(now_s),
            utc_offset_s=utc.unix_s - clock.to_session(now_s) if utc else None,
            utc_bound_s=utc.bound_s if utc else None,
        )

    def summary(self) -> dict[str, object]:
        """For the `health` of `summary.json`. Times count from the session's start."""
        span = self._clock.span
        assert span is not None
        return {
            "worst_clock_bound_s": self._worst_bound_s,
            "worst_clock_age_s": self._worst_age_s,
            "unsynchronised": [
                [min(max(time_s, span.joined_s), span.stop_s) - span.start_s for time_s in pair]
                for pair in self._watch.spans
            ],
            "ahead_by_ntp_s": self._ntp_ahead_s,
        }

    def _note_bound(self, bound_s: float, age_s: float, now_s: float) -> None:
        self._worst_bound_s = max(self._worst_bound_s, bound_s)
        self._worst_age_s = max(self._worst_age_s, age_s)
        if now_s - self._noted_s >= BOUND_EVERY_S:
            self._noted_s = now_s
            self._recorder.add_samples(
                BOUND, Block(np.array([[bound_s], [age_s]]), np.array([now_s]))
            )

    def _note_taking_back(self, site: str, bound_s: float, now_s: float) -> None:
        self._taken_back = TimeTakenBack(site, self._clock.to_session(now_s) - now_s, bound_s)
        self._recorder.add_event(self._taken_back)
        self._notices.info(
            Code.CLOCK_RECOVERED,
            "This computer's clock is not the one that the session began on, as after a restart. "
            f"Session time was taken back from {site}, to within {bound_s * 1000:,.2f} ms.",
            subject=site,
        )

    def _watch_wall_clock(self) -> None:
        before_s = self._now()
        wall_s = time.time()
        after_s = self._now()
        if after_s - before_s < WALL_STEP_S / 10:
            step_s = wall_s - before_s - self._wall_offset_s
            self._wall_offset_s += step_s
            if abs(step_s) > WALL_STEP_S:
                self._notices.info(
                    Code.TIME_OF_DAY_STEPPED,
                    f"This computer's time of day has stepped by {step_s:+,.1f} s. Session time "
                    "does not depend on it.",
                )
