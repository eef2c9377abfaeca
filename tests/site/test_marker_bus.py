"""A site's markers are recorded before the link sees them, and whatever becomes of the link."""

import threading

import pyxdf

from dyadlink.config import parse_session
from dyadlink.notices import Code, Notices
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.clock import now
from dyadlink.signals import SessionMarker
from dyadlink.site.markers import LslMarkerInput, MarkerBus
from dyadlink.streaming.hooks import LinkChannel
from dyadlink.streaming.link import Link, LinkCallbacks
from dyadlink.streaming.messages import Control
from dyadlink.streaming.transport.ports import ChannelSpec
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.notices import codes
from rig.site_context import MemoryOutlet, site_context
from rig.waiting import wait_for

REST = '[participants]\np1 = { site = "a" }\n[stimuli.beep]\ntone_hz = 440\n'


class Site:
    """Site a, in a session that started 10 s ago."""

    def __init__(self, lab, **options):
        path = lab.session('audio = { device = "unused" }', rest=REST)
        clock = options.setdefault("clock", SessionClock(is_reference=True))
        clock.span = RunInterval(now() - 10, now() - 10, now() + 1000)
        self.context = site_context(parse_session(path.read_text(), path), "a", **options)
        self.recorder = self.context.recorder
        self.outlet = MemoryOutlet()
        self.bus = MarkerBus(self.context, self.outlet)
        self.pulses = []
        self.controls = []
        self.sent = []
        self.bus.subscribe_to_published(self.sent.append)
        self.bus.subscribe_to_events(self.pulses.append)
        self.bus.subscribe_to_controls(self.controls.append)


def marker(text, site="a", fingerprint="", ago_s=0):
    return SessionMarker(now() - ago_s, text, site, "test", fingerprint)


def test_a_marker_is_at_the_box_on_lsl_and_in_the_recorder_when_the_link_gets_it(lab):
    site = Site(lab)
    seen = []

    def link(_):
        seen.append((len(site.pulses), len(site.outlet.texts), len(site.recorder.markers)))

    site.bus.subscribe_to_published(link)
    site.bus.publish(marker("go"))
    assert seen == [(1, 1, 1)]


def test_markers_reach_the_disk_the_box_and_lsl_while_the_links_thread_keeps_failing(lab):
    clock = SessionClock(is_reference=True)
    recorder = Recorder(lab.folder, "a", clock, Notices())
    site = Site(lab, clock=clock, recorder=recorder)
    notices = site.context.notices
    faulty = LinkChannel(ChannelSpec("faulty"), lambda *_: None, send_due=lambda *_: 1 / 0)
    callbacks = LinkCallbacks(site.bus.record, lambda _: None, lambda *_: None)
    link = Link(site.context.session, "a", lab.keys["a"], "id", clock, callbacks, notices, [faulty])
    site.bus.subscribe_to_published(link.broadcast)
    texts = [str(number) for number in range(100)]
    with recorder, link:
        wait_for(lambda: notices.failed, "the crash")
        for text in texts:
            site.bus.publish(marker(text))
        assert link.unconfirmed("b") == 100
    (stream,), _ = pyxdf.load_xdf(recorder.path, [{"name": "markers"}])
    assert [text for (text,) in stream["time_series"]] == texts
    assert site.outlet.texts == [pulse.text for pulse in site.pulses] == texts


def test_a_site_does_not_read_its_own_sessions_markers_back_in(lab):
    path = lab.session('markers = ["a markers", "b markers"]', rest=REST)
    context = site_context(parse_session(path.read_text(), path), "a")
    assert LslMarkerInput(context, MarkerBus(context, MemoryOutlet())).ready  # it awaits neither
    assert codes(context.notices.drain()) == [Code.MARKER_STREAM_IGNORED] * 2


def test_a_peers_marker_is_recorded_and_not_sent_on(lab):
    site = Site(lab)
    theirs = marker("theirs", "b")
    site.bus.record(theirs)
    assert site.pulses == site.recorder.markers == site.bus.drain_markers() == [theirs]
    assert site.sent == []


def test_a_marker_that_two_sites_read_from_lsl_counts_once(lab):
    site = Site(lab)
    site.bus.record(marker("once", "b", "f1"))
    site.bus.publish(marker("once", "a", "f1"))
    site.bus.publish(marker("twice"))
    site.bus.publish(marker("twice"))
    assert site.outlet.texts == ["once", "twice", "twice"]
    assert site.bus.n_markers == len(site.pulses) == 3


def test_markers_from_many_threads_have_one_order_everywhere(lab):
    site = Site(lab)

    def publish(name):
        for number in range(2000):
            site.bus.publish(marker(f"{name} {number}"))

    threads = [threading.Thread(target=publish, args=[name]) for name in "wxyz"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert site.bus.n_markers == 8000
    assert site.pulses == site.recorder.markers == site.sent


def test_a_cue_gets_no_second_pulse_and_one_from_before_the_join_is_only_stored(lab):
    site = Site(lab)
    site.bus.record_cue(marker("missed", ago_s=20))
    site.bus.record_cue(marker("live"))
    assert [cue.text for cue in site.recorder.markers] == ["missed", "live"]
    assert (site.outlet.texts, site.pulses, site.sent) == (["live"], [], [])


def test_only_valid_and_timely_controls_reach_the_audio(lab):
    site = Site(lab)
    mute = Control(now(), "mute", "p1", value=1)
    play = Control(now() + 100, "play", "beep")
    unknown = Control(now(), "mute", "nobody", value=1)
    late = Control(now() - 2, "play", "beep")
    for control in (mute, unknown, late, play):
        site.bus.record(control)
    assert site.controls == site.pulses == [mute, play]
    assert site.bus.controls == [mute]
    assert codes(site.context.notices.drain()) == [Code.CONTROL_IGNORED, Code.STIMULUS_NOT_PLAYED]
