"""A calibration of two simulated sites on this computer."""

import threading
from collections.abc import Mapping
from pathlib import Path

from dyadlink.calibration.run import CalibrationResult, run_calibration
from dyadlink.demo.two_sites import SECOND_SITE, two_sites
from dyadlink.hardware.simulators.sound_card import UNREPORTED_S
from dyadlink.monitor.status import View
from dyadlink.simulation.listener import N100_S

PLANTED = (
    f"Planted: amplifier delays of 23 and 8 ms, {2000 * UNREPORTED_S:g} ms of unreported latency "
    f"in each audio interface, and an N100 at {1000 * N100_S:g} ms."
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
    flags: list[str],
    output: Path | None,
    view: View,
    stop: threading.Event,
) -> CalibrationResult | None:
    """Runs `dyadlink calibrate --demo`. Returns None if it never started.

    `changes` are keys of `[calibration]` for the first site. `flags` say the same to the second.
    """
    with two_sites(SESSION, ["calibrate", *flags], output, stop) as (options, second_site):
        result = run_calibration(options.calibrating(changes), view, stop, second_site.start)
    # Once its measurements have come, its exit code says only what our own verdict does.
    if result is None or all(row.site != SECOND_SITE for row in result.report.figures):
        second_site.raise_if_failed()
    return result
