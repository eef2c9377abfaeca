"""Whatever another site sends is understood, or refused with the error that the link expects."""

from pathlib import Path

import msgspec
import numpy as np
import pytest

import dyadlink
from dyadlink.notices import Code, Notices
from dyadlink.streaming import codec, messages
from dyadlink.streaming.validation import NEWS_BYTES, MessageValidator
from dyadlink.sync.peer.clock import ClockProbe, PeerClock
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.memory import capped
from rig.nonsense import Inventor, codecs

VERSION = bytes([codec.PROTOCOL_VERSION])
CODECS = codecs()


def decode(module, raw):
    if module == messages.__name__:
        return MessageValidator("b", Notices()).validate(messages.decode(VERSION + raw), 0.0)
    return CODECS[module].decode(raw)


def test_every_decoder_of_the_product_is_fuzzed():
    sources = Path(dyadlink.__file__).parent.rglob("*.py")
    with_decoder = [path.name for path in sources if "msgpack.Decoder(" in path.read_text("utf-8")]
    assert with_decoder == ["codec.py"]
    assert len(CODECS) >= 3


@pytest.mark.parametrize("module", CODECS)
def test_absurd_and_damaged_messages_are_accepted_or_refused_in_little_memory(module):
    invent = Inventor(np.random.default_rng(1))
    kind = msgspec.inspect.type_info(CODECS[module].types)
    n_accepted = 0
    with capped(200):
        for _ in range(300):
            raw = msgspec.msgpack.encode(invent.value(kind))
            for payload in (raw, invent.damaged(raw), invent.damaged(raw)):
                try:
                    decode(module, payload)
                except ValueError:
                    continue
                n_accepted += 1
    assert 150 < n_accepted < 600


@pytest.mark.parametrize("field", ["problems", "warnings"])
def test_a_site_that_keeps_inventing_news_gets_only_its_limit_into_the_recording(field):
    notices = Notices()
    validator = MessageValidator("b", notices)
    shown = set()
    for number in range(500):
        health = messages.SiteHealth(**{field: [f"{number:04}" * 1000]})
        shown |= set(
            getattr(validator.validate(messages.State("run", health=health), 0.0).health, field)
        )
    assert NEWS_BYTES / 2 < sum(map(len, shown)) <= NEWS_BYTES
    assert notices.drain()[0].code is Code.PEER_NOTICE_FLOOD


@pytest.mark.parametrize("seed", range(12))
def test_no_answers_to_clock_probes_can_stop_or_hurry_session_time(seed):
    """The first site's clock jumps, races and stops, in ways that each probe allows."""
    rng = np.random.default_rng(seed)
    peer = PeerClock()
    clock = SessionClock(is_reference=False)
    pick = Inventor(rng).pick
    offset_s = 0.0
    rate = 0.0
    trip_s = 0.001
    times_s = []
    for step in range(3000):
        now_s = 1000 + step / 10
        if step > 100 and rng.random() < 0.004:
            offset_s += pick([0, 0, 0, 0.01, -1.9, 5, -9e9 - offset_s, 9e9 - offset_s])
            rate = pick([0, 9e-4, -5e-3, 0.05, -1, 3])
            trip_s = pick([0, 1e-9, 0.001, 0.5, 9.9])
        offset_s += rate / 10
        there_s = now_s - trip_s * pick([0.5, 0.5, rng.random()]) + offset_s
        peer.add(ClockProbe(now_s - trip_s, there_s, there_s, now_s))
        if step % 5 == 0 and (estimate := peer.estimate(now_s)):
            clock.track(estimate, now_s)
            clock.span = RunInterval(0, 0, np.inf) if step >= 100 else None
            times_s += [clock.to_session(now_s)] if clock.span else []
    np.testing.assert_allclose(np.diff(times_s), 0.5, rtol=0.003)
