"""What each `share` lets out, and what a site makes of another's raw data."""

import zlib
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from dyadlink.calibration.measure import without_brain_data
from dyadlink.calibration.metrics import Measurements, measured, trace
from dyadlink.config import agreed_settings, differences, parse_session
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.tcp.actiview_decoder import CMS_PROBLEM
from dyadlink.notices import Code, Notice, Notices, Severity
from dyadlink.recording.events import AmplifierEvent, CopyGap
from dyadlink.signals import Block, Channel, Layout
from dyadlink.site.sharing import policy
from dyadlink.site.sharing.raw_receiver import RawDataReceiver
from dyadlink.streaming import bulk
from dyadlink.streaming.messages import Hello, RawStreamInfo, SiteHealth
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.lab import SIMULATED
from rig.notices import only, select

LAYOUT = Layout(100.0, (Channel("Cz", "eeg", "volts"),))


def sharing_session(lab, share):
    spare = 'amplifiers.spare = { driver = "lsl", name = "spare" }'
    path = lab.session(SIMULATED, f'{SIMULATED}\nshare = "{share}"\n{spare}')
    return parse_session(path.read_text(), path)


def test_with_none_another_site_learns_that_there_is_a_problem_and_not_which(lab):
    alarm = Notice(Code.AMPLIFIER_PROBLEM, Severity.ALARM, CMS_PROBLEM, subject="eeg")
    health = SiteHealth(clock_bound_s=0.001).with_notices([alarm], [])
    shared = policy.shared_health(sharing_session(lab, "none"), "b", health)
    stand_in = Notice(Code.PRIVATE_PROBLEM, Severity.ALARM, policy.PRIVATE_PROBLEM)
    assert shared == SiteHealth(clock_bound_s=0.001).with_notices([stand_in], [])
    assert policy.shared_health(sharing_session(lab, "analysis"), "b", health) == health


def test_with_none_a_calibration_tells_its_delays_and_not_the_brains_response():
    wave = np.full(3, 7.125)
    found = Measurements(
        [
            measured("n100_local_ms", "b", "p2", 101.5, "7.125 µV at Cz.", amplitude=7.125),
            measured("trigger_delay_ms", "b", "eeg", 23.25),
        ],
        [trace("evoked", "b", "p2 at Cz", "local tones", wave, wave, "µV")],
        problems=[("b", CMS_PROBLEM)],
    )
    before, after = (msgspec.json.encode(one) for one in (found, without_brain_data(found, "b")))
    for private in (b"101.5", b"7.125", b"Cz", b"CMS"):
        assert (private in before, private in after) == (True, False)
    assert b"23.25" in after


def test_sites_must_agree_on_what_each_shares(lab):
    ours, theirs = (agreed_settings(sharing_session(lab, share)) for share in ("none", "Full"))
    assert differences(ours, theirs) == ['sites.b.share is "none" here and "full" there']


def test_with_full_an_amplifier_with_no_participant_stays_and_too_much_is_refused(lab):
    assert policy.copied_amplifiers(sharing_session(lab, "full"), "b") == ["eeg"]
    policy.check_copy_rate("b", [Layout(10_000.0, LAYOUT.channels * 306)])
    with pytest.raises(DyadlinkError, match=r"come to 197 Mbit/s, and the limit .* is 100"):
        policy.check_copy_rate("b", [Layout(20_000.0, LAYOUT.channels * 306)])


@pytest.fixture
def copy(lab):
    """Site a's, of b's amplifier. Each sample's value is a hundred times its time."""
    events = []
    blocks = []
    notices = Notices()
    clock = SessionClock(is_reference=True)
    recorder = SimpleNamespace(
        add_event=events.append, add_samples=lambda _, block: blocks.append(block)
    )
    streams = RawDataReceiver(sharing_session(lab, "full"), "a", "b", recorder, clock, notices)
    clock.span = RunInterval(0, 0, 10)

    def meet(run, channels=LAYOUT.channels, name="eeg", header=b""):
        opened = msgspec.msgpack.encode(AmplifierEvent(name, "b eeg", 0.0, header))
        streams.handle_hello(
            Hello(run, {}, [], False, None, [RawStreamInfo(name, 100, channels, "float32", opened)])
        )

    def send(run, first, start, stop):
        block = Block(np.arange(start, stop)[None], np.arange(start, stop) / 100)
        streams.record([(run, one) for one in bulk.pack("eeg", LAYOUT, first, block)], 4.0)

    return SimpleNamespace(
        meet=meet,
        send=send,
        conclude=streams.report_early_ends,
        values=lambda: [value for block in blocks for value in block.data[0]],
        gaps=lambda: [(one.sample, one.lost) for one in events if isinstance(one, CopyGap)],
        told=notices.drain,
    )


def test_a_copy_marks_what_it_lacks_and_takes_nothing_twice(copy):
    copy.meet("first")
    copy.send("first", 0, 0, 100)
    copy.send("first", 150, 150, 200)
    assert '"eeg" at b' in only(copy.told(), Code.RAW_COPY_GAPS).text
    copy.send("first", 190, 190, 210)
    assert select(copy.told(), Code.PEER_INVALID_MESSAGE, subject="b")
    copy.meet("restarted")
    copy.send("first", 200, 200, 210)
    copy.send("restarted", 0, 300, 400)
    copy.conclude()
    assert copy.values() == [*range(100), *range(150, 200), *range(300, 400)]
    assert copy.gaps() == [(100, 50), (150, None)]
    assert " 4.0 s" in only(copy.told(), Code.RAW_COPY_ENDED).text


def test_no_more_is_recorded_than_an_amplifier_can_have_sampled_by_then(copy):
    copy.meet("run")
    for first in range(0, 5000, 100):
        copy.send("run", first, 0, 100)
    assert 400 <= len(copy.values()) < 1000
    assert select(copy.told(), Code.PEER_INVALID_MESSAGE, subject="b")


@pytest.mark.parametrize(
    ("offer", "why"),
    [
        ({"name": "spare"}, "not assigned to a participant"),
        ({"channels": LAYOUT.channels * 2}, "two of its channels have one name"),
        ({"header": b"junk"}, "its header is not valid"),
        ({"header": zlib.compress(bytes(2**25), 1)}, "its header is not valid"),
    ],
)
def test_an_amplifier_that_cannot_be_copied_is_named_with_the_reason(copy, offer, why):
    copy.meet("run", **offer)
    copy.send("run", 0, 0, 100)
    assert why in only(copy.told(), Code.RAW_COPY_REFUSED).text
    assert not copy.values()
