"""People at one site who have the same input are warned of, and their session file still loads."""

from pathlib import Path

import pytest

from dyadlink.config import parse_session
from dyadlink.config.checks.microphones import shared_microphones
from dyadlink.notices import Code
from dyadlink.replaying.session_file import from_session

SESSION = """
[session]
name = "one room"
[sites.lab]
audio = { simulated = true }
inputs = { room = 1 }
amplifiers.eeg = { driver = "simulated" }
[participants.p1]
site = "lab"
amplifier = "eeg"
[participants.p2]
site = "lab"
"""


@pytest.mark.parametrize(
    ("more", "sharing"),
    [
        ("", "p1 and p2 share microphone 1"),
        ('microphone = 2\n[experimenters.anna]\nsite = "lab"', "p2 and anna share microphone 2"),
        ("microphone = 2", None),
        ('microphone = "off"', None),
    ],
)
def test_a_shared_input_is_named_with_its_people(more, sharing):
    session = parse_session(SESSION + more, Path("session.toml"))
    warnings = shared_microphones(session, "lab")
    assert [sharing in warning.text for warning in warnings] == ([True] if sharing else [])
    replayed = from_session(session, 1.0).notices.drain()
    assert [one for one in replayed if one.code is Code.MICROPHONE_SHARED] == warnings
