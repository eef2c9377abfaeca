"""Boxes whose pulses come back as markers, on a simulated clock."""

import heapq
import itertools
from pathlib import Path
from types import SimpleNamespace

import pytest

from dyadlink.config import parse_session
from dyadlink.notices import Code, Notices
from dyadlink.signals import SessionMarker
from dyadlink.site.triggers.codes import TriggerCodes
from dyadlink.site.triggers.echoes import EchoFilter, TimedEvent
from rig.notices import codes

NETWORK_S = 0.03
# A connector timestamps a trigger this long after its writing, and sends it this much later.
AMPLIFIER_S = 0.004
CHUNK_S = 0.02
BOX = "trigger_box = {{ driver = 'triggerbox', port = 'x', {} }}"
CONNECTORS = ["actiCHampMarkers-123", "trigger input"]


class Labs:
    """`cables` has the streams that repeat each site's box, as (reading site, name, format)."""

    def __init__(self, cables, a="lines = 8", b=None, more=""):
        self.session = parse_session(
            f"session.name = 'x'\nparticipants.p1.site = 'a'\n[sites.a]\n{BOX.format(a)}\n{more}\n"
            f"[sites.b]\naddress = '127.0.0.1:7400'\n{BOX.format(b) if b else ''}",
            Path("x"),
        )
        self.cables = cables
        self.notices = Notices()
        self.filters = {
            site: EchoFilter(self.session, self.notices) for site in "ab"[: 1 + bool(b)]
        }
        self.pulses = {site: [] for site in self.filters}
        self._arrivals = []
        self._order = itertools.count()

    def mark(self, time_s, text, site="a", stream="psychopy", lag_s=0.0):
        number = next(self._order)
        marker = SessionMarker(time_s, text, site, stream, str(number))
        for reader in self.filters:
            arrived_s = time_s + lag_s + NETWORK_S * (reader != site)
            heapq.heappush(self._arrivals, (arrived_s, number, reader, marker))

    def run(self, seconds=20):
        """Returns the codes that each box has written."""
        for tick in range(100 * seconds):
            while self._arrivals and self._arrivals[0][0] <= tick / 100:
                arrived_s, _, site, marker = heapq.heappop(self._arrivals)
                self._write(
                    site, self.filters[site].add(TimedEvent(marker, marker.time_s, arrived_s))
                )
            for site, echoes in self.filters.items():
                self._write(site, echoes.release(tick / 100))
        return {site: [code for _, code in pulses] for site, pulses in self.pulses.items()}

    def _write(self, site, passed):
        box = TriggerCodes(self.session, site) if passed else None
        for timed in passed:
            coded = box.code_for(timed.event)
            if coded is None or box.why_unsendable(coded.code):
                continue
            self.pulses[site].append((timed.arrived_s, coded.code))
            for reader, name, form in self.cables.get(site, []):
                seen_s = timed.arrived_s + AMPLIFIER_S
                self.mark(seen_s, form.format(int(coded.code)), reader, name, CHUNK_S)
                self.mark(seen_s + 0.01, form.format(0), reader, name, CHUNK_S)


@pytest.mark.parametrize("name", CONNECTORS)
@pytest.mark.parametrize("every_s", [0.015, 0.05, 0.3, 0.7])
def test_each_of_25_equal_markers_gives_one_pulse_though_every_pulse_comes_back(name, every_s):
    labs = Labs({"a": [("a", name, "{}")]})
    for number in range(25):
        labs.mark(1 + number * every_s, "5")
    assert labs.run() == {"a": [5] * 25}
    assert codes(labs.notices.drain()).count(Code.TRIGGER_ECHO) == 1


@pytest.mark.parametrize("name", CONNECTORS)
@pytest.mark.parametrize("offset", [0, 64])
def test_two_cabled_sites_do_not_pass_a_pulse_back_and_forth(name, offset):
    keys = f"remote_offset = {offset}"
    labs = Labs({site: [(site, f"{name} {site}", "{}")] for site in "ab"}, keys, keys)
    labs.mark(1, "5")
    labs.mark(1.2, "5")
    labs.mark(3, "7", "b", "eprime")
    assert labs.run() == {"a": [5, 5, 7 + offset], "b": [5 + offset, 5 + offset, 7]}


@pytest.mark.parametrize(("form", "keys"), [("S{:3}", '"S  5" = 5'), ("{}", '"5" = 6, "6" = 5')])
def test_an_echo_that_the_codes_translate_gets_no_pulse(form, keys):
    labs = Labs({"a": [("a", "recorder", form)]}, f"codes = {{ go = 5, {keys} }}")
    labs.mark(1, "go")
    assert labs.run() == {"a": [5]}


def test_the_timecodes_edges_within_a_pulse_give_no_further_pulse():
    labs = Labs({}, more="timecode.line = 'box'")
    labs.mark(1, "5")
    for number, word in enumerate([5, 133, 5, 0, 128, 0]):
        labs.mark(1.004 + 0.002 * number, str(word), stream="trigger input")
    assert labs.run() == {"a": [5]}


@pytest.mark.parametrize(("name", "most"), [(CONNECTORS[0], 1), (CONNECTORS[1], 10)])
@pytest.mark.parametrize("reader", "ab")
def test_a_loop_that_the_connectors_own_marker_begins_ends_and_is_known_from_then_on(
    name, most, reader
):
    labs = Labs({"a": [(reader, name, "{}")]})
    labs.mark(1, "7", reader, name)  # a response button on the amplifier's input
    labs.mark(10, "9", reader, name)
    pulses = labs.run()["a"]
    assert 1 <= pulses.count(7) <= most
    assert pulses.count(9) == 1


@pytest.mark.parametrize("count", [9, 10, 11, 300])
def test_a_fast_train_with_no_cable_loses_no_pulse_and_at_most_one_is_late(count):
    labs = Labs({})
    sent_s = [1 + number / 20 for number in range(count)]
    for time_s in sent_s:
        labs.mark(time_s, "5")
    assert labs.run() == {"a": [5] * count}
    late = [
        at_s for at_s, (pulse_s, _) in zip(sent_s, labs.pulses["a"], strict=True) if pulse_s > at_s
    ]
    assert len(late) == codes(labs.notices.drain()).count(Code.TRIGGER_DELAYED) <= 1


def test_a_script_that_has_sent_any_other_code_has_no_late_pulse():
    labs = Labs({"a": [("a", "trigger input", "{}")]})
    sent = [(1, 1), *((2.1 + number / 20, 5) for number in range(300))]
    for time_s, code in sent:
        labs.mark(time_s, str(code))
    labs.run()
    assert labs.pulses["a"] == sent


@pytest.mark.parametrize(("offset", "name"), [(64, "eprime"), (0, "psychopy")])
def test_two_labs_scripts_that_send_the_same_codes_together_keep_their_pulses(offset, name):
    keys = f"remote_offset = {offset}"
    labs = Labs({}, keys, keys)
    for trial in range(10):
        labs.mark(1 + 1.5 * trial, "5")
        labs.mark(1.1 + 1.5 * trial, "5", "b", name)
    assert labs.run() == {"a": [5, 5 + offset] * 10, "b": [5 + offset, 5] * 10}


def test_a_script_that_was_taken_for_an_echo_is_cleared_and_its_loss_is_reported():
    labs = Labs({})
    labs.mark(1, "5")
    for time_s, text in [(1.2, "5"), (3, "6"), (5, "7"), (5.05, "7")]:
        labs.mark(time_s, text, stream="second script")
    assert labs.run() == {"a": [5, 6, 7, 7]}
    assert codes(labs.notices.drain()) == [Code.TRIGGER_ECHO, Code.TRIGGER_NOT_SENT]


@pytest.mark.parametrize("name", ["Saga-Markers", "SagaEvents"])
def test_a_stream_that_is_named_for_an_amplifier_never_loops(name):
    labs = Labs({"a": [("a", name, "{}")]}, more="amplifiers.eeg = {driver = 'lsl', name = 'Saga'}")
    labs.mark(1, "7", stream=name)
    assert labs.run() == {"a": [7]}


def test_a_loop_ends_though_the_connector_passed_as_a_script_while_its_cable_was_out():
    labs = Labs({})
    labs.mark(1, "3", stream="trigger input")
    labs.run(3)
    labs.cables = {"a": [("a", "trigger input", "{}")]}
    labs.mark(4, "7", stream="trigger input")
    labs.mark(10, "9", stream="trigger input")
    pulses = labs.run()["a"]
    assert 1 <= pulses.count(7) <= 27
    assert pulses.count(9) == 1


def test_a_loop_through_a_cable_that_changes_the_codes_ends():
    swapped = SimpleNamespace(format=lambda code: str({0: 0, 1: 2, 2: 4, 4: 8, 8: 16}.get(code, 1)))
    labs = Labs({"a": [("a", "trigger input", swapped)]})
    labs.mark(1, "1")
    assert len(labs.run()["a"]) <= 40
    assert labs.pulses["a"][-1][0] < 4


def test_a_script_with_a_marker_for_each_frame_loses_no_pulse_and_one_is_late():
    labs = Labs({})
    sent = [(1 + frame / 120, 1 + frame % 50) for frame in range(240)]
    for time_s, code in sent:
        labs.mark(time_s, str(code))
    assert labs.run() == {"a": [code for _, code in sent]}
    assert len(set(sent) - set(labs.pulses["a"])) == 1


def test_two_scripts_that_mark_every_trial_together_have_no_late_pulse():
    labs = Labs({})
    sent = [(1 + trial / 4 + code / 1000, code) for trial in range(60) for code in (1, 2)]
    for time_s, code in sent:
        labs.mark(time_s, str(code), stream=f"script {code}")
    labs.run()
    assert labs.pulses["a"] == sent


@pytest.mark.parametrize("site", ["a", "b"])
def test_a_stream_that_was_only_guessed_to_hold_markers_gets_only_the_named_codes(site):
    box = TriggerCodes(Labs({}, a="codes = { start = 1 }").session, "a")

    def code(text, is_guessed):
        coded = box.code_for(SessionMarker(0.0, text, site, "keyboard", "f", is_guessed))
        return coded and coded.code

    assert [code("65", False), code("65", True), code("start", True)] == [65, None, 1]
