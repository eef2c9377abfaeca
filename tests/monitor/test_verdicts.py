"""The verdicts on the recording and on the audio, for sites a and b as seen from a."""

import pytest

from dyadlink.monitor.verdicts import make_verdicts


def site(name, participant, hears, **changes):
    """Returns the JSON of a site at which all is well, but for `changes`."""
    well = {
        "name": name,
        "phase": "running",
        "participants": [participant],
        "microphones": [participant],
        "dead_microphones": [],
        "has_sound_card": True,
        "amplifiers": ["eeg"],
        "streams": [{"name": "eeg", "samples": 1000}, {"name": "markers", "samples": 0}],
        "voices": [{"site": hears, "delay_s": 0.02}],
        "stalled": [],
        "troubled": [],
        "has_failed": False,
    }
    return well | changes


def source(name, **changes):
    return {"name": name, "is_muted": False, "gain_db": 0.0, "talkback": None} | changes


def running(at_b=None, sources=(), routes=()):
    return {
        "site": "a",
        "phase": "recording",
        "elapsed_s": 60,
        "sites": [site("a", "p1", hears="b"), site("b", "p2", hears="a", **(at_b or {}))],
        "mixer": {"sources": sources, "routes": routes},
    }


@pytest.mark.parametrize(
    ("at_b", "recording", "hearing"),
    [
        ({}, "good", "good"),
        ({"stalled": ["eeg"]}, "bad", "good"),
        ({"phase": "ended"}, "bad", "bad"),
        ({"phase": "not connected"}, "warn", "bad"),
        ({"troubled": ["disk"], "has_failed": True}, "bad", "good"),
        ({"troubled": ["sound"], "dead_microphones": ["p2"]}, "good", "bad"),
        ({"streams": [{"name": "eeg", "samples": 0}]}, "idle", "good"),
        ({"has_failed": True}, "warn", "good"),
        ({"voices": [{"site": "a", "delay_s": None}]}, "good", "bad"),
        ({"dead_microphones": ["p2"]}, "good", "warn"),
        ({"dead_microphones": ["experimenter"]}, "good", "good"),
    ],
)
def test_the_most_serious_problem_at_the_other_site_decides(at_b, recording, hearing):
    verdicts = make_verdicts(running(at_b))
    assert (verdicts["recording"].level, verdicts["hearing"].level) == (recording, hearing)


@pytest.mark.parametrize(
    ("mixer", "level"),
    [
        ({"sources": [source("p1", is_muted=True)]}, "warn"),
        ({"sources": [source("stimuli", is_muted=True)]}, "good"),
        ({"sources": [source("p1", gain_db=-40)]}, "warn"),
        ({"sources": [source("p1", gain_db=-39)]}, "good"),
        ({"sources": [source("experimenter", talkback=True)]}, "warn"),
        ({"routes": [{"source": "p1", "to": "p2", "gain_db": -60}]}, "warn"),
        ({"routes": [{"source": "p1", "to": "experimenter", "gain_db": -60}]}, "good"),
    ],
)
def test_the_mixer_causes_a_warning_only_if_it_changes_whom_the_participants_hear(mixer, level):
    assert make_verdicts(running(**mixer))["hearing"].level == level


@pytest.mark.parametrize(
    ("is_complete", "at_b", "level", "headline"),
    [
        (True, {}, "good", "Recorded and saved"),
        (False, {}, "bad", "Ended incomplete"),
        (True, {"has_failed": True}, "bad", "Saved here, incomplete at b"),
        (True, {"stalled": ["eeg"], "phase": "running"}, "bad", "Saved here, incomplete at b"),
        (True, {"phase": "not connected"}, "warn", "Saved here, b unknown"),
        (True, {"phase": "running"}, "warn", "Saved here, b goes on"),
    ],
)
def test_the_final_verdict_is_good_only_if_every_site_ended_well(
    is_complete, at_b, level, headline
):
    status = running({"phase": "ended"} | at_b)
    status |= {"phase": "ended", "ending": {"is_complete": is_complete}}
    verdict = make_verdicts(status)["recording"]
    assert (verdict.level, verdict.headline) == (level, headline)
