import itertools

import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.streaming.audio.routing import OFF_DB, Routing, describe
from dyadlink.streaming.messages import Control
from rig.simulated_audio import session_with

EXPERIMENTERS = """
[experimenters.e1]
site = "a"
[experimenters.e2]
site = "b"
"""
SHARED_MICROPHONE = """
[participants.p3]
site = "a"
earphones = [5, 6]
"""
THIRD_SITE = """
[sites.c]
audio = { device = "card" }
[participants.p3]
site = "c"
"""


def hears(settings, listener, *controls, part="all"):
    """Each audible source's gain in dB."""
    routing = Routing(session_with(settings))
    for control in controls:
        routing.apply(routing.validate(control))
    mix = routing.mix([listener])
    gains = mix.delayed if part == "delayed" else mix.prompt + mix.delayed
    pairs = zip(routing.sources, gains[0].tolist(), strict=True)
    return {source: round(20 * np.log10(gain), 1) for source, gain in pairs if gain}


def test_in_free_conversation_each_hears_the_others_at_unity_and_not_themselves():
    assert hears("", "p1") == {"p2": 0, "stimuli": 0}
    assert hears("", "p2") == {"p1": 0, "stimuli": 0}
    assert hears(THIRD_SITE, "p2") == {"p1": 0, "p3": 0, "stimuli": 0}


def test_experimenters_listen_in_unheard():
    assert hears(EXPERIMENTERS, "e1") == {"p1": 0, "p2": 0, "e2": 0, "stimuli": 0}
    assert hears(EXPERIMENTERS, "p1") == {"p2": 0, "stimuli": 0}


@pytest.mark.parametrize(("listener", "partner"), [("p1", "p2"), ("p2", "p1")])
def test_talkback_reaches_participants_at_both_sites_while_it_is_on(listener, partner):
    on = Control(1, "talkback", "E2", value=1)
    off = Control(2, "talkback", "e2")
    assert hears(EXPERIMENTERS, listener, on) == {partner: 0, "e2": 0, "stimuli": 0}
    assert hears(EXPERIMENTERS, listener, on, off) == {partner: 0, "stimuli": 0}


def test_sidetone_has_its_own_gain():
    assert hears("[audio]\nsidetone_db = -12", "p1") == {"p1": -12, "p2": 0, "stimuli": 0}


def test_routes_join_named_inputs_and_outputs_and_overrule_the_ready_made():
    settings = """
        [sites.a.inputs]
        music = 3
        [sites.b.outputs]
        booth = [5, 6]
        [audio]
        routes = [
            { from = "music", to = ["p2", "booth"], gain_db = -6 },
            { from = "p1", to = "booth" },
            { from = "p2", to = "p1", gain_db = "off" },
        ]
    """
    assert hears(settings, "p1") == {"stimuli": 0}
    assert hears(settings, "p2") == {"p1": 0, "music": -6, "stimuli": 0}
    assert hears(settings, "booth") == {"p1": 0, "music": -6}


def test_a_sources_gain_adds_to_a_routes_and_mute_overrules_both():
    gains = Control(1, "gain", "p1", value=-3), Control(1, "gain", "p1", "p2", -10)
    assert hears(THIRD_SITE, "p2", *gains)["p1"] == -13
    assert hears(THIRD_SITE, "p3", *gains)["p1"] == -3
    assert "p1" not in hears(THIRD_SITE, "p2", *gains, Control(2, "mute", "p1", value=1))
    off = Control(1, "gain", "p1", "p2", OFF_DB), Control(1, "gain", "p1", value=24)
    assert "p1" not in hears(THIRD_SITE, "p2", *off)


def test_only_what_one_participant_says_to_another_is_delayed():
    settings = EXPERIMENTERS + "[audio]\nsidetone_db = 0"
    talkback = Control(1, "talkback", "e1", value=1)
    assert hears(settings, "p1", talkback).keys() == {"p1", "p2", "e1", "stimuli"}
    assert hears(settings, "p1", talkback, part="delayed") == {"p2": 0}
    assert hears(settings, "e1", talkback, part="delayed") == {}


def test_a_microphone_that_two_share_is_heard_once_and_muted_as_one():
    assert hears(SHARED_MICROPHONE, "p2") == {"p1": -6, "p3": -6, "stimuli": 0}
    assert hears(SHARED_MICROPHONE, "p3") == {"p2": 0, "stimuli": 0}
    assert hears(SHARED_MICROPHONE, "p2", Control(1, "mute", "p3", value=1)) == {"stimuli": 0}


def test_sites_agree_in_whatever_order_controls_reach_them():
    controls = [
        Control(time_s, "gain", "p1", value=db) for time_s, db in [(1, 6), (2, -3), (2, -9)]
    ]
    assert {hears("", "p2", *order)["p1"] for order in itertools.permutations(controls)} == {-3}


def test_a_name_that_an_action_has_no_use_for_does_not_undo_it():
    assert hears("", "p2", Control(1, "mute", "p1", "p2", 1)) == {"stimuli": 0}
    routing = Routing(session_with())
    routing.apply(routing.validate(Control(1, "delay", "p1", value=250)))
    assert routing.mix(["p1"]).delay_s == 0.25


@pytest.mark.parametrize(
    ("control", "sentence"),
    [
        (Control(0, "mute", "p11"), 'Did you mean "p1"'),
        (Control(0, "talkback", "p1"), "no experimenter with a microphone"),
        (Control(0, "gain", "p1", "nobody"), "no listener or output"),
        (Control(0, "gain", "p1", value=25), "at most 24 dB"),
        (Control(0, "gain", "p1", value=float("nan")), "at most 24 dB"),
        (Control(0, "delay", value=-1), "0 to 5000 ms"),
        (Control(0, "delay", value=5001), "0 to 5000 ms"),
        (Control(0, "play", "beep"), "no stimulus"),
    ],
)
def test_a_control_that_cannot_be_obeyed_is_refused_with_the_remedy(control, sentence):
    with pytest.raises(DyadlinkError, match=sentence):
        Routing(session_with(EXPERIMENTERS)).validate(control)


@pytest.mark.parametrize(
    ("control", "words"),
    [
        (Control(0, "mute", "p1", value=1), "mute p1 on"),
        (Control(0, "gain", "p1", "p2", -6), "gain p1 to p2 -6 dB"),
        (Control(0, "gain", "p1", value=OFF_DB), "gain p1 off"),
        (Control(0, "delay", value=250), "added delay 250 ms"),
        (Control(0, "play", "beep"), "play beep"),
    ],
)
def test_a_control_is_put_in_words(control, words):
    assert describe(control) == words
