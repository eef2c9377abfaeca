"""A session file as people type it gives the clean result, or the line and the cause."""

import re
import tomllib
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dyadlink.config import load_session, parse_session
from dyadlink.config.diagnostics.line_numbers import key_lines
from dyadlink.errors import DyadlinkError

PATH = Path("s.toml")
FULL = """\
[session]
name = "Pilote été"

[sites."Åbo lab"]
address = "lab.example.org:7400"  # “ours”, see C:\\notes
audio = { device = "Fireface", sfreq = 48000, unreported_ms = 1.5 }
markers = ["Psycho Py"]
timecode = { line = "box", bit = 7 }
results = { osc = "localhost:9000", hybrid_harmony = true, rvalues = "coherence" }
share = "analysis"

[sites."Åbo lab".trigger_box]
driver = "triggerbox"
port = "COM3"
pulse_ms = 4.5
codes = { "début" = 1, rest = 2 }

[sites."Åbo lab".amplifiers.meg]
driver = "lsl"
name = "MEG-1"
delay_ms = -12.5
triggers = { channel = "STI101", mask = 255 }

[sites.helsinki]
audio = { file = "new takes/é/voice.flac" }

[sites.helsinki.amplifiers.eeg]
driver = "simulated"
sfreq = 1024

[sites.helsinki.amplifiers.biosemi]
driver = "actiview"
address = "localhost:8888"
sfreq = 2048.0
cap = "biosemi64"
reference = ["EXG1", "EXG2"]
ch_types = { EXG3 = "eog" }
units = { "AUX*" = "0.1 µV" }
montage = "new takes/é/cap.bvef"

[sites.helsinki.amplifiers.recorder]
driver = "rda"
address = "recorder-pc"

[sites.helsinki.amplifiers.board]
driver = "brainflow"
board = "cyton"
serial_port = "COM4"

[participants."Päivi"]
site = "Åbo lab"
amplifier = "meg"
channels = [
    "Cz",
    "Pz",
]

[participants.p2]
site = "helsinki"
amplifier = "eeg"

[participants.p2.cleaning]
reference = "average"
line_hz = 50
artifact_ratio = 7.5
bad_channels = ["T7"]
ica = "new takes/é/voice.flac"

[[audio.routes]]
from = "p2"
to = "Päivi"

[[audio.routes]]
from = "stimuli"
to = ["Päivi"]
gain_db = -6

[analysis]
hop_s = 0.25
measures = ["coherence"]
bands = { delta = [0.5, 3.5], alpha = [8, 12] }
regions = { front = ["Fz", "Cz"] }
blocks = { rest = { start = "début", end = "fin" } }

[analysis.trf]
band = [1.5, 8]
mel = true
"""


def line_of(part):
    return FULL[: FULL.index(part)].count("\n") + 1


def refusal(text):
    with pytest.raises(DyadlinkError) as caught:
        parse_session(text, PATH)
    return str(caught.value)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('Åbo lab".amplifiers', unicodedata.normalize("NFD", 'Åbo lab".amplifiers')),
        ('"Pilote été"', '" Pilote\xa0été\u200b "'),
        ('site = "Åbo lab"', 'site = "åBO\xa0lab "'),
        ('"triggerbox"', '"TriggerBox"'),
        ('"box"', '"BOX"'),
        ('"analysis"', '"Analysis "'),
        ('"average"', '"Average"'),
        ('"coherence"', '"Coherence"'),
        ('"lab.example.org:7400"', '"TCP://lab.example.org:7400\u200b"'),
        ("1024", '"1024"'),
        ("line_hz = 50", 'line_hz = "50"'),
        ("7.5", '"7.5"'),
        ('"actiview"', '"ActiView"'),
        ('"biosemi64"', '"BioSemi 64"'),
        ('"eog"', '"EOG"'),
        ("\u00b5V", "\u03bcV"),
        ('"recorder-pc"', '"\u202arecorder-pc\xa0"'),
        ('"COM3"', '"COM3\u200b"'),
        ('"COM4"', '"COM4 "'),
        ('"MEG-1"', '"MEG-1\xa0"'),
        ('"new takes/é/voice.flac"', r"'new takes\é\voice.flac'"),
        ('"new takes/é/voice.flac"', r'"new takes\\é\\voice.flac"'),
        ('"new takes/é/voice.flac"', "'\"new takes\\é\\voice.flac\"'"),
        ("new takes/é/voice.flac", "\u202aNew Takes/É/VOICE.flac"),
    ],
)
def test_another_spelling_gives_the_same_session(tmp_path, old, new):
    sound = tmp_path / "new takes" / unicodedata.normalize("NFD", "é") / "voice.flac"
    sound.parent.mkdir(parents=True)
    sound.touch()
    sound.with_name("cap.bvef").touch()
    assert old in FULL
    clean, typed = (parse_session(t, tmp_path / PATH) for t in (FULL, FULL.replace(old, new)))
    assert typed.participants["p2"].cleaning.ica.samefile(sound)
    assert typed == clean


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"new takes/é/voice.flac"', r'"C:\takes\new.flac"', "backslash for an escape"),
        ('"new takes/é/voice.flac"', r'"\\nas/voice.flac"', "backslash for an escape"),
        ('"new takes/é/voice.flac"', r'"C:\Users\voice.flac"', "'single quotes'"),
        ('ica = "new takes/é/voice.flac"', r'ica = "fits\run1-ica.fif"', "'single quotes'"),
        ('ica = "new takes/é/voice.flac"', r'ica = "fits\"', "'single quotes'"),
        ('"COM3"', r'"\\.\COM10"', "'single quotes'"),
        ('"new takes/é/cap.bvef"', r'"caps\new.bvef"', "backslash for an escape"),
        ("0.1 µV", "0,1 µV", '"0.1 uV"'),
        ('"COM3"', "COM3", 'text in "quotes"'),
        ('"COM3"', "'COM3", 'text in "quotes"'),
        ('"COM3"', "„COM3“", "curly quotes"),
        ('"COM3"', '"COM3”', "curly quotes"),
        ('"lab.example.org:7400"', "lab.example.org:7400", 'text in "quotes"'),
        ("4.5", "4,5", "decimal point"),
        ("4.5", '"4,5"', "decimal point"),
        ("1.5 }", "1,5 }", "decimal point"),
        ("[1.5, 8]", "[1,5, 8]", "decimal point"),
        ("[1.5, 8]", "[1,5; 8]", "decimal point"),
        ("[0.5, 3.5]", "[0,5, 3,5]", "decimal point"),
        ("4.5", "4.5 ms", "without its unit"),
        ("0.25", ".25", "0 before"),
        ("48000", "48 000", "without spaces"),
        ("48000", "48.000", "8000"),
        ("-12.5", "\u221212.5", "plain hyphen"),
        ("mel = true", "mel = True", "lower case"),
        ("mel = true", "mel =", "Give the key a value"),
        ("mel = true", "mel = true // bands", "comment with #"),
        ('["T7"]', '"T7", "T8"', "[brackets]"),
        ('["T7"]', '["T7" "T8"]', "a comma between"),
        ('["T7"]', '["T7"', "Close its bracket"),
        ("mask = 255 }", "\nmask = 255 }", "on one line"),
        ('"Pz"', "7", "text in quotes"),
        ("pulse_ms", "Pulse_MS", 'mean "pulse_ms"'),
        ("sfreq = 1024", 'ntp = "a"', "under [sites.NAME]"),
        ('driver = "simulated"', 'driver = "simulatd"', 'mean "simulated"'),
        ('site = "helsinki"', 'site = "Helsingfors"', "no site"),
        ('from = "stimuli"', 'from = "stimulus"', 'mean "stimuli"'),
        ("rest = 2", "rest = 200", "timecode"),
        ('rvalues = "coherence"', 'rvalues = "power correlation"', "analysis.measures"),
    ],
)
def test_a_slip_gives_its_line_and_its_cause(old, new, cause):
    sentence = refusal(FULL.replace(old, new, 1))
    assert re.match(rf"In s.toml, line {line_of(old)}\b", sentence), sentence
    assert cause in sentence


def test_two_headings_that_differ_only_in_their_spaces_do_not_replace_each_other():
    assert '"Åbo lab" twice' in refusal(FULL.replace('Åbo lab".trig', 'Åbo\xa0lab".trig'))


@pytest.mark.parametrize("wrong", ["2024-01-02", "[[]]", "{ what = [1] }"])
def test_every_key_with_a_value_of_no_use_is_refused_on_its_line(wrong):
    lines = FULL.split("\n")
    keyed = [at for at, line in enumerate(lines) if re.match(r"\w+ = .*[^[]$", line)]
    assert len(keyed) > 35
    for at in keyed:
        changed = [*lines[:at], f"{lines[at].split()[0]} = {wrong}", *lines[at + 1 :]]
        assert f"line {at + 1}: " in refusal("\n".join(changed))


@settings(max_examples=150)
@given(
    st.integers(0, len(FULL)),
    st.integers(0, 6),
    st.text("\"'\\[]{},.=#\n \t0-é“", max_size=3),
)
def test_no_slip_of_the_hand_gives_anything_but_a_session_or_a_sentence(at, gone, typed):
    text = FULL[:at] + typed + FULL[at + gone :]
    try:
        parse_session(text, PATH)
    except DyadlinkError as error:
        sentence = str(error)
    else:
        sentence = None
    assert sentence is None or re.match(r"In s.toml, line \d+", sentence)


def test_lines_are_found_past_all_that_toml_allows():
    text = (
        'a = """x = 1\n[no]\\"""" # b = 2\n'
        "'b.c' . d = '''\n]'''\n"
        "when = 1979-05-27 07:32:00\n"
        '[[e]]\n[[e]]\n[e."f]"]\n'
        "g = [ # [\n  [1, 2],\n  { h = {}, i = [] },\n]\n"
    )
    assert tomllib.loads(text)["e"][1]["f]"]["g"][1]["i"] == []
    lines = key_lines(text)
    places = [("a",), ("b.c", "d"), ("when",), ("e", 0), ("e", 1), ("e", 1, "f]", "g", 1, "i")]
    assert [lines[place] for place in places] == [1, 3, 5, 6, 7, 11]
    assert {place[0] for place in lines} == {"a", "b.c", "when", "e"}


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("s.toml.txt", FULL.encode(), "take the .txt off"),
        ("s.toml", b"{\\rtf1\\ansi [session]}", "plain text"),
        ("s.toml", FULL.replace("\n", "\r").encode("cp1252"), "Line 2 "),
    ],
)
def test_what_an_editor_did_to_the_file_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(DyadlinkError, match=cause):
        load_session(tmp_path / "s.toml")
