"""A calibration of two simulated sites on this computer."""

import threading
from collections.abc import Mapping
from pathlib import Path

from dyadlink.calibration.run import CalibrationResult, run_calibration
from dyadlink.demo.two_sites import two_sites
from dyadlink.hardware.simulators.sound_card import UNREPORTED_S
from dyadlink.monitor.status import View
from dyadlink.simulation.listener import N100_S

PLANTED = (
    f"Planted: amplifier delays of 23 and 8 ms, {2000 * UNREPORTED_S:g} ms of unreported latency "
    f"in each sound card, and an N100 at {1000 * N100_S:g} ms."
)
SESSION = """\
[session]
name = "demo"

[sites.espoo]
address = "127.0.0.1:{port}"
public_key = "{espoo}"
audio = {{ simulated = true }}
timecode = {{ line = "simulated" }}

[sites.espoo.amplifiers.eeg]
driver = "simulated"
sfreq = 1000
hidden_delay_ms = 23
timecode = {{ channel = "STI" }}

[sites.helsinki]
public_key = "{helsinki}"
audio = {{ simulated = true }}
timecode = {{ line = "simulated" }}

[sites.helsinki.amplifiers.eeg]
driver = "simulated"
sfreq = 1000
hidden_delay_ms = 8
timecode = {{ channel = "STI" }}

[participants]
p1 = {{ site = "espoo", amplifier = "eeg" }}
p2 = {{ site = "helsinki", amplifier = "eeg" }}

# With room for a computer that is doing other things too.
[audio]
delay_ms = 100

[calibration]
duration_s = 12
tones = 10
blocks = 1
tone_interval_s = 0.705
"""


def run_demo(
    changes: Mapping[str, float],
    options: list[str],
    output: Path | None,
    view: View,
    stop: threading.Event,
) -> CalibrationResult | None:
    """`options` say to the second site what `changes` do to the first."""
    with two_sites(SESSION, ["calibrate", *options], output, stop) as (order, second):
        result = run_calibration(order.calibrating(changes), view, stop, second.start)
    # Once its figures have come, its exit code says only what our own verdict does.
    if result is None or all(row.site != "helsinki" for row in result.report.figures):
        second.check()
    return result
