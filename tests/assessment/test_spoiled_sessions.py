"""Ways to ruin a session of real EEG and speech. Each must lower the verdict, and be named."""

from typing import NamedTuple

import numpy as np
import pytest

from dyadlink.export.alignment.align import align
from dyadlink.notices import Code, Notice, Severity
from dyadlink.recording.events import AudioEvent, ControlApplied
from dyadlink.recording.reader import find_recordings
from dyadlink.streaming.messages import OperatorAction
from rig.planted import START_S
from rig.real_dyad import PROTOCOL, SECONDS, SESSION, plant_site
from rig.spoiling import (
    add,
    calibration_signal,
    common_noise,
    hiss,
    hum,
    looping,
    no_cap,
    noise,
    overdriven,
    quiet_room,
    scaled,
    set_to,
    three_bad_channels,
)

# Signals are judged a second at a time, and a fault is held for a moment after it has gone.
WITHIN_S = 1.1
WITH_PROTOCOL = SESSION + PROTOCOL


class Case(NamedTuple):
    """What is done to the sites, and the one incident that must come of it.

    `a` and `b` are the arguments of `plant_site` for each run. `under` are the codes of the
    consequences.
    """

    verdict: str
    code: str
    participant: str | None
    span_s: tuple[float, float] | None
    a: tuple[dict, ...] = ({},)
    b: tuple[dict, ...] = ({},)
    session: str = SESSION
    under: frozenset[str] = frozenset()


def case(verdict, code, participant, span_s, a=None, b=None, session=SESSION, under=()):
    def runs(given):
        return tuple(given) if isinstance(given, list) else (given or {},)

    return Case(verdict, code, participant, span_s, runs(a), runs(b), session, frozenset(under))


def notice(at_s, code, severity):
    return {"notices": [(at_s, Notice(code, severity, "It went wrong."))]}


def controls(*changes):
    """The events of a site's mixer. A change is its time, and a control's fields."""
    events = [(at_s, ControlApplied(*fields, START_S + at_s)) for at_s, *fields in changes]
    return {"events": [(0, ControlApplied("delay", "", "", 0.0, None)), *events]}


def cut_off(span_s):
    return {"unanswered": span_s, "unplayed": [span_s]}


WHOLE = (0, SECONDS)
DROPS = [(second + 0.5, second + 0.52) for second in range(2, 28)]
MOSTLY = [(second + 1, second + 5) for second in range(0, 30, 5)]
CONCEALED = [(second, AudioEvent("concealed", "a", 0.06)) for second in range(3, 23)]
ROUTE_OFF = SESSION + '[audio]\nroutes = [{ from = "p1", to = "p2", gain_db = "off" }]\n'
MANUAL = WITH_PROTOCOL.replace("gap_s = 1", 'gap_s = 1\nstart = "manual"')
STOPPED = {"run_s": (0, 19.5)}
SKIP = {"actions": [OperatorAction(11.0, "skip", "a", 5)]}
LATE_START = {"actions": [OperatorAction(1.0, "start", "a", 6)]}

SPOILED = {
    "the cap is dead from 8 s on": case(
        "unusable", "flat", "p1", (8, 30), a={"spoil_eeg": set_to(0, (8, 30))}
    ),
    "the amplifier repeats one sample for 4 s": case(
        "check", "flat", "p2", (12, 16), b={"spoil_eeg": set_to(1e-5, (12, 16))}
    ),
    "a lost packet is filled with zeros each second": case(
        "check", "flat", "p2", (2.5, 27.5), b={"spoil_eeg": set_to(0, *DROPS)}
    ),
    "NaN throughout": case("unusable", "nan", "p2", WHOLE, b={"spoil_eeg": set_to(np.nan, WHOLE)}),
    "infinity for 2 s": case(
        "check", "nan", "p1", (20, 22), a={"spoil_eeg": set_to(np.inf, (20, 22))}
    ),
    "the amplifier saturates": case(
        "unusable", "railing", "p2", (10, 20), b={"spoil_eeg": overdriven(300, 3e-3, (10, 20))}
    ),
    "the amplifier is left on its test signal": case(
        "unusable", "uniform", "p1", WHOLE, a={"spoil_eeg": calibration_signal}
    ),
    "the driver loops one buffer": case(
        "unusable", "looped", "p2", (12, 30), b={"spoil_eeg": looping(128, (12, 30))}
    ),
    "the amplifier has no cap on it": case(
        "unusable", "flat", "p1", WHOLE, a={"spoil_eeg": no_cap}
    ),
    "millivolts are taken for volts": case(
        "check", "wrong_unit", "p2", WHOLE, b={"spoil_eeg": scaled(1e3)}
    ),
    "millivolts are taken for microvolts": case(
        "check", "wrong_unit", "p1", WHOLE, a={"spoil_eeg": scaled(1e-3)}
    ),
    "a file was paused for an unknown time": case(
        "check",
        "timing_doubted",
        "p2",
        (0, 0),
        b=notice(-2, Code.AMPLIFIER_FILE_UNALIGNED, Severity.WARNING),
    ),
    "the ground comes off": case(
        "check", "mains", "p1", (15, 30), a={"spoil_eeg": add(hum(3e-3), (15, 30))}
    ),
    "the cap comes loose": case(
        "unusable", "loose", "p2", (18, 30), b={"spoil_eeg": add(noise(1e-3), (18, 30))}
    ),
    "a humming, a dead and a loose channel": case(
        "check", "bad_channels", "p1", WHOLE, a={"spoil_eeg": three_bad_channels}
    ),
    "a bundle of eight leads is pulled out": case(
        "check", "bad_channels", "p2", (14, 30), b={"spoil_eeg": set_to(0, (14, 30), rows=slice(8))}
    ),
    "both sites record one amplifier": case(
        "unusable", "duplicate", "p1", WHOLE, b={"eeg_of": "a"}, under=["duplicate"]
    ),
    "the amplifier is away for 7 s": case(
        "check",
        "missing",
        "p2",
        (11, 18),
        b={"eeg_lost": [(11, 18)], **notice(14, Code.AMPLIFIER_INCOMPLETE, Severity.FAILURE)},
        under=["site_failed"],
    ),
    "the amplifier never sends": case("unusable", "missing", "p1", WHOLE, a={"eeg_lost": [WHOLE]}),
    "a packet is lost each second": case(
        "check", "missing", "p1", (2.5, 27.5), a={"eeg_lost": DROPS}
    ),
    "the microphone is digital silence": case(
        "unusable", "silent", "p2", WHOLE, b={"spoil_voice": set_to(0, WHOLE)}
    ),
    "the microphone is switched off, and its input hisses": case(
        "check", "no_speech", "p2", (2, 29), b={"spoil_voice": hiss}, session=WITH_PROTOCOL
    ),
    "the microphone only hisses, and there is no protocol": case(
        "check", "no_speech", "p2", WHOLE, b={"spoil_voice": hiss}
    ),
    "the microphone drops out for 4 s of every 5": case(
        "unusable", "silent", "p1", (1, 30), a={"spoil_voice": set_to(0, *MOSTLY)}
    ),
    "the microphone loops one buffer for 5 s": case(
        "check", "looped", "p1", (9, 14), a={"spoil_voice": looping(1024, (9, 14))}
    ),
    "the microphone is unplugged for 6 s": case(
        "check", "silent", "p1", (20, 26), a={"spoil_voice": set_to(0, (20, 26))}
    ),
    "8 s of the microphone are missing": case(
        "unusable", "missing", "p2", (10, 18), b={"voice_lost": [(10, 18)]}
    ),
    "the microphone is never recorded": case(
        "unusable", "missing", "p1", WHOLE, a={"voice_lost": [WHOLE]}
    ),
    "the microphone is overdriven": case(
        "unusable", "clipped", "p1", (5, 25), a={"spoil_voice": overdriven(200, 1, (5, 25))}
    ),
    "two voices are one microphone": case(
        "unusable", "duplicate", "p1", WHOLE, b={"voice_of": "a"}, under=["duplicate"]
    ),
    "what was heard lacks 5 s": case(
        "check", "missing", "p2", (6, 11), b={"heard_lost": [(6, 11)]}
    ),
    "the audio process is down for 4 s": case(
        "check",
        "missing",
        "p1",
        (9, 13),
        a={"voice_lost": [(9, 13)], "heard_lost": [(9, 13)], "unplayed": [(9, 13)]},
        b={"unplayed": [(9, 13)]},
        under=["missing", "audio_dropouts"],
    ),
    "the audio port is closed": case(
        "unusable", "audio_not_played", "p2", WHOLE, b={"unplayed": [WHOLE]}
    ),
    "the audio drops out each second": case(
        "check", "audio_dropouts", "p2", (3, 22), b={"events": CONCEALED}
    ),
    "the audio is 400 ms late": case("check", "audio_delay", "p1", None, a={"delay_s": 0.4}),
    "a route is off": case("check", "not_heard", "p2", WHOLE, session=ROUTE_OFF),
    "a mute is forgotten": case(
        "unusable", "not_heard", "p2", (12, 30), b=controls((12, "mute", "p1", "", 1.0))
    ),
    "a voice is turned down, as only its markers say": case(
        "check",
        "not_heard",
        "p1",
        (4, 9),
        a={"markers": [(4, "gain p2 to p1 -60 dB"), (9, "gain p2 to p1 +0 dB")]},
    ),
    "the link is down for 12 s": case(
        "unusable",
        "link_down",
        None,
        (10, 22),
        a={"unplayed": [(10, 22)]},
        b=cut_off((10, 22)),
        under=["audio_dropouts", "clock_unchecked", "mistimed"],
    ),
    "a site is killed, and rejoins": case(
        "unusable",
        "site_crashed",
        "p2",
        (9, 21),
        a={"unplayed": [(9, 21)]},
        b=[{"run_s": (0, 9), "crashes": True}, {"run_s": (21, 30)}],
        under=["missing", "audio_dropouts"],
    ),
    "a site joins 6 s late": case(
        "check", "site_absent", "p2", (0, 6), b={"run_s": (6, 30)}, under=["missing"]
    ),
    "a site is stopped halfway": case(
        "unusable", "site_absent", "p2", (15, 30), b={"run_s": (0, 15)}, under=["missing"]
    ),
    "a site crashes at the very end": case(
        "check", "site_crashed", "p1", (30, 30), a={"crashes": True}
    ),
    "a site's recording is not given": case("check", "site_unknown", "p2", WHOLE, b=[]),
    "a part of a site fails": case(
        "check", "site_failed", "p1", (17, 17), a=notice(17, Code.THREAD_CRASHED, Severity.FAILURE)
    ),
    "the trigger box is unplugged": case(
        "check", "triggers_lost", "p2", (8, 8), b=notice(8, Code.TRIGGER_BOX_LOST, Severity.ALARM)
    ),
    "the stimulus computer's markers are mistimed": case(
        "check",
        "markers_lost",
        "p1",
        (3, 3),
        a=notice(3, Code.MARKER_STREAM_MISTIMED, Severity.WARNING),
    ),
    "the protocol is stopped in block 5 of 7": case(
        "unusable", "protocol_unfinished", None, (19.5, 19.5), STOPPED, STOPPED, WITH_PROTOCOL
    ),
    "the protocol is never started": case(
        "unusable", "protocol_unfinished", None, WHOLE, session=MANUAL
    ),
    "a block is skipped": case("check", "block_skipped", None, (11, 11), SKIP, SKIP, WITH_PROTOCOL),
    "the protocol is started at block 4": case(
        "unusable", "block_skipped", None, None, LATE_START, LATE_START, MANUAL
    ),
}
PAUSE = {"actions": [OperatorAction(7.0, "pause", "a"), OperatorAction(7.5, "resume", "b")]}
MUTED_IN_A_GAP = controls((5.1, "mute", "p1", "", 1.0), (5.9, "mute", "p1", "", 0.0))
# The arguments of `assessed`, and the codes of the notes.
HEALTHY = {
    "nothing happens": ({}, []),
    "a protocol with a pause": ({"a": [PAUSE], "b": [PAUSE], "session": WITH_PROTOCOL}, []),
    "a mute between two blocks": ({"b": [MUTED_IN_A_GAP], "session": WITH_PROTOCOL}, ["not_heard"]),
    "an added delay": ({"session": SESSION + "[audio]\nadded_delay_ms = 200\n"}, ["added_delay"]),
    "one lost packet": ({"a": [{"eeg_lost": [(7, 7.04)]}]}, ["missing"]),
    "one dead channel": ({"b": [{"spoil_eeg": set_to(0, WHOLE, rows=slice(1))}]}, ["bad_channels"]),
    "a noisy reference": ({"a": [{"spoil_eeg": add(common_noise, WHOLE)}]}, []),
    "two people rest": (
        {"a": [{"spoil_voice": quiet_room(1)}], "b": [{"spoil_voice": quiet_room(2)}]},
        [],
    ),
    "one short dropout": ({"b": [{"events": CONCEALED[:1]}]}, ["audio_dropouts"]),
    "a stop by hand, 2 s apart": ({"b": [{"run_s": (0, 28)}]}, ["site_absent"]),
    "advice on the set-up": (
        {"a": [notice(-2, Code.AUDIO_PRIORITY_REFUSED, Severity.WARNING)]},
        [],
    ),
}


@pytest.fixture(scope="module")
def assessed(data, tmp_path_factory):
    """Returns a function that plants the runs and assesses them. A healthy run is written once."""
    healthy = {}

    def plant(site, session, changes):
        if not changes and (site, session) in healthy:
            return healthy[site, session]
        path = plant_site(data, tmp_path_factory.mktemp(site), site, session=session, **changes)
        if not changes:
            healthy[site, session] = path
        return path

    def assess(a=({},), b=({},), session=SESSION):
        runs = [("a", changes) for changes in a] + [("b", changes) for changes in b]
        paths = [plant(site, session, changes) for site, changes in runs]
        return align(find_recordings(paths), place_codes=False).assessment

    return assess


@pytest.mark.parametrize("name", SPOILED)
@pytest.mark.slow
def test_a_spoiled_session_is_one_incident_with_its_person_and_time(assessed, name):
    spoiled = SPOILED[name]
    assessment = assessed(spoiled.a, spoiled.b, spoiled.session)
    said = "\n".join(assessment.lines())
    assert assessment.verdict == spoiled.verdict, said
    assert [(one.code, one.participant) for one in assessment.problems] == [
        (spoiled.code, spoiled.participant)
    ], said
    finding = assessment.findings[0]
    span_s = spoiled.span_s or (None, None)
    assert (finding.start, finding.end) == pytest.approx(span_s, abs=WITHIN_S), said
    assert {one.code for one in finding.consequences} == spoiled.under, said


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_session_is_usable_with_notes_at_most(assessed, name):
    changes, notes = HEALTHY[name]
    assessment = assessed(**changes)
    said = "\n".join(assessment.lines())
    assert assessment.verdict == "usable", said
    assert [(one.code, one.severity) for one in assessment.findings] == [
        (code, "info") for code in notes
    ], said
    usable_s = {(one.participant, one.kind): one.usable_s for one in assessment.qualities}
    for name in ("p1", "p2"):
        assert min(usable_s[name, kind] for kind in ("brain", "voice", "heard")) > SECONDS - 2.1


def test_the_gravest_finding_comes_first_however_late_it_happens(assessed):
    trivia = {"eeg_lost": [(1, 1.04)], **notice(9, Code.STIMULUS_LATE, Severity.WARNING)}
    spoiled = {"spoil_voice": set_to(0, (10, 16)), "spoil_eeg": set_to(0, (20, 30))}
    findings = assessed([trivia], [spoiled]).findings
    assert [(one.code, one.severity, one.participant) for one in findings] == [
        ("flat", "failure", "p2"),
        ("silent", "warning", "p2"),
        ("stimulus_lost", "warning", "p1"),
        ("missing", "info", "p1"),
    ]
