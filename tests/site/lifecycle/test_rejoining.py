"""Three sites' real links and life cycles in one process, of which some end with no goodbye."""

import contextlib
from functools import partial
from pathlib import Path

import pytest

from dyadlink.config import agreed_settings, parse_session
from dyadlink.notices import Code
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from dyadlink.signals import ENVELOPE, SessionMarker, Signal
from dyadlink.site.lifecycle.manual_start import ManualStart
from dyadlink.site.lifecycle.peer_alarms import PeerAlarms
from dyadlink.site.lifecycle.rejoin import SnapshotKeeper
from dyadlink.site.lifecycle.start_stop import SessionLifecycle
from dyadlink.streaming.link import Link, LinkCallbacks
from dyadlink.streaming.messages import Control, Hello
from rig import groups
from rig.notices import select
from rig.site_context import site_context
from rig.waiting import wait_for

PEOPLE = {"a": "p1", "b": "p2", "c": "p3"}
PARTICIPANTS = "[participants]\n" + "".join(
    f'{name} = {{ site = "{site}" }}\n' for site, name in PEOPLE.items()
)
# All share this computer's clock, so the first run of a is given another, which its second lacks.
AHEAD_S = 777.0


class Site(contextlib.ExitStack):
    def __init__(self, lab, session, name, duration_s=None, ahead_s=None):
        super().__init__()
        context = site_context(session, name, duration_s=duration_s)
        self.clock = context.clock
        self.notices = context.notices
        if ahead_s:
            self.clock.set_reference_offset(ahead_s)
        self.got = []
        self.had_time = []
        self.for_the_engine = []
        self._n_passed = 0
        instance_id = context.instance_id
        callbacks = LinkCallbacks(self._add, lambda _: None, lambda *_: None)
        link = Link(session, name, lab.keys[name], instance_id, self.clock, callbacks, self.notices)
        self.link = link
        signals = [(Signal("spoken", PEOPLE[name]), ENVELOPE)]
        link.introduce(Hello(instance_id, agreed_settings(session), signals, True, None))
        self._lifecycle = SessionLifecycle(context, link, ManualStart(context, link, False), {})
        self._alarms = PeerAlarms(context, link)
        self._make_snapshots = partial(SnapshotKeeper, session, name, link)
        self._snapshots = None
        self.enter_context(link)
        self.enter_context(Worker("loop", self._step, self.notices, 0.02))

    def _add(self, item):
        self.got.append(item)
        self.had_time.append(self.clock.ready)

    def publish(self, item):
        self._add(item)
        self.link.broadcast(item)

    def _step(self):
        if self._snapshots is None and (start := self._lifecycle.try_to_start(now(), True)):
            self._alarms.begin(start)
            self._snapshots = self._make_snapshots(start.snapshot)
        self._alarms.step(now())
        if self._snapshots:
            markers = [item for item in self.got if isinstance(item, SessionMarker)]
            controls = list({item for item in self.got if isinstance(item, Control)})
            self.for_the_engine += self._snapshots.update(markers[self._n_passed :], controls)
            self._n_passed = len(markers)

    def joined(self):
        wait_for(lambda: self.link.snapshot, lambda: f"the start: {self.notices.active()}")
        return self


def test_any_site_rejoins_while_another_is_away_and_is_told_what_it_missed(lab):
    path = groups.session(lab, dict.fromkeys(PEOPLE, ""), "ab", PARTICIPANTS)
    session = parse_session(path.read_text(), Path("session.toml"))
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            return stack.enter_context(Site(lab, session, *arguments))

        a, b, c = [s.joined() for s in (start("a", 900, AHEAD_S), start("b"), start("c"))]
        span = a.clock.span
        mute = Control(span.start_s, "mute", "p2", value=1.0)
        before, during = (
            SessionMarker(span.start_s + n, f"block {n}", "b", "test") for n in (1, 2)
        )
        b.publish(mute)
        b.publish(before)
        wait_for(lambda: before in a.got and before in c.got, "the marker")
        a.close()
        c.close()
        b.publish(during)

        for name, away in ("ac", "ca"):
            with start(name) as again:
                again.joined()
                assert again.link.state.start == b.link.state.start
                assert again.clock.span.stop_s == b.clock.span.stop_s == span.start_s + 900
                assert again.clock.to_session(now()) - now() == pytest.approx(AHEAD_S, abs=0.005)
                # A site's sound begins with its time, so a mute must be there first.
                assert (again.got[0], again.had_time[0]) == (mute, False)
                wait_for(lambda again=again: during in again.got, "what waited for it")
                b.publish(last := SessionMarker(span.start_s + 3, f"hello {name}", "b", "test"))
                wait_for(lambda again=again, last=last: last in again.for_the_engine, "a new one")
                assert again.for_the_engine[:2] == [before, during]
                assert again.for_the_engine.count(during) == again.got.count(during) == 1
                assert list(again.link.peers[away].layout) == [Signal("spoken", PEOPLE[away])]
                assert select(again.notices.active(), Code.LINK_DOWN, subject=away)
                assert b.clock.to_session(now()) - now() == pytest.approx(AHEAD_S, abs=0.005)
