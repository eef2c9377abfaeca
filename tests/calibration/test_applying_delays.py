"""A later session applies the delays in a calibration's file."""

import codecs

import msgspec
import pytest

from dyadlink.calibration.metrics import Measurements, measured
from dyadlink.calibration.report import make_report
from dyadlink.config import parse_session
from dyadlink.errors import DyadlinkError
from dyadlink.site.measured_delays import apply_calibration

SESSION = """
session.name = "s"
participants.p.site = "Åbo"
[sites."Åbo"]
calibration = "calibration.json"
audio = { device = "card", block = 128 }
amplifiers.eeg = { driver = "lsl", name = "EEG-1" }
"""


def write(folder, card_ms=2.5, amplifier_ms=23.0):
    found = Measurements([measured("card_unreported_ms", "Åbo", "", card_ms)])
    if amplifier_ms:
        found.metrics.append(measured("amplifier_delay_ms", "Åbo", "eeg", amplifier_ms))
    report = make_report(parse_session(SESSION, folder / "s.toml"), "Åbo", found, 1.8e9, [])
    (folder / "calibration.json").write_bytes(msgspec.json.encode(report))
    return folder / "calibration.json"


def apply(folder, old="", new=""):
    session, event = apply_calibration(
        parse_session(SESSION.replace(old, new), folder / "s.toml"), "Åbo"
    )
    site = session.sites["Åbo"]
    return site.audio.unreported_ms, site.amplifiers["eeg"].delay_ms, event


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_measured_delays_are_applied_however_the_file_was_saved_again(tmp_path, encoding):
    path = write(tmp_path)
    path.write_bytes(codecs.encode(path.read_text("utf-8") + "\r\n", encoding))
    card_ms, amplifier_ms, event = apply(tmp_path)
    assert (card_ms, amplifier_ms) == (2.5, 23)
    assert (event.unreported_ms, event.amplifier_delays_ms) == (2.5, {"eeg": 23})


def test_a_delay_in_the_session_file_wins_and_the_operator_is_told(tmp_path):
    write(tmp_path)
    _, amplifier_ms, event = apply(tmp_path, '"EEG-1"', '"EEG-1", delay_ms = 0')
    assert (amplifier_ms, event.amplifier_delays_ms) == (0, {})
    assert 'amplifier "eeg" keeps the session file\'s own value' in event.text


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("128", "256", "the audio interface had block = 128, and now it is 256"),
        ("EEG-1", "EEG-2", 'amplifier "eeg" had name = "EEG-1"'),
        ("calibration.json", "other.json", "There is no file"),
    ],
)
def test_delays_are_not_applied_to_other_devices(tmp_path, old, new, said):
    write(tmp_path)
    with pytest.raises(DyadlinkError, match=said):
        apply(tmp_path, old, new)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"format_version":1', '"format_version":2', "Upgrade dyadlink"),
        ('"format":', '"other":', "is not a calibration's result"),
        ('"ms":23.0', '"ms":23e3', "is not a calibration's result"),
        ('"delays":{', "", "is not a calibration's result"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, old, new, said):
    path = write(tmp_path)
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(DyadlinkError, match=said):
        apply(tmp_path)


def test_a_loop_that_bypassed_the_converters_gives_nothing_to_apply(tmp_path):
    write(tmp_path, card_ms=-5.3, amplifier_ms=None)
    with pytest.raises(DyadlinkError, match="holds no delay for the devices at Åbo"):
        apply(tmp_path)
