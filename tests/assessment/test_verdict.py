"""The verdict's rule, on facts that are written by hand."""

import json
import math
import re
from pathlib import Path

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from dyadlink.assessment import spans
from dyadlink.assessment.facts import (
    Absence,
    AbsenceCause,
    BlockProgress,
    FileDamage,
    LinkOutage,
    ParticipantFacts,
    RouteSpan,
    SessionFacts,
    SiteFacts,
    TimedProblem,
)
from dyadlink.assessment.findings import FindingCode
from dyadlink.assessment.quality import BadChannel, BadStretch, Reason, SignalKind, SignalQuality
from dyadlink.assessment.verdict import assess
from dyadlink.notices import Code, Notice, Severity

SECONDS = 1000.0
BRAIN = SignalKind.BRAIN
SITES = (SiteFacts("a"), SiteFacts("b"))


def facts(*stretches, channels=(), **changes):
    """Two participants, of whom p2 has these bad stretches and channels."""
    spoiled = tuple(BadStretch(*one) for one in stretches)
    whole = SessionFacts(
        SECONDS,
        (ParticipantFacts("p1", "a", (BRAIN,)), ParticipantFacts("p2", "b", (BRAIN,))),
        SITES,
        (
            SignalQuality("p1", BRAIN, SECONDS),
            SignalQuality("p2", BRAIN, SECONDS, spoiled, channels, n_channels=64),
        ),
    )
    return replace(whole, **changes)


def codes(findings):
    return [finding.code for finding in findings]


@pytest.mark.parametrize(
    ("lost_s", "verdict"),
    [(0, "usable"), (1.9, "usable"), (2.1, "check"), (249, "check"), (251, "unusable")],
)
@pytest.mark.parametrize("reason", sorted(set(Reason) - {Reason.MAINS}))
def test_the_length_of_a_loss_decides_whatever_its_reason(reason, lost_s, verdict):
    assert assess(facts((100, 100 + lost_s, reason))).verdict == verdict


def test_losses_of_several_kinds_add_up():
    assessment = assess(
        facts((0, 100, Reason.FLAT), (200, 320, Reason.NAN), (500, 590, Reason.LOOSE))
    )
    assert assessment.verdict == "unusable"
    assert codes(assessment.findings) == ["nan", "flat", "loose"]


@pytest.mark.parametrize(("n_bad", "verdict"), [(3, "usable"), (4, "check"), (32, "unusable")])
def test_the_share_of_bad_channels_decides(n_bad, verdict):
    flat = (BadStretch(0, SECONDS, Reason.FLAT),)
    channels = tuple(BadChannel(f"E{number}", flat) for number in range(n_bad))
    assert assess(facts(channels=channels)).verdict == verdict


def test_no_complaint_is_not_enough():
    assert assess(facts()).verdict == "usable"
    assert assess(facts(qualities=())).verdict == "unusable"
    assert assess(facts(qualities=(), participants=())).verdict == "check"
    assert assess(facts(sites=(SITES[0], SiteFacts("b", is_known=False)))).verdict == "check"
    assert assess(facts(sites=(SITES[0], SiteFacts("b", has_failed=True)))).verdict == "check"
    torn = SiteFacts("b", damage=(FileDamage("Torn."),))
    assert assess(facts(sites=(SITES[0], torn))).verdict == "check"
    assert assess(facts(seconds=0.0, qualities=())).verdict == "unusable"


def test_a_cause_takes_only_the_loss_of_its_own_time():
    crashed = SiteFacts("b", absences=(Absence(300, 346, AbsenceCause.CRASHED),))
    lost = [(100, 107, Reason.MISSING), (299.5, 346.2, Reason.MISSING)]
    outages = (LinkOutage("a", "b", 300, 345), LinkOutage("b", "a", 300.1, 345))
    crash, amplifier = assess(facts(*lost, sites=(SITES[0], crashed), outages=outages)).findings
    assert (crash.code, crash.start, crash.end) == ("site_crashed", 300, 346)
    assert [(one.code, one.start, one.end) for one in crash.consequences] == [
        ("missing", 299.5, 346.2),
        ("link_down", 300, 345),
    ]
    assert (amplifier.code, amplifier.start, amplifier.end) == ("missing", 100, 107)


def test_a_dead_cap_is_not_excused_by_a_site_that_stops_early_or_is_not_given():
    stopped = SiteFacts("b", absences=(Absence(997, SECONDS, AbsenceCause.STOPPED),))
    for site in (stopped, SiteFacts("b", is_known=False)):
        assert assess(facts((0, 997, Reason.FLAT), sites=(SITES[0], site))).verdict == "unusable"


def test_an_alarm_that_was_mended_before_the_start_does_not_count():
    alarm = Notice(Code.TRIGGER_BOX_LOST, Severity.ALARM, "The box is gone.")
    for stop_s, verdict in [(-1.0, "usable"), (5.0, "check"), (None, "check")]:
        site = SiteFacts("b", problems=(TimedProblem(alarm, -9.0, stop_s),))
        assert assess(facts(sites=(SITES[0], site))).verdict == verdict


def test_blocks_to_come_are_missed_only_at_the_end():
    ran = [((0.0, 100.0),), ((100.0, 140.0),), ()]
    blocks = tuple(BlockProgress(at + 1, "talk", 100, own) for at, own in enumerate(ran))
    assert assess(facts(blocks=blocks, is_over=False)).verdict == "usable"
    (finding,) = assess(facts(blocks=blocks)).findings
    assert (finding.code, finding.severity, finding.seconds) == (
        "protocol_unfinished",
        "failure",
        160,
    )
    assert "block 2 of 3" in finding.text


@pytest.mark.parametrize(
    ("routes", "usable_s", "verdict"),
    [
        ([RouteSpan("p1", "p2", 0, math.inf, 0.0)], 1000, "usable"),
        ([RouteSpan("p1", "p2", 0, math.inf, -math.inf)], 0, "check"),
        (
            [
                RouteSpan("p1", "p2", 0, 400, 0.0),
                RouteSpan("p1", "p2", 400, math.inf, -math.inf, is_planned=False),
                RouteSpan("experimenter", "p2", 400, 500, 0.0, is_planned=False),
            ],
            400,
            "unusable",
        ),
    ],
)
def test_what_was_heard_is_usable_only_while_a_partner_was_let_through(routes, usable_s, verdict):
    qualities = (*facts().qualities, SignalQuality("p2", SignalKind.HEARD, SECONDS))
    assessment = assess(facts(routes=tuple(routes), qualities=qualities))
    *brains, heard = assessment.stored()["signals"]
    assert [one["usable_s"] for one in brains] == [1000, 1000]
    assert (heard["usable_s"], heard["unusable_s"].get("muted", 0)) == (usable_s, 1000 - usable_s)
    assert assessment.verdict == verdict
    assert set(codes(assessment.problems)) <= {"not_heard"}


def test_what_has_no_end_yet_is_stored_with_finite_times():
    routes = (RouteSpan("p1", "p2", 900, math.inf, -math.inf, is_planned=False),)
    outages = (LinkOutage("a", "b", 950, math.inf),)
    stored = assess(facts(routes=routes, outages=outages, is_over=False)).stored()
    findings = json.loads(json.dumps(msgspec.to_builtins(stored), allow_nan=False))["findings"]
    assert [(one["code"], one["start"], one["end"]) for one in findings] == [
        ("not_heard", 900, 1000),
        ("link_down", 950, 1000),
    ]


def test_spans_agree_with_sets_of_whole_seconds():
    def seconds(some):
        return {second for start, stop in some for second in range(start, stop)}

    rng = np.random.default_rng(1)
    for _ in range(100):
        one, other = ([tuple(pair) for pair in rng.integers(0, 30, (4, 2)).tolist()] for _ in "ab")
        joined = spans.union(one)
        assert spans.total_s(joined) == len(seconds(one))
        assert seconds(spans.intersection(joined, spans.union(other))) == seconds(one) & seconds(
            other
        )
        assert seconds(spans.difference(joined, spans.union(other))) == seconds(one) - seconds(
            other
        )


def test_every_code_is_documented():
    page = (Path(__file__).parents[2] / "docs/assessment.md").read_text(encoding="utf-8")
    assert {*FindingCode, *Reason} <= set(re.findall(r"`(\w+)`", page))


def test_lost_packets_are_one_incident_with_what_they_mistime():
    gaps = [(at_s, at_s + 0.04, Reason.MISSING) for at_s in range(100, 500, 5)]
    (finding,) = assess(facts(*gaps, (90, 400, Reason.MISTIMED))).findings
    assert (finding.code, finding.severity) == ("missing", "failure")
    assert "packets" in finding.text
    assert [(one.code, one.seconds) for one in finding.consequences] == [("mistimed", 310)]


def test_one_gap_is_no_packet_loss_and_does_not_explain_a_mistimed_session():
    findings = assess(facts((0, SECONDS, Reason.MISTIMED), (50, 50.04, Reason.MISSING))).findings
    assert [(one.code, one.seconds) for one in findings] == [("mistimed", 1000), ("missing", 0.04)]
    assert "packets" not in findings[1].text


@pytest.mark.parametrize(
    ("lost_s", "seconds", "is_over", "verdict"),
    [
        (4, 15, False, "check"),
        (4, 15, True, "unusable"),
        (8, 15, False, "unusable"),
        (16, 61, False, "unusable"),
    ],
)
def test_a_few_seconds_early_on_do_not_yet_ruin_a_session(lost_s, seconds, is_over, verdict):
    running = facts((2, 2 + lost_s, Reason.FLAT), seconds=seconds, is_over=is_over)
    assert assess(running).verdict == verdict
