import re
import unicodedata
from pathlib import Path

import pytest

from dyadlink.config import agreed_settings, differences, load_session, parse_session, pick_channels
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Channel

PATH = Path("lab/pilot.toml")
END = 'amplifier = "eeg"\n'


@pytest.fixture
def example():
    """A complete session file with every table that a lab needs."""
    return """\
[session]
name = "pilot"

[sites.espoo]
address = "127.0.0.1:7400"                   # where others reach it; none if it only connects
public_key = "..."                           # printed by `dyadlink keygen`
audio = { device = "system", block = 128 }   # or { file = "voice.flac" }, or leave out

[sites.espoo.amplifiers.meg]
driver = "lsl"
name = "MEG-1"

[sites.helsinki]
public_key = "..."

[sites.helsinki.amplifiers.eeg]
driver = "file"
path = "p2.vhdr"

[participants.p1]
site = "espoo"
amplifier = "meg"

[participants.p2]
site = "helsinki"
amplifier = "eeg"
"""


def refusal(text):
    with pytest.raises(DyadlinkError) as caught:
        parse_session(text, PATH)
    sentence = str(caught.value)
    assert str(PATH) in sentence
    assert re.fullmatch(r".{20,280}[.?]", sentence)
    return sentence


def test_the_complete_example_loads_with_the_stated_defaults(example):
    session = parse_session(example, PATH)
    assert (session.reference, session.listener("helsinki", "espoo").name) == ("espoo", "espoo")
    assert session.sites["espoo"].address == ("127.0.0.1", 7400)
    assert session.sites["helsinki"].amplifiers["eeg"].path == Path.cwd() / "lab" / "p2.vhdr"
    assert (session.microphones("espoo"), session.earphones("espoo")) == ({"p1": 1}, {"p1": (1, 2)})
    stated = {
        "window_s": 4,
        "hop_s": 0.125,
        "bands": {"delta": (1, 3), "theta": (4, 8), "alpha": (9, 12), "beta": (15, 20)},
    }
    assert (session.analysis.trf.band, session.analysis.trf.length_s) == ((1, 8), 0.6)
    assert session.analysis.model_dump(include=set(stated)) == stated


@pytest.mark.parametrize(
    ("old", "new", "place", "remedy"),
    [
        ("address", "adress", 'sites.espoo has an unknown key "adress"', 'mean "address"?'),
        (":7400", "", "sites.espoo.address", "a host and a port"),
        (":7400", ":65535", "sites.espoo.address", "below 65535"),
        ('name = "pilot"', "", "session.name is missing", "Add it under [session]"),
        ('"pilot"', "2024-01-02", "session.name is 2024-01-02, a date", "in quotes"),
        ('"pilot"', "\u201cpilot\u201d", "line 2", "curly quotes"),
        ('"pilot"', '"a"\nname = "b"', "line 3", "once"),
        ('name = "pilot"', 'name\u00a0= "pilot"', "line 2", "no-break"),
        ("[session]", "```toml\n[session]", "line 1", "backticks"),
        ("block = 128", 'block = "big"', "sites.espoo.audio.block", "a whole number"),
        ("block = 128", 'file = "a.wav"', "sites.espoo.audio", "exactly one of"),
        ('"lsl"', '"lls"', "sites.espoo.amplifiers.meg.driver", 'mean "lsl"?'),
        ('driver = "lsl"', "", "sites.espoo.amplifiers.meg has no driver", "Add one"),
        ('name = "MEG-1"', "", "meg.name is missing", "under [sites.espoo.amplifiers.meg]"),
        ('"p2.vhdr"', r'"C:\data\p2.vhdr"', "line 18", "'single quotes'"),
        ('"p2.vhdr"', r'"data\new.vhdr"', "eeg.path", "'single quotes'"),
        ('site = "espoo"', 'site = "espo"', "participants.p1.site", 'mean "espoo"?'),
        ('amplifier = "meg"', 'amplifier = "mg"', "participants.p1.amplifier", 'mean "meg"?'),
        ("helsinki.amp", "helsinky.amp", "p2.amplifier", "Add [sites.helsinki.amplifiers.eeg]"),
        ("[participants.p1]", "[participants]", "participants.site", "[participants.NAME]"),
        ("participants.p2", "participants.P1", '"p1" is taken twice', "its own name"),
        ("participants.p2", "participants.Päivi", "line 24", "in quotes"),
        (END, END + 'microphone = "none"', "participants.p2.microphone", 'or "off"'),
        (END, END + "channels = [1, 2]", "participants.p2.channels holds 1", "in quotes"),
        (END, END + '[participants.p3]\nsite = "espoo"', "both on output 1", "earphones"),
        (END, END + '[participants.p3]\nsite = "helsinki"\n' + END, "p2 and p3", "their own"),
        (END, END + "[analysis]\nhop_s = 0.1", "analysis.hop_s", "nearest is 0.1015625"),
        (END, END + "[analysis]\nhop_s = 0,25", "line 28", "decimal point"),
        (END, END + "[analysis]\nhop_s = 0.375", "window_s of 4", "Change either"),
        (END, END + "[analysis]\nwindow_s = 1e308", "analysis.window_s", "equal to 60"),
        (END, END + "[analysis.bands]\nmu = [13, 8]", "analysis.bands.mu", "lower and then"),
        (END, END + '[analysis.bands]\nmu = "8-13"', "analysis.bands.mu", "as in [4, 8]"),
        (END, END + "[audio]\nsidetone_db = true", "sidetone_db = true", "Give it a value"),
        (END, END + "[audio]\nsidetone_db = nan", "audio.sidetone_db", "equal to 24"),
        (END, END + '[[audio.routes]]\nto = "p1"', "audio.routes.from", "to entry 1"),
        (END, END + "a = " + "[" * 1200, "nested too deeply", "right file?"),
    ],
    ids=lambda text: text[-24:],
)
def test_a_mistake_gives_one_line_with_its_place_and_its_remedy(example, old, new, place, remedy):
    sentence = refusal(example.replace(old, new, 1))
    assert place in sentence
    assert remedy in sentence


def test_one_lsl_stream_under_two_names_cannot_pass_for_two_brains(example):
    twin = '[sites.espoo.amplifiers.twin]\ndriver = "lsl"\nname = "MEG-1"\n'
    wearer = '[participants.p3]\nsite = "espoo"\namplifier = "twin"\nearphones = [3, 4]\n'
    assert "p1 and p3 would share channels" in refusal(example + twin + wearer)
    assert parse_session(example + twin.replace("MEG-1", "MEG-2") + wearer, PATH)


@pytest.mark.parametrize(
    ("addition", "limit"),
    [
        (lambda n: "".join(f"[sites.s{at}]\n" for at in range(n - 2)), 8),
        (lambda n: "".join(f'[participants.x{at}]\nsite="helsinki"\n' for at in range(n - 2)), 16),
        (lambda n: f'[sites.espoo.amplifiers.x]\ndriver="simulated"\nn_channels={n}', 1024),
        (lambda n: f'[sites.espoo.amplifiers.x]\ndriver="simulated"\nsfreq={n}', 20_000),
    ],
)
def test_each_limit_is_allowed_and_one_more_is_refused(example, addition, limit):
    assert parse_session(example + addition(limit), PATH)
    assert refusal(example + addition(limit + 1)).endswith(f" {limit}.")


def test_a_file_of_1_mb_loads_and_one_byte_more_is_refused(example, tmp_path):
    path = tmp_path / "s.toml"
    path.write_bytes(example.encode().ljust(1_000_000, b"#"))
    assert len(load_session(path).sites) == 2
    path.write_bytes(example.encode().ljust(1_000_001, b"#"))
    with pytest.raises(DyadlinkError, match="limit of 1 MB"):
        load_session(path)


def decomposed(text):
    return unicodedata.normalize("NFD", text)


@pytest.mark.parametrize(
    "save",
    [
        *(
            pytest.param(lambda text, name=name: text.encode(name), id=name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        pytest.param(lambda text: text.replace("\n", "\r\n").encode() + b"\x1a", id="dos"),
        pytest.param(lambda text: text.replace("\n", "\r").encode(), id="old mac"),
        pytest.param(lambda text: decomposed(text).encode(), id="decomposed accents"),
        pytest.param(lambda text: text.replace("e é", "e\u00a0é").encode(), id="no-break space"),
        pytest.param(lambda text: text.replace('"file"\n', '"File "\n').encode(), id="driver"),
        pytest.param(lambda text: text.replace('"helsinki"', '"Helsinki "').encode(), id="site"),
        pytest.param(lambda text: text.replace("s/p2", "s\\\\p2").encode(), id="backslash"),
    ],
)
def test_a_file_means_the_same_however_it_was_saved_or_typed(example, tmp_path, save):
    recording = tmp_path / "données" / "p2.vhdr"
    recording.parent.mkdir()
    recording.write_text("found")
    text = example.replace("pilot", "Pilote été").replace("p2.vhdr", "données/p2.vhdr")
    (tmp_path / "s.toml").write_bytes(save(text))
    session = load_session(tmp_path / "s.toml")
    assert session.session.name == "Pilote été"
    assert session.participants["p2"].site == "helsinki"
    assert session.sites["helsinki"].amplifiers["eeg"].path.samefile(recording)


def test_a_windows_code_page_is_named_with_its_line_and_not_guessed(example, tmp_path):
    (tmp_path / "s.toml").write_bytes(example.replace("pilot", "été").encode("cp1252"))
    with pytest.raises(DyadlinkError, match=r"Line 2 of .* Save the file as UTF-8"):
        load_session(tmp_path / "s.toml")


def test_a_tilde_that_is_nobodys_home_is_part_of_the_name(example):
    session = parse_session(example.replace("p2.vhdr", "~no-such-user/p2.vhdr"), PATH)
    assert session.sites["helsinki"].amplifiers["eeg"].path.name == "p2.vhdr"


def test_sites_may_differ_in_paths_and_addresses_but_not_in_the_window(example):
    theirs = example.replace("p2.vhdr", "x.edf").replace("7400", "80") + "[analysis]\nwindow_s = 8"
    settings = [agreed_settings(parse_session(text, PATH)) for text in (example, theirs)]
    assert differences(*settings) == ["analysis.window_s is 4.0 here and 8.0 there"]


CHANNELS = (
    Channel("Fz", "eeg", "volts"),
    Channel("EOG", "eog", "volts"),
    Channel("Pz", "eeg", "volts", bad=True),
    Channel("Cz", "eeg", "volts"),
)


@pytest.mark.parametrize(
    ("line", "picks"),
    [("", [0, 3]), ('channels = ["cz ", "Pz"]', [3, 2]), ('channels = "Fz"', [0])],
)
def test_channels_are_the_listed_ones_in_order_or_the_good_brain_channels(example, line, picks):
    assert pick_channels(parse_session(example + line, PATH), "p2", CHANNELS) == picks


@pytest.mark.parametrize(
    ("line", "channels", "words"),
    [
        ('channels = ["Oz"]', CHANNELS, 'uses channel "Oz".* only Fz, EOG, Pz, Cz'),
        ('channels = ["Cz", "CZ"]', CHANNELS, '"Cz" is listed twice'),
        ("", CHANNELS[1:3], "has 1 eog, 1 bad"),
    ],
)
def test_a_wrong_channel_names_the_table_to_change(example, line, channels, words):
    with pytest.raises(DyadlinkError, match=rf"{words}.*\[participants\.p2\]"):
        pick_channels(parse_session(example + line, PATH), "p2", channels)


def with_ntp(example, value):
    return example.replace("[sites.helsinki]\n", f"[sites.helsinki]\nntp = {value}\n")


@pytest.mark.parametrize(
    ("value", "servers"),
    [
        ('" Time.Example.org "', [("time.example.org", 123)]),
        ('["10.0.0.1:1123", "fd00::1", "[fd00::1]:123"]', [("10.0.0.1", 1123), ("fd00::1", 123)]),
        ('"off"', []),
    ],
)
def test_ntp_servers_are_hosts_with_or_without_a_port(example, value, servers):
    assert list(parse_session(with_ntp(example, value), PATH).sites["helsinki"].ntp) == servers


@pytest.mark.parametrize(
    "value", ['""', "123", "true", '"ntp://a"', '"a:0"', '"a, b"', '["a", "b", "c", "d", "e"]']
)
def test_what_is_no_list_of_ntp_servers_is_refused(example, value):
    assert "ntp" in refusal(with_ntp(example, value))
