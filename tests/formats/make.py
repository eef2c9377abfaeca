"""Makes the files of `stored/`, with the product: python -m tests.formats.make NAME

Run it once for each release whose formats differ, and never change a folder that is there.
"""

import contextlib
import os
import shutil
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
import soundfile

from dyadlink.demo.two_sites import LOOPBACK_LSL
from dyadlink.notices import Code
from rig.lab import DYADLINK, Lab

STORED = Path(__file__).with_name("stored")
SECONDS, SFREQ, SOUND_SFREQ = 8, 200, 1000
MARKER = "block/<rest>/p1=speaker/p2=listener"
SETTINGS = """
[participants]
p1 = { site = "a", amplifier = "eeg" }
p2 = { site = "b", amplifier = "eeg" }
[analysis]
window_s = 1
hop_s = 0.5
bands = { alpha = [9, 12] }
"""


def brain(times_s):
    return 1e-5 * np.sin(2 * np.pi * np.array([[10], [11]]) * times_s)


def sound(times_s):
    return 0.1 * np.sin(2 * np.pi * 200 * times_s) * (1.1 + np.sin(2 * np.pi * 3 * times_s))


def record(lab):
    info = mne.create_info(["Fz", "Cz"], SFREQ, "eeg")
    raw = mne.io.RawArray(brain(np.arange(SECONDS * SFREQ) / SFREQ), info)
    raw.set_annotations(mne.Annotations([1.0], [0], [MARKER])).save("a_raw.fif")
    raw.set_annotations(None).save("b_raw.fif")
    voice = sound(np.arange(SECONDS * SOUND_SFREQ) / SOUND_SFREQ)
    soundfile.write("voice.wav", voice, SOUND_SFREQ, "FLOAT")
    a, b = (f'amplifiers.eeg = {{ driver = "file", path = "{s}_raw.fif" }}\n' for s in "ab")
    lab.session(a + 'audio = { file = "voice.wav" }', b + 'share = "full"', SETTINGS)
    words = "run session.toml --site {0} --key {0}.key --output {0} --no-browser"
    for site in [lab.start([*DYADLINK, *words.format(name).split()]) for name in "ab"]:
        site.wait_for_notice(Code.SESSION_STARTED)
        site.wait_to_end()


def main():
    (target := STORED.absolute() / sys.argv[1]).mkdir(parents=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), Lab(folder) as lab:
        Path("lsl_api.cfg").write_text(LOOPBACK_LSL)
        os.environ["LSLAPICFG"] = str(lab.folder / "lsl_api.cfg")
        record(lab)
        for kind in ("fif", "bids", "xdf"):
            lab.dyadlink("export", "a", "b", "--format", kind, "--output", kind)
        lab.dyadlink("calibrate", "--demo", "--output", "calibration")
        for name in ("a", "b", "fif", "bids", "xdf"):
            shutil.copytree(name, target / name)
        shutil.copy("session.toml", target)
        shutil.copy("a.key", target)
        shutil.copy("calibration/results/calibration.json", target)


if __name__ == "__main__":
    main()
