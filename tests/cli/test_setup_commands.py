"""`init` and `devices`: what they give must load as a session file."""

import ctypes.util
import re
import sys
from pathlib import Path

import pytest
from serial.tools.list_ports_common import ListPortInfo

from dyadlink.cli import setup
from dyadlink.config import load_session, parse_session
from dyadlink.config.amplifiers import PluginAmplifier
from dyadlink.config.starter_files import template
from dyadlink.errors import DyadlinkError
from dyadlink.hardware import discovery
from dyadlink.hardware.lsl.resolve import LslStream, candidates


def filled(text):
    ports = iter(range(1, 99))
    text = re.sub('address = "FILL IN"', lambda _: f'address = "host:{next(ports)}"', text)
    return text.replace("FILL IN", "something")


@pytest.mark.parametrize("name", list(setup.Template))
def test_init_and_loading_name_exactly_what_is_left_to_fill_in(tmp_path, capsys, name):
    setup.init(path := tmp_path / "s.toml", name)
    text = path.read_text()
    left = [str(at + 1) for at, line in enumerate(text.split("\n")) if "FILL IN" in line]
    assert re.findall(r"line (\d+)", capsys.readouterr().out) == left
    with pytest.raises(DyadlinkError) as caught:
        load_session(path)
    assert re.findall(r"line (\d+)", str(caught.value)) == left
    with pytest.raises(DyadlinkError, match="left as it is"):
        setup.init(path, setup.Template.PLAIN)
    assert path.read_text() == text


@pytest.mark.parametrize("name", list(setup.Template))
def test_a_template_loads_once_filled_in_with_or_without_its_optional_keys(name):
    text = filled(template(name))
    texts = text, re.sub(r"(?m)^#(?=\S)", "", text)
    bare, whole = (parse_session(text, Path("s.toml")) for text in texts)
    assert bare != whole
    assert bare.analysis.model_dump() == whole.analysis.model_dump(), "said to be the defaults"
    assert not re.search(r"(?m)^# (\[|\w+ =)", text), "an optional key that this test would miss"
    drivers = [a for site in whole.sites.values() for a in site.amplifiers.values()]
    assert not any(isinstance(driver, PluginAmplifier) for driver in drivers)


def test_the_templates_are_the_papers_set_ups():
    perez, gonzalez, baess = (
        parse_session(filled(template(name)), Path("s.toml"))
        for name in ("perez", "gonzalez", "baess")
    )
    assert [(p.amplifier, len(p.channels)) for p in perez.participants.values()] == [
        ("recorder", 27)
    ] * 2
    assert [
        (a.driver, a.n_cap, a.sfreq, a.audio_copy.sound)
        for a in gonzalez.sites["lab"].amplifiers.values()
    ] == [("actiview", 128, 1024, f"spoken by p{n}") for n in (1, 2)]
    assert [
        (site.trigger_box.driver, meg.driver, meg.timecode.channel)
        for site in baess.sites.values()
        for meg in site.amplifiers.values()
    ] == [("parallel", "fieldtrip", "STI101")] * 2


def site_with(keys):
    text = f'session.name = "s"\nparticipants.p.site = "a"\n[sites.a]\n{keys}'
    return parse_session(text, Path("s.toml")).sites["a"]


def test_each_stream_gets_the_keys_that_pick_it_alone():
    hostile = 'a "b"\\\x1b[2J\x7f'
    streams = [
        LslStream(name, kind, source, "pc", str(uid), 4, sfreq, False)
        for uid, (name, kind, sfreq, source) in enumerate(
            [
                (hostile, "EEG", 500, "1"),
                ("Muse", "EEG", 256, "left"),
                ("Muse", "EEG", 256, "right"),
                ("Muse", "ACC", 52, "left"),
                *[("twin", "EEG", 500, "same")] * 2,
                ("PsychoPy", "Markers", 0, "1"),
            ]
        )
    ]
    *amplifiers, markers = (entry.keys for entry in discovery.stream_entries(streams))
    for stream, text in zip(streams, amplifiers, strict=False):
        assert text.isprintable()
        assert candidates(streams, site_with(text).amplifiers["eeg"].keys) == [stream]
    assert site_with(markers).markers == ("PsychoPy",)


def test_ports_are_listed_by_their_lasting_names_though_portaudio_is_missing(
    tmp_path, monkeypatch, capsys
):
    port = ListPortInfo(str(tmp_path / "ttyACM0"), skip_link_detection=True)
    port.vid, port.pid = 0x2341, 0x8037
    (lasting := tmp_path / "serial" / "by-id").mkdir(parents=True)
    (lasting / "usb-Arduino").symlink_to(port.device)
    (tmp_path / "parport0").touch()
    monkeypatch.setattr(discovery, "DEV", tmp_path)
    monkeypatch.setattr(discovery.list_ports, "comports", lambda: [port])
    monkeypatch.setattr(setup, "SEARCH_S", 0)
    monkeypatch.setattr(ctypes.util, "find_library", lambda _: None)
    monkeypatch.delitem(sys.modules, "sounddevice", raising=False)
    setup.devices()
    said = capsys.readouterr().out
    assert "needs the PortAudio library" in said
    boxes = [site_with(keys).trigger_box for keys in re.findall("trigger_box = .*", said)]
    assert [(box.driver, Path(box.port).name) for box in boxes] == [
        ("mmbt-s", "usb-Arduino"),
        ("parallel", "parport0"),
    ]
