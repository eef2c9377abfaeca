"""Input far past each stated limit gets its sentence with next to no memory.

Each subject's own tests have the very edge, and tests/system/test_admission.py the messages.
"""

import struct

import numpy as np
import pytest
import soundfile

from dyadlink import load_session, read_recording
from dyadlink.cli.controls import mark
from dyadlink.config.stimuli import Stimulus
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.stimuli import make_sound
from dyadlink.recording.xdf import chunks
from dyadlink.streaming.transport.keys import read_keys
from rig.memory import capped

SITE = '[session]\nname = "x"\n[participants.p]\nsite = "a"\n[sites.a]\n'
AMPLIFIER = '[sites.a.amplifiers.x]\ndriver = "simulated"\n'
HUGE = 2**31


def refusal(call, *arguments):
    with capped(100), pytest.raises(DyadlinkError) as raised:
        call(*arguments)
    return str(raised.value)


def hollow(path, head):
    """2 GB that take no room on the disk."""
    with path.open("wb") as file:
        file.write(head)
        file.truncate(len(head) + HUGE)
    return path


def test_the_cap_holds():
    with capped(100), pytest.raises(MemoryError):
        np.empty(200_000_000, np.uint8)


@pytest.mark.parametrize(
    ("addition", "limit"),
    [
        ("".join(f"[sites.s{at}]\n" for at in range(5000)), " 8."),
        ("".join(f'[participants.x{at}]\nsite="a"\n' for at in range(5000)), " 16."),
        (f"{AMPLIFIER}n_channels = {10**12}", " 1024."),
        (f"{AMPLIFIER}sfreq = 1e12", " 20000."),
        (f"[sites.{'x' * 900_000}]", " 64"),
        ("[stimuli.x]\ntone_hz = 500\nduration_s = 1e12", " 1800."),
    ],
    ids=["sites", "participants", "channels", "rate", "name", "tone"],
)
def test_a_session_that_is_too_large(tmp_path, addition, limit):
    (tmp_path / "s.toml").write_text(SITE + addition)
    assert limit in refusal(load_session, tmp_path / "s.toml")


@pytest.mark.parametrize("read", [load_session, read_keys])
def test_a_text_file_of_2_gb(tmp_path, read):
    assert "limit of 1 MB" in refusal(read, hollow(tmp_path / "s.toml", SITE.encode()))


def test_a_marker_of_10_mb():
    assert "4096 bytes at most" in refusal(mark, "x" * 10**7)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        pytest.param("a." * 20_000 + "a = 1", "nested too deeply", id="key"),
        pytest.param('"a".' * 20_000 + "a = 1", "nested too deeply", id="quoted key"),
        pytest.param("[" + "a." * 400_000 + "a]", "nested too deeply", id="heading"),
        pytest.param("a = " + "{ a.a.a.a = " * 99, "nested too deeply", id="inline tables"),
        pytest.param('a = "' + '\\"' * 400_000, "not valid TOML", id="unclosed string"),
        pytest.param('a = """' + '\\"""' * 200_000, "not valid TOML", id="unclosed long string"),
        pytest.param("a = " + " " * 900_000 + "!", "not valid TOML", id="spaces"),
    ],
)
def test_a_line_that_would_take_a_parser_hours(tmp_path, line, cause):
    (path := tmp_path / "s.toml").write_text(f'secret_key = ""\n{line}\n')
    for read in (load_session, read_keys):
        assert f"line 2 is {cause}" in refusal(read, path)


def test_a_stimulus_of_6_hours(tmp_path):
    soundfile.write(path := tmp_path / "long.wav", [], 48_000, "PCM_16")
    hollow(path, path.read_bytes()[:-4] + struct.pack("<I", HUGE))
    assert "limit of 1800 s" in refusal(
        make_sound, "x", Stimulus.model_construct(file=path), 48_000
    )


def test_a_recording_whose_header_has_2_gb(tmp_path):
    path = hollow(tmp_path / "a.xdf", chunks.MAGIC + struct.pack("<BIH", 4, HUGE, 1))
    assert "not a dyadlink recording" in refusal(read_recording, path)
