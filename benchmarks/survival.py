"""How much data a site loses to `kill -9`, as read by dyadlink and by plain pyxdf.

    python -m benchmarks.survival [ROUNDS]

It prints the time from the last sample on disk to the kill.
"""

import random
import sys
import time

from dyadlink.demo.two_sites import confined_folder
from dyadlink.notices import Code
from dyadlink.recording.reader import find_recordings
from dyadlink.runtime.clock import now
from rig.lab import Lab, Xdf

SITE = 'audio = { simulated = true }\namplifiers.eeg = { driver = "simulated", n_channels = 128 }'


def kill_both_sites() -> None:
    with confined_folder() as folder, Lab(folder) as lab:
        session = lab.session(SITE, SITE)
        killed_s = {}
        sites = {name: lab.run(session, name) for name in "ab"}
        sites["a"].wait_for_notice(Code.SESSION_STARTED)
        time.sleep(3)
        for name, site in sites.items():
            time.sleep(random.uniform(0.5, 1))
            killed_s[name] = now()  # both sites are on this computer, so it is session time
            site.kill()
        for name, at_s in killed_s.items():
            (recording,) = find_recordings([lab.folder / name])
            # What it hears ends when the other site is killed.
            (spoken,) = (s for n, s in recording.sounds().items() if n.startswith("spoken"))
            ends_s = {
                "EEG": recording.samples(recording.amplifier("eeg")).times_s[-1],
                "EEG by pyxdf": Xdf(recording.path)[f"{name} eeg"][0][-1],
                "audio": spoken.local_s(spoken.frames - 1.0),
            }
            print(
                name, *(f"{what} {at_s - end_s:.2f} s" for what, end_s in ends_s.items()), sep=", "
            )
        print(
            lab.dyadlink(
                "export", lab.folder / "b", "--format", "fif", "--output", lab.folder / "e"
            )
        )


if __name__ == "__main__":
    for _ in range(int(sys.argv[1]) if sys.argv[1:] else 5):
        kill_both_sites()
