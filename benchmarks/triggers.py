"""A site's pulses at a simulated box on a pseudo-terminal, against a script that uses pyserial.

    python -m benchmarks.triggers [--box triggerbox mmbt-s] [--count 400] [--calibrate]

An LSL amplifier outside the site samples the box's trigger lines, 23 ms late. The site records
it, writes its timecode and takes markers from LSL. No USB and no real box take part.
"""

import argparse
import json
import sys
import tempfile
import time

import numpy as np
import pylsl
import serial

from dyadlink.demo.two_sites import confined_folder
from dyadlink.export.alignment.delays import amplifier_delay
from dyadlink.notices import Code, Notices
from dyadlink.recording.reader import find_recordings
from dyadlink.runtime.threads import Worker
from rig.boxes import Box
from rig.lab import Lab, Xdf

SFREQ = 1000
DELAY_S = 0.023
SESSION = """
session.name = "triggers"
participants.p1 = {{ site = "a", amplifier = "eeg" }}
[sites.a]
public_key = "{key}"
markers = "script"
timecode.line = "box"
trigger_box = {{ driver = "{box.driver}", port = '{box.port}' }}
amplifiers.eeg = {{ driver = "lsl", name = "cabled", timecode = {{ channel = "STI", bit = 7 }} }}
"""


def cabled_amplifier(box):
    info = pylsl.StreamInfo("cabled", "EEG", 2, SFREQ, "float32", "cabled")
    info.set_channel_labels(["Cz", "STI"])
    info.set_channel_types(["EEG", "stim"])
    info.set_channel_units(["microvolts", "none"])
    outlet = pylsl.StreamOutlet(info)
    rng = np.random.default_rng(0)
    sent = int(time.monotonic() * SFREQ)

    def step():
        nonlocal sent
        timestamps_s = np.arange(sent, int(time.monotonic() * SFREQ)) / SFREQ
        from_s, words, lengths_s = np.array([(0, 0, 0), *box.levels[-50:]]).T
        at = np.searchsorted(from_s, timestamps_s - DELAY_S) - 1
        codes = words[at] * (timestamps_s - DELAY_S - from_s[at] < lengths_s[at])
        samples = np.column_stack([rng.normal(0, 10, len(at)), codes])
        outlet.push_chunk(samples.astype(np.float32), timestamps_s.tolist())
        sent += len(at)

    return Worker("amplifier", step, Notices(), 0.02, urgent=True)


def spread(seconds):
    return "{:.2f}, {:.2f}, {:.2f} ms".format(*1000 * np.percentile(seconds, [50, 99, 100]))


def measure(lab, box, session, script, count):
    site = lab.run(session, "a")
    pushed_s = []
    written_s = []
    site.wait_for_notice(Code.SESSION_STARTED)
    time.sleep(2)  # the start is announced ahead
    codes = 1 + np.arange(count) % 127
    with Box("triggerbox", lab.folder / "plain") as plain, serial.Serial(str(plain.port)) as port:
        for code, pause_s in zip(
            codes, np.random.default_rng(0).uniform(0.04, 0.06, count), strict=True
        ):
            pushed_s.append(time.monotonic())
            script.push_sample([str(code)], pushed_s[-1])
            time.sleep(pause_s / 2)
            written_s.append(time.monotonic())
            port.write(b"\x01")
            time.sleep(pause_s / 2)
    time.sleep(0.5)
    unplugged_s = time.monotonic()
    box.unplug()
    site.wait_for_notice(Code.TRIGGER_BOX_LOST)
    unplugged_s = time.monotonic() - unplugged_s
    site.press_ctrl_c()
    site.wait_to_end()

    times_s, words, lengths_s = np.array(box.levels).T
    words = words.astype(int) & 0x7F
    begins = (words > 0) & (np.isfinite(lengths_s) | (np.roll(words, 1) == 0))
    assert words[begins].tolist() == codes.tolist()
    xdf = Xdf(lab.folder / "a" / "a.xdf")
    logged_s = np.array([time_s for time_s, _ in xdf.events("trigger")])
    delay = amplifier_delay(find_recordings([xdf.path])[0], "eeg")
    print(f"{box.driver}: {count} codes arrived in order; median, 99th percentile and largest")
    print(f"  LSL marker to the box     {spread(times_s[begins] - pushed_s)}")
    print(f"  pyserial alone            {spread(np.array(plain.levels)[:, 0] - written_s)}")
    print(f"  error of the logged time  {spread(abs(times_s[begins] - logged_s))}")
    print(f"  {len(xdf.texts('markers'))} markers; {len(xdf.events('trigger_seen'))} pulses seen")
    print(f"  the timecode finds {1000 * delay.delay_s:.2f} ms for {1000 * DELAY_S:g}")
    print(f"  unplugging was reported after {unplugged_s:.2f} s")


def calibrate(lab, box, session):
    options = ["--site", "a", "--key", lab.folder / "a.key", "--output", lab.folder / "out"]
    lab.dyadlink("calibrate", session, *options, "--tones", 0, "--duration", 5)
    result = json.loads((lab.folder / "out" / "results" / "calibration.json").read_text())
    for measurement in result["figures"]:
        name = measurement["name"]
        value = measurement["value"]
        if name in ("trigger_delay_ms", "amplifier_delay_ms"):
            print(f"{box.driver}: {name} is {value} for {1000 * DELAY_S:g}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--box", nargs="+", default=["triggerbox", "mmbt-s"])
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--calibrate", action="store_true", help="run `dyadlink calibrate` instead")
    options = parser.parse_args()
    sys.setswitchinterval(0.0001)
    script = pylsl.StreamOutlet(pylsl.StreamInfo("script", "Markers", 1, 0, "string", "script"))
    for driver in options.box:
        with (
            tempfile.TemporaryDirectory() as folder,
            Lab(folder) as lab,
            Box(driver, lab.folder / "port") as box,
            cabled_amplifier(box),
        ):
            session = lab.folder / "session.toml"
            session.write_text(SESSION.format(key=lab.keys["a"].public, box=box))
            if options.calibrate:
                calibrate(lab, box, session)
            else:
                measure(lab, box, session, script, options.count)


if __name__ == "__main__":
    with confined_folder():
        main()
