from pathlib import Path

import numpy as np
import pytest
import soundfile

from dyadlink.config import parse_session, pick_channels
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.registry import open_amplifier
from dyadlink.hardware.triggers.lines import SimulatedLines
from dyadlink.signals import Channel

TIMECODE = 'timecode = { channel = "STI101", bit = 3 }'
COPY = 'audio_copy = { channel = "AUX", sound = "Spoken by P1" }'


def session(keys, site='audio = { simulated = true }\ntimecode = { line = "simulated" }'):
    text = (
        f'session.name = "x"\nparticipants.p1 = {{ site = "a", amplifier = "eeg" }}\n'
        f"[sites.a]\n{site}\n[sites.a.amplifiers.eeg]\n{keys}"
    )
    return parse_session(text if "driver" in keys else f'{text}\ndriver = "simulated"', Path("x"))


def test_the_brain_the_trigger_and_the_sound_are_all_late_by_the_hidden_delay(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(48_000) / 48_000 * 2 * np.pi * 90), 48_000)
    site = f"audio = {{ file = '{tmp_path / 'a.wav'}' }}\ntimecode = {{ line = 'Simulated' }}"
    prompt, late = (
        open_amplifier(session(f"{TIMECODE}\n{COPY}\nsfreq = 1000\n{more}", site), "a", "eeg")
        for more in ("", "hidden_delay_ms = 23.4")
    )
    line = SimulatedLines(iter([0.1, 0.115]).__next__)
    line.write(8)
    line.write(0)
    late.connect_trigger(line.words_at)
    data = np.concatenate([late.read(*part) for part in [(0, 7), (7, 7), (7, 900)]], axis=1)

    assert [(c.name, c.type) for c in late.layout.channels[32:]] == [
        ("STI101", "stim"),
        ("AUX", "misc"),
    ]
    assert (np.flatnonzero(data[32]).tolist(), data[32].max()) == (list(range(124, 139)), 8)
    true_s = np.arange(100, 900) / 1000 - 0.0234
    assert data[33, 100:] == pytest.approx(np.sin(2 * np.pi * 90 * true_s), abs=0.002)
    eeg = prompt.read(0, 900)[0]
    lags = np.arange(20, 27, 0.2)
    shifted = [np.interp(np.arange(100, 900) - lag, np.arange(900), eeg) for lag in lags]
    likeness = [np.corrcoef(one, data[0, 100:])[0, 1] for one in shifted]
    assert lags[np.argmax(likeness)] == pytest.approx(23.4, abs=0.1)


@pytest.mark.parametrize(
    ("keys", "site", "words"),
    [
        (TIMECODE, "", "writes no timecode"),
        (COPY, "", "no sound that a records"),
        (COPY.replace("Spoken", "heard"), "audio = { simulated = true }", '"spoken by p1"'),
        (COPY, 'audio = { device = "x" }', "cannot copy"),
        (f"{COPY}\nsfreq = 64", "audio = { simulated = true }", "125 Hz or more"),
        (COPY.replace("AUX", "cz"), "audio = { simulated = true }", "one of its EEG channels"),
        (TIMECODE.replace("3", "24"), "", "timecode.bit is 24"),
        ('timecode = "STI101"', "", 'as in timecode = { channel = "STI101" }'),
        ("", "timecode = { line = 'simulated', site_number = 32 }", "site_number is 32"),
        ("", "timecode = { line = 'COM3' }", "simulated"),
        ("delay_ms = 2300", "", "delay_ms is 2300"),
    ],
)
def test_keys_that_cannot_work_are_refused_at_once(keys, site, words):
    with pytest.raises(DyadlinkError) as caught:
        open_amplifier(session(keys, site), "a", "eeg")
    assert words in str(caught.value)


def test_a_channel_that_a_real_file_lacks_is_refused_with_the_nearest(data):
    path = data / "vendor" / "sample_audvis_trunc_raw_sss.fif"
    keys = f"driver = 'file'\npath = '{path}'\ntimecode = {{ channel = 'STI014' }}"
    with pytest.raises(DyadlinkError, match='Did you mean "STI 014"'):
        open_amplifier(session(keys), "a", "eeg")


def test_a_copy_or_trigger_that_is_labelled_eeg_is_not_analysed_as_brain():
    channels = tuple(Channel(name, "eeg", "volts") for name in ("Cz", "aux", "STI101", "Pz"))
    assert pick_channels(session(f"{TIMECODE}\n{COPY}"), "p1", channels) == [0, 3]
