"""`devices` and `check` as a lab runs them, with planted faults, on real LSL, ZeroMQ and JACK."""

import contextlib
import re
import subprocess
import sys
import uuid

import numpy as np
import pylsl
import pytest
import soundfile

from dyadlink.notices import Area, Code, Notices
from dyadlink.runtime.threads import Worker
from rig import jack
from rig.boxes import Box
from rig.lab import DYADLINK, Lab
from rig.notices import codes
from rig.time_servers import ScriptedServer

NAMES = ["Fz", "Cz", "Pz", "Oz", "T7", "T8"]


class Source:
    """10 uV of noise, declared at 250 Hz, and a trigger channel that follows a box."""

    def __init__(
        self, name, unit="uV", sfreq=250, gains=1, ahead_s=0, loses=0, most=None, box=None
    ):
        info = pylsl.StreamInfo(name, "EEG", len(NAMES) + 1, 250, "float32", name)
        info.set_channel_labels([*NAMES, "TRG"])
        info.set_channel_types(["EEG"] * len(NAMES) + ["stim"])
        info.set_channel_units([unit] * len(NAMES) + ["none"])
        self._outlet, self._rng = pylsl.StreamOutlet(info), np.random.default_rng(0)
        self._sfreq, self._gains, self._ahead_s = sfreq, gains, ahead_s
        self._loses, self._most, self._box = loses, most, box
        self._first_s, self._sent, self._shown = None, 0, 0

    def step(self):
        if not self._outlet.have_consumers():
            return
        self._first_s = self._first_s or pylsl.local_clock()
        due = int((pylsl.local_clock() - self._first_s) * self._sfreq)
        counts = np.arange(self._sent, due if self._most is None else min(due, self._most))
        self._sent += len(counts)
        if not len(counts := counts[(counts < 400) | (counts >= 400 + self._loses)]):
            return
        words = self._box.words[self._shown : self._shown + len(counts)] if self._box else []
        self._shown += len(words)
        eeg = 10 * self._rng.normal(size=(len(counts), len(NAMES))) * self._gains
        samples = np.column_stack([eeg, np.pad(words, (0, len(counts) - len(words)))])
        stamps_s = self._first_s + self._ahead_s + counts / self._sfreq
        self._outlet.push_chunk(samples.astype("f4"), stamps_s.tolist())


@contextlib.contextmanager
def sending(sources):
    notices = Notices()
    with Worker("sources", lambda: [source.step() for source in sources], notices, 0.02):
        yield
    assert not notices.active()


@pytest.fixture(scope="module")
def card():
    if reason := jack.what_is_missing():
        pytest.skip(reason)
    with jack.Jack(1024, patient=True, name="dyadlink-check") as server:
        yield server


def check(lab, session, site, *more, **options):
    command = [*DYADLINK, "check", session, "--site", site, "--key", lab.folder / f"{site}.key"]
    return lab.start([*command, "--output", lab.folder / "new", "--wait", 120, *more], **options)


def test_one_run_names_every_planted_fault_and_leaves_a_waiting_site_alone(lab, card):
    faults = {
        "rate": {"sfreq": 256},
        "volts": {"unit": "V"},
        "bare": {"unit": "counts"},
        "leads": {"gains": [1, 0, 1, 1, 30, 1]},
        "gap": {"loses": 25},
        "future": {"ahead_s": 30},
        "mute": {"most": 0},
        "dies": {"most": 300},
    }
    tag = uuid.uuid4().hex
    amplifiers = "".join(
        f'amplifiers.{name} = {{ driver = "lsl", name = "{name} {tag}", '
        'timecode = { channel = "TRG", bit = 7 } }\n'
        for name in faults
    )
    people = "".join(
        f'{name} = {{ site = "a", amplifier = "{name}", microphone = "off", earphones = "off" }}\n'
        for name in ("volts", "bare", "leads")
    )
    with (
        ScriptedServer() as good,
        ScriptedServer(stratum=16) as adrift,
        Box("triggerbox", lab.folder / "port") as box,
        sending([Source(f"{name} {tag}", **fault) for name, fault in faults.items()]),
    ):
        site = f"""
            audio = {{ device = "system", host_api = "JACK" }}
            markers = ["PsychoPy"]
            ntp = ["127.0.0.1:{good.port}", "127.0.0.1:{adrift.port}"]
            trigger_box = {{ driver = "triggerbox", port = "{box.port}" }}
            timecode = {{ line = "box" }}
            calibration = "gone.json"
            amplifiers.gone = {{ driver = "file", path = "gone.vhdr" }}
            {amplifiers}"""
        rest = f"""
            [participants]
            {people}
            p1 = {{ site = "a", amplifier = "rate", cleaning.ica = "gone-ica.fif" }}
            p2 = {{ site = "b" }}
            [stimuli]
            story = {{ file = "story.wav" }}
        """
        soundfile.write(lab.folder / "story.wav", np.zeros(800), 8000)
        theirs = lab.session(site, "markers = []", rest + "[analysis]\nwindow_s = 8", name="b.toml")
        waiting = lab.run(theirs, "b")
        ours = lab.session(site, "markers = []", rest.replace("story.wav", "gone.wav"))
        checking = check(lab, ours, "a", "--duration", 9e6, environment=card.environment)
        listing = lab.start([*DYADLINK, "devices"], environment=card.environment)
        waiting.wait_to_say("waiting for a")
        assert "Site b is running" in check(lab, theirs, "b").wait_to_end(code=1)
        said, listed = checking.wait_to_end(code=1), listing.wait_to_end()

    assert f'amplifiers.eeg = {{ driver = "lsl", name = "rate {tag}" }}' in listed
    assert re.search(r'audio = { device = "system", host_api = "JACK[^"]*" }', listed)
    for line in [
        r'FAILED  amplifier "rate": It declares 250 Hz, but delivers 25[4-8]\.\d Hz\. Make',
        r'FAILED  channels of volts: .* RMS of 5\.\d+e\+06 µV, .* units = "uV"',
        r'FAILED  channels of bare: .* no known unit; .* units = "uV"',
        r"FAILED  channels of leads: Flat: Cz\. Check",
        r"FAILED  channels of leads: Noisy: T7\. Check",
        r'FAILED  amplifier "gap": It lost samples, .* by 100 ms\. Check',
        r'FAILED  amplifier "future": .* timestamped \+(30\.0|29\.9) s .* Check',
        r'FAILED  amplifier "mute": It opens, but sends no samples\. Start',
        r'FAILED  amplifier "dies": It has stopped sending.* Check',
        r'FAILED  amplifier "gone": There is no file .*gone\.vhdr\. Correct',
        r"FAILED  channels of p1: .*gone-ica\.fif",
        r'FAILED  microphone "p1": Input 1 is silent\. Check',
        r'FAILED  timecode: No pulse of the box reached bit 7 of TRG of amplifier "leads"\. Check',
        r'FAILED  markers: There is no LSL stream named "PsychoPy"',
        r'FAILED  stimulus "story": There is no file .*gone\.wav\. Correct',
        r"FAILED  calibration: There is no file .*gone\.json\. Set",
        r"FAILED  site b: .* ours: analysis\.window_s is 4\.0 here and 8\.0 there\. Use",
        r"ok      clock of b: Known to within",
        rf"ok      NTP: 127\.0\.0\.1:{good.port} gives UTC",
        rf"FAILED  NTP: The server 127\.0\.0\.1:{adrift.port} is not synchronised itself\. Check",
        r"FAILED  disk: .* Free some space",
    ]:
        assert re.search(f"^{line}", said, re.MULTILINE), f"{line}\n{said}"
    assert said.count("It declares") == 1
    assert [word for word in box.words if word] == [1 << bit for bit in range(8)]
    assert not (lab.folder / "new").exists()
    waiting.press_ctrl_c()
    unmoved = waiting.wait_to_end()
    assert "Nothing was recorded" in unmoved
    told = codes(waiting.notices())
    assert Code.SESSION_STARTED not in told
    assert not [code for code in told if code.area is Area.LINK]


@pytest.fixture(scope="module")
def two_labs(tmp_path_factory):
    """Their folder, and their checks under way."""
    name, folder = uuid.uuid4().hex, tmp_path_factory.mktemp("labs")
    with (
        Lab(folder) as lab,
        Box("triggerbox", folder / "port") as box,
        sending([Source(name, box=box)]),
    ):
        site = f"""
            amplifiers.eeg = {{ driver = "lsl", name = "{name}", timecode.channel = "TRG" }}
            trigger_box = {{ driver = "triggerbox", port = "{box.port}" }}
            timecode = {{ line = "box" }}"""
        session = lab.session(site, 'amplifiers.eeg = { driver = "simulated" }')
        yield folder, [check(lab, session, site) for site in "ab"]


# The card listens until the test has played its sound, however long that takes.
LISTEN = """
import pathlib, sys, types
from dyadlink.config import load_session
from dyadlink.check.audio import check_audio
until_told = types.SimpleNamespace(wait=lambda _: print(flush=True) or bool(input()))
for finding in check_audio(load_session(pathlib.Path(sys.argv[1])), "a", until_told):
    print(*finding)
"""


@pytest.mark.usefixtures("two_labs")  # so that they listen meanwhile
def test_each_microphone_gets_the_level_that_was_played_into_its_input(lab, card, monkeypatch):
    people = """[participants]
        p1 = { site = "a" }
        p2 = { site = "a", microphone = 2, earphones = [3, 4] }"""
    session = lab.session('audio = { device = "system", host_api = "JACK" }', rest=people)
    for key, value in card.environment.items():
        monkeypatch.setenv(key, value)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", LISTEN, session], **pipes) as listener:
        listener.stdout.readline()
        (client,) = card.clients()
        tone = np.sqrt(2) * np.sin(np.arange(jack.SFREQ // 4) / 10)
        card.measure(0.1 * tone, f"{client}:in_0", [f"{client}:out_0"])
        heard = card.measure(np.clip(tone, -1, 1), f"{client}:in_1", [f"{client}:out_0"])
        said = listener.communicate("\n")[0]
    assert 'ok microphone "p1" Input 1 reaches -20 dB' in said
    assert 'failed microphone "p2" Input 2 clips' in said
    assert not heard.sound.any()


def test_two_labs_that_are_in_order_check_each_other_and_pass(two_labs):
    folder, checks = two_labs
    a, b = (process.wait_to_end() for process in checks)
    assert "brain data: 6 eeg. Not brain data: TRG (stim)." in a
    assert "ok      timecode: The box's pulse reached bit 7 of TRG" in a
    # White noise of 10 uV has 39 of its 125 Hz in the band.
    assert float(re.search(r"RMS of (\S+) µV", a)[1]) == pytest.approx(5.6, rel=0.15)
    assert "site b: It is running its own check, with our settings." in a
    assert "Nothing failed at b" in b
    assert not (folder / "new").exists()
