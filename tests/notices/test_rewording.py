"""What a site does about a notice follows from its code, whatever its words are."""

import math
from unittest.mock import Mock

import msgspec
import pytest

from dyadlink.config import parse_session
from dyadlink.monitor.status_json import describe
from dyadlink.monitor.verdicts import make_verdicts
from dyadlink.notices import Code
from dyadlink.runtime.clock import now
from dyadlink.site.health.meters import HealthMeter
from dyadlink.site.health.status import StatusBuilder
from dyadlink.site.sharing.policy import shared_health
from dyadlink.sync.session_clock import RunInterval
from rig.site_context import site_context

SESSION = """
session.name = "test"
participants.p1 = { site = "a" }
sites.a = { share = "none", audio.simulated = true }
"""
# Most of them begin as a notice of some other kind might.
WORDINGS = [
    "Jokin on vialla.",
    "No channel of p1 can be analysed.",
    "Left out of the analysis of p1 as flat: Cz.",
    "disk is full",
    "audio has stopped",
    "markers from elsewhere",
]


@pytest.fixture
def session(tmp_path):
    return parse_session(SESSION, tmp_path / "session.toml")


def status_with_alarm(session, code, words):
    """Returns the status of a running site that has this alarm, and no other problem."""
    context = site_context(session, "a")
    context.notices.raise_alarm(code, words, words, subject="trials")
    context.clock.span = RunInterval(now() - 1, now() - 1, math.inf)
    link = Mock(peers={}, state=Mock(phase="running"))
    audio = Mock(status=None, stream_health=list, voice_health=list)
    audio.levels.peaks_db.return_value = {}
    clocks = Mock(fill_in=lambda health, now_s: health)
    markers = Mock(n_markers=0, controls=[])
    lifecycle = Mock(waiting_for=lambda now_s: [])

    health = HealthMeter(context, [], audio, markers, clocks).measure([], now())
    nothing = Mock(current=list)
    builder = StatusBuilder(context, link, lifecycle, Mock(service=None), markers, nothing, nothing)
    return builder.build(health, now())


@pytest.mark.parametrize("words", WORDINGS)
@pytest.mark.parametrize(
    ("code", "shared_codes"),
    [
        (Code.BRAIN_UNUSABLE, []),
        (Code.CHANNELS_BAD, []),
        (Code.SIGNALS_IDENTICAL, []),
        (Code.CHANNELS_EXCLUDED, []),
        (Code.NO_USABLE_CHANNEL, []),
        (Code.CLEANING_REMARK, []),
        (Code.AMPLIFIER_PROBLEM, [Code.PRIVATE_PROBLEM]),
        (Code.THREAD_CRASHED, [Code.PRIVATE_PROBLEM]),
    ],
)
def test_words_do_not_change_what_a_site_with_none_shares(session, code, shared_codes, words):
    (site,) = status_with_alarm(session, code, words).sites
    shared = shared_health(session, "a", site.health)
    assert [notice.code for notice in shared.notices("a")] == shared_codes
    for private in (words.encode(), code.encode(), b"trials"):
        assert private in msgspec.msgpack.encode(site.health)
        assert private not in msgspec.msgpack.encode(shared)


@pytest.mark.parametrize(
    ("code", "recording", "hearing"),
    [
        (Code.DISK_SLOW, "bad", "good"),
        (Code.RECORDING_GONE, "bad", "good"),
        (Code.MARKER_STREAM_MISSING, "bad", "good"),
        (Code.AUDIO_DROPOUTS, "good", "bad"),
        (Code.ENGINE_BEHIND, "good", "good"),
    ],
)
def test_words_do_not_change_the_monitors_verdicts(session, code, recording, hearing):
    statuses = [status_with_alarm(session, code, words) for words in WORDINGS]
    described = [describe(session, "a", status, 0.0, [], 0.0) for status in statuses]
    first, *others = map(make_verdicts, described)
    assert (first["recording"].level, first["hearing"].level) == (recording, hearing)
    assert all(verdicts == first for verdicts in others)
