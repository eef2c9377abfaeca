from pathlib import Path

import pytest

from dyadlink.analysis_online.speech.envelope import audio_channels
from dyadlink.config import parse_session
from dyadlink.signals import Signal
from dyadlink.streaming.messages import Hello
from dyadlink.streaming.peer import Peer

SESSION = """
session.name = "x"
sites.b.audio.simulated = true
participants.p2.site = "b"
analysis.trf.mel = {}
"""


@pytest.mark.parametrize(("mel", "n_rows"), [(False, 1), (True, 17)])
def test_another_sites_sound_has_mel_bands_only_if_the_session_asks_for_them(mel, n_rows):
    session = parse_session(SESSION.format(str(mel).lower()), Path("session.toml"))
    voice = Signal("spoken", "p2")
    peer = Peer("b", "our run")
    right, wrong = (
        Hello("run", {}, [(voice, audio_channels(bands))], False, None) for bands in (mel, not mel)
    )
    peer.handle_hello(right, right, session, is_running=False)
    assert len(peer.layout[voice]) == n_rows
    with pytest.raises(ValueError, match="other rows"):
        peer.handle_hello(wrong, right, session, is_running=False)
