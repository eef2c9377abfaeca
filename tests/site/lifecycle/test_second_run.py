"""A site that is started again while it runs, and after it has crashed."""

import contextlib
import subprocess
import sys

import pytest

from dyadlink.config import agreed_settings, load_session
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker
from dyadlink.signals import SessionMarker
from dyadlink.site.lifecycle.manual_start import ManualStart
from dyadlink.site.lifecycle.peer_alarms import PeerAlarms
from dyadlink.site.lifecycle.single_run import only_run
from dyadlink.site.lifecycle.start_stop import SessionLifecycle
from dyadlink.site.options import prepare
from dyadlink.streaming.link import Link, LinkCallbacks
from dyadlink.streaming.messages import Hello
from dyadlink.streaming.relay import Relay
from rig.notices import codes
from rig.site_context import site_context
from rig.waiting import wait_for

PEOPLE = '[participants]\np1.site = "a"\n'
HOLD = """
import sys
from pathlib import Path
from types import SimpleNamespace as Options
from dyadlink.site.lifecycle.single_run import only_run
session = Options(session=Options(name="test"))
with only_run(Options(session=session, site="b", keys=Options(public=sys.argv[1]))):
    print(flush=True)
    sys.stdin.read()
"""


def test_on_one_computer_a_second_run_is_refused_until_the_first_is_killed(lab):
    a, b = (prepare(lab.session(rest=PEOPLE), s, lab.folder / f"{s}.key", None, None) for s in "ab")
    command = [sys.executable, "-c", HOLD, lab.keys["b"].public]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline()
        with pytest.raises(DyadlinkError, match="Site b is already running"), only_run(b):
            pass
        with only_run(a):
            first.kill()
    with only_run(b):
        pass


class Run(contextlib.ExitStack):
    def __init__(self, lab, session, name):
        super().__init__()
        self.context = context = site_context(session, name)
        self.id = context.instance_id
        self.markers = []
        callbacks = LinkCallbacks(self.markers.append, list, lambda *_: None)
        self.link = Link(
            session, name, lab.keys[name], self.id, context.clock, callbacks, context.notices
        )
        self.link.introduce(Hello(self.id, agreed_settings(session), [], True, None))
        self.enter_context(self.link)

    def knows(self, other):
        peer = self.link.peers[other.context.site]
        return peer.agrees and peer.state.instance_id == other.id and self.context.clock.ready


@pytest.mark.parametrize("is_relayed", [False, True])
def test_a_peer_refuses_a_second_run_and_admits_a_restart(lab, is_relayed):
    path = lab.session(rest=PEOPLE)
    if is_relayed:
        address = f'address = "127.0.0.1:{lab.port}"\n'
        relay = f'[relay]\n{address}public_key = "{lab.keys["relay"].public}"\n'
        path.write_text(path.read_text().replace(address, "") + relay)
    session = load_session(path)
    with contextlib.ExitStack() as stack:
        if is_relayed:
            relay = stack.enter_context(Relay(session, lab.keys["relay"], Notices()))
            stack.enter_context(Worker("relay", relay.step, Notices()))
        a, b = (stack.enter_context(Run(lab, session, name)) for name in "ab")
        wait_for(lambda: a.knows(b) and b.knows(a), "the handshake")
        alarms = PeerAlarms(a.context, a.link)

        def is_refused():
            alarms.step(now())
            assert a.knows(b)
            return second.link.refused_by

        with Run(lab, session, "b") as second:
            a.link.broadcast(SessionMarker(0.0, "for the first", "a", "test"))
            assert wait_for(is_refused, "the refusal") == "a"
            manual_start = ManualStart(second.context, second.link, False)
            lifecycle = SessionLifecycle(second.context, second.link, manual_start, {})
            with pytest.raises(DyadlinkError, match="already running and connected to a"):
                lifecycle.try_to_start(now(), True)
            assert not second.context.clock.ready  # without which it sends no audio
        assert (len(b.markers), second.markers, b.link.refused_by) == (1, [], None)
        assert codes(a.context.notices.drain()) == [Code.PEER_CONNECTED, Code.SECOND_RUN]

        b.close()  # with no word of an end, as in a crash
        with Run(lab, session, "b") as again:
            wait_for(lambda: a.knows(again) and again.knows(a), "the restart")
            assert again.link.refused_by is None
