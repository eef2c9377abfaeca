"""A site's triggers, out through a pseudo-terminal and in from real recordings."""

import math
import re
from pathlib import Path

import mne
import numpy as np
import pytest

from dyadlink.acquisition.trigger_markers import ChannelMarkers
from dyadlink.config import parse_session
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.registry import open_amplifier
from dyadlink.notices import Code, Notices
from dyadlink.runtime.clock import now
from dyadlink.signals import Block, Channel, Layout, SessionMarker
from dyadlink.site.triggers.box_check import try_box
from dyadlink.site.triggers.log import TriggerLog
from dyadlink.site.triggers.output import TriggersOut
from dyadlink.streaming.messages import Control
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.boxes import Box
from rig.notices import History, codes, only, select
from rig.trigger_channels import sample, write_their_way
from rig.waiting import wait_for


def session(site="", amplifier="", b=""):
    driver = "" if "driver" in amplifier else 'driver = "simulated"'
    text = f"""
        session.name = "x"
        participants.p1 = {{ site = "a", amplifier = "eeg" }}
        stimuli.beep = {{ tone_hz = 500 }}
        [sites.a]\n{site}\n[sites.a.amplifiers.eeg]\n{driver}\n{amplifier}
        [sites.b]\namplifiers.meg.driver = "simulated"\naddress = "127.0.0.1:7400"\n{b}
    """
    return parse_session(text, Path("x"))


def table(box, keys=""):
    return f"[sites.a.trigger_box]\ndriver = '{box.driver}'\nport = '{box.port}'\n{keys}"


class Site:
    """Only the trigger box of site a, with its recording."""

    def __init__(self, keys, unix_s=float):
        self.notices = Notices()
        self.clock = SessionClock(True)
        self.events = []
        self._history = History(self.notices)
        self.clock.span = RunInterval(now(), now(), math.inf)
        self.log = TriggerLog(self, self.clock, self.notices)
        self.out = TriggersOut(session(keys), "a", [], unix_s, self.log, self.clock, self.notices)

    def add_event(self, event, local_s=None):
        self.events.append((local_s, event))

    def running(self):
        return self.out.running()

    def mark(self, text, site="a", source="script", ago_s=0.0):
        self.out.send(SessionMarker(now() - ago_s, text, site, source))

    def of_kind(self, tag):
        return [event for _, event in self.events if event.__struct_config__.tag == tag]

    def told(self, code, **fields):
        return select(self._history(), code, **fields)


PATIENT = "max_late_ms = 60000\n"


def test_markers_become_their_codes_in_order_and_the_rest_is_reported(tmp_path):
    keys = 'codes = { "Début" = 1, "17" = 2 }\nremote_offset = 64\nstimuli.BEEP = 9'
    with Box("triggerbox", tmp_path / "port") as box:
        site = Site(table(box, PATIENT + keys))
        with site.running():
            for text in ["DÉBUT ", "17", "5", "5", "hello", "5.0", "0", "256", "2.5", "1e999"]:
                site.mark(text)
            site.mark("début", "b")
            site.mark("200", "b")
            site.mark("3", ago_s=100)
            site.mark("4", "a", "eeg")  # neither site's amplifier is heard: it may echo a box
            site.mark("4", "b", "meg")
            site.mark("6", ago_s=-1000)
            due_s = now() + 0.2
            site.out.send(Control(due_s, "play", "beep"))
            wait_for(lambda: len(site.of_kind("trigger")) == 7, "the stimulus")
        codes = [1, 2, 5, 5, 5, 65, 9]
        box.wait_for_bytes(bytes([0, *(word for code in codes for word in (code, 0)), 0]))

    sent = [(time_s, event) for time_s, event in site.events if hasattr(event, "took_s")]
    assert [event.code for _, event in sent] == codes
    assert sent[-1][0] >= due_s == sent[-1][1].marker_s
    assert np.diff([time_s for time_s, _ in sent]).min() >= 0.013
    for (time_s, event), level in zip(sent, box.levels[1::2], strict=False):
        assert time_s - event.took_s / 2 <= level.time_s
        assert event.marker_s + event.late_s == pytest.approx(time_s, abs=1e-6)
    assert [(e.text, e.why.split()[-1]) for e in site.of_kind("trigger_not_sent")] == [
        *((text, "255") for text in ("0", "256", "2.5", "1e999", "200")),
        ("3", "late"),
        ("6", "first"),
    ]
    first, *_, total = site.told(Code.TRIGGER_NOT_SENT)
    assert '"0" from a' in first.text
    assert "8 lines" in first.text
    assert re.findall(r"\d+", total.text) == ["7"]


def test_a_pulse_that_a_connector_publishes_as_a_marker_gets_no_second_pulse(tmp_path):
    with Box("triggerbox", tmp_path / "port") as box:
        site = Site(table(box, PATIENT))
        with site.running():
            site.out.send(SessionMarker(now(), "5", "a", "psychopy", "f1"))
            for number, text in enumerate(["5", "0"]):
                site.out.send(SessionMarker(now(), text, "a", "trigger input", f"e{number}"))
            site.out.send(SessionMarker(now(), "5", "a", "psychopy", "f2"))
            site.mark("6")
            wait_for(lambda: 6 in box.words, "the last pulse")
    assert [word for word in box.words if word] == [5, 5, 6]
    assert site.told(Code.TRIGGER_ECHO, subject="trigger input")
    assert not site.of_kind("trigger_not_sent")


def test_keys_choose_whose_markers_go_out(tmp_path):
    keys = "numbers = false\nremote = false\ncodes.go = 3\namplifiers_at = 'B'"
    with Box("mmbt-s", tmp_path / "port") as box:
        site = Site(table(box, PATIENT + keys))
        with site.running():
            site.mark("7")
            site.mark("go", "b")
            site.mark("go", "b", "meg")
            wait_for(lambda: site.of_kind("trigger"), "the pulse")
        box.wait_for_bytes(b"\0\x03\0")  # no zero after a pulse that the box ends
    assert [event.source for _, event in site.events] == ["meg"]


def test_the_timecode_goes_to_its_line_of_the_box_and_is_low_at_the_end(tmp_path):
    with Box("triggerbox", tmp_path / "port") as box:
        keys = "timecode = { line = 'Box', bit = 6 }\n" + table(box, PATIENT)
        site = Site(keys, unix_s=lambda local_s: local_s - start_s + 1e9 - 0.2)
        start_s = now()
        with site.running():
            wait_for(lambda: box.words.count(64) > 3, "a train")
            site.mark("64")
            site.mark("129")
            wait_for(lambda: site.of_kind("trigger"), "the pulse")
        edges = sum(len(train.edges_s) for train in site.log.trains)
        wait_for(
            lambda: (np.diff(np.array(box.words) & 64) > 0).sum() == edges and not box.words[-1],
            lambda: f"{edges} edges and a zero in {box.words}",
        )
    assert {word & ~64 for word in box.words} == {0, 129}
    assert "bit 6 (worth 64)" in site.told(Code.TRIGGER_NOT_SENT)[0].text


def test_an_unplugged_box_is_reported_while_idle_and_nothing_old_goes_to_it_afterwards(tmp_path):
    with Box("cedrus", tmp_path / "port") as box:
        site = Site(table(box, PATIENT))
        with site.running():
            wait_for(lambda: box.words == [0], "low lines")
            box.unplug()
            wait_for(lambda: site.told(Code.TRIGGER_BOX_LOST), "the report")
            site.mark("1")
            wait_for(lambda: site.of_kind("trigger_not_sent"), "the lost marker")
            box.plug()
            wait_for(lambda: site.told(Code.TRIGGER_BOX_LOST, is_problem=False), "its return")
            site.mark("2")
            wait_for(lambda: site.of_kind("trigger"), "the pulse")
        wait_for(lambda: len(box.words) == 4, "low lines")
    assert [level[1:] for level in box.levels] == [(0, 0.01), (0, 0.01), (2, 0.01), (0, 0.01)]
    assert (site.notices.active(), site.notices.failed) == ([], False)


@pytest.mark.parametrize(("driver", "ends"), [("triggerbox", b"\0"), ("biosemi", b"")])
def test_trying_a_box_pulses_each_line(tmp_path, driver, ends):
    with Box(driver, tmp_path / "port") as box:
        assert "took the codes 1, 2, 4." in try_box(session(table(box, "lines = 3")), "a")
        box.wait_for_bytes(b"\0\x01" + ends + b"\x02" + ends + b"\x04" + ends)


BOX = "[sites.a.trigger_box]\nport = 'x'\n"
TIMED = "timecode.line = 'box'\n" + BOX


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (BOX + "driver = 'mmbt-s'\nbaud = 1200", "bootloader"),
        (BOX + "driver = 'biosemi'\nlines = 16", "has 8"),
        (BOX + "driver = 'parallel'\nbaud = 9600", "only a serial box"),
        (BOX + "driver = 'triggerbox'\nends_pulses = true", "no pulse_ms"),
        (BOX + "driver = 'biosemi'\ncodes.go = 256", "from 1 to 255"),
        (BOX + "driver = 'biosemi'\ncodes.go = true", "whole number"),
        (BOX + "driver = 'biosemi'\ncodes = { go = 1, GO = 2 }", "twice"),
        (BOX + "driver = 'biosemi'\ncodes.go = 200\nremote_offset = 64", "264 with remote_offset"),
        (BOX + "driver = 'biosemi'\nstimuli.bep = 1", 'Did you mean "beep"'),
        (BOX + "driver = 'biosemi'\namplifiers_at = 'a'", "for ever"),
        (TIMED + "driver = 'BioSemi'\ncodes.go = 130", "is the timecode's"),
        (TIMED + "driver = 'cedrus'\npulse_ms = 30", "15 at most"),
        (TIMED.replace("box'", "simulated'") + "driver = 'cedrus'", 'line = "box"'),
        ("timecode.bit = 8\n" + TIMED + "driver = 'cedrus'", "Give 0 to 7"),
        ("timecode.line = 'box'", "has none"),
    ],
)
def test_keys_that_cannot_work_are_refused_at_once(keys, words):
    with pytest.raises(DyadlinkError) as caught:
        session(keys)
    assert words in str(caught.value)


def test_two_boxes_cannot_pass_each_others_pulses_round():
    other = "trigger_box = { driver = 'biosemi', port = 'y', amplifiers_at = 'a' }"
    with pytest.raises(DyadlinkError, match="for ever"):
        session(BOX + "driver = 'biosemi'\namplifiers_at = 'b'", b=other)


def markers_of(settings, layout, data, size):
    notices = Notices()
    channel = ChannelMarkers(settings, "a", "eeg", layout, notices)
    block = Block(data, np.arange(data.shape[1]) / layout.sfreq)
    blocks = [block[at : at + size] for at in range(0, len(block), size)]
    markers = [marker for block in blocks for marker in channel.add(block)]
    markers += channel.finish()
    told = notices.drain()
    return [[round(marker.time_s * layout.sfreq), int(marker.text)] for marker in markers], told


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("test.bdf", 1),
        ("test.edf", 13),
        ("test.sqd", 2),
        ("test_bdf_stim_channel.bdf", 9),
        ("test_elekta_3ch_raw.fif", 162),
        ("test_move_anon_erm_raw.fif", 0),
    ],
)
def test_a_vendors_file_gives_the_events_that_mne_finds(data, name, count):
    path = data / "vendor" / name
    options = {"allow_maxshield": "yes"} if path.suffix == ".fif" else {}
    raw = mne.io.read_raw(path, verbose="error", **options)
    events = mne.find_events(raw, shortest_event=1, verbose="error")
    expected = (events[:, ::2] - [raw.first_samp, 0]).tolist()
    assert len(expected) == count
    settings = session(amplifier=f"driver = 'file'\npath = '{path}'")
    source = open_amplifier(settings, "a", "eeg")
    samples = source.read(0, source.n_samples)
    for size in (121, 100_000):
        assert markers_of(settings, source.layout, samples, size)[0] == expected


def stim(name, values, amplifier="", site=""):
    layout = Layout(1000, (Channel("Cz", "eeg", "volts"), Channel(name, "stim", "none")))
    data = np.array([np.zeros(len(values)), values])
    return markers_of(session(site, amplifier), layout, data, 500)


def test_biosemis_own_bits_are_left_out_and_inputs_that_float_high_are_pointed_out():
    status = 0x9CFF00 + np.repeat([0, 3, 0, 1 << 16, 4, 0], 10)
    found, told = stim("Status", status)
    assert found == [[10, 0xFF03], [40, 0xFF04]]
    assert (
        'triggers = { channel = "Status", mask = 0xff }'
        in only(told, Code.TRIGGER_CHANNEL_BITS).message
    )
    assert stim("Status", status, "triggers.mask = '0xFF'") == ([[10, 3], [40, 4]], [])
    assert stim("Status", status, "triggers = 'off'") == ([], [])


def test_the_timecodes_bit_makes_no_markers_and_an_undeclared_one_is_pointed_out():
    levels, _ = sample(write_their_way(1_797_841_620_000, 5000.2), 4)
    values = levels * 8
    values[1000:1100] += 5
    for site, keys in [("", ", bit = 3"), (", bit = 3", "")]:
        amplifier = f"timecode = {{ channel = 'sti101'{keys} }}"
        site = f"timecode = {{ line = 'simulated'{site} }}"
        assert stim("STI101", values, amplifier, site) == ([[1000, 5]], [])
    assert "mask = 0xfff7" in only(stim("STI101", values)[1], Code.TRIGGER_CHANNEL_BITS).message


def test_an_analogue_channel_does_not_flood_the_session():
    values = np.append(np.random.default_rng(0).normal(0, 50, 20_000), np.zeros(2000))
    values[-500:-490] = 7
    found, told = stim("TRIG", values)
    assert (len(found), found[-1]) == (201, [21_500, 7])
    assert " 200 " in only(told, Code.TRIGGER_CHANNEL_FLOOD).text


def test_a_trigger_channel_that_is_not_there_is_refused_with_the_nearest():
    with pytest.raises(DyadlinkError, match='Did you mean "STI101"'):
        stim("STI101", [0], "triggers = 'STI 101'")


@pytest.mark.parametrize(("scale", "is_told"), [(1e-6, True), (1, False), (0, False)])
def test_codes_that_were_scaled_to_volts_do_not_vanish_in_silence(scale, is_told):
    layout = Layout(1000, (Channel("DIN", "eeg", "volts"),))
    data = scale * np.repeat([[0.0, 5, 0]], 10, axis=1)
    markers, told = markers_of(session(amplifier="triggers = 'DIN'"), layout, data, 7)
    assert markers == ([[10, 5]] if scale == 1 else [])
    assert (Code.TRIGGER_CHANNEL_ANALOG in codes(told)) == is_told


def test_a_code_that_began_in_a_files_gap_is_not_given_the_time_of_its_end():
    layout = Layout(1000, (Channel("Cz", "eeg", "volts"), Channel("STI", "stim", "none")))
    data = np.repeat([[0, np.nan, 0, 0, 0], [0, 0, 7, 0, 9]], 10, axis=1)
    assert markers_of(session(), layout, data, 7)[0] == [[40, 9]]
