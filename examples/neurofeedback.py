"""Neurofeedback from a running site: a bar that grows as synchrony rises above chance.

Chance is the surrogate level, which the site publishes beside each value.
It needs only pylsl. With `dyadlink run` going on this computer or network:

    python neurofeedback.py espoo "interbrain p1 p2 alpha"
"""

import argparse
import math
import sys

import pylsl

# Feedback on anything older would reward the wrong moment.
MAX_AGE_S = 1.0
# This far above chance fills the bar.
FULL_BAR = 0.3
BAR_WIDTH = 30

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("site")
parser.add_argument("value", nargs="?", default="interbrain p1 p2 alpha")
arguments = parser.parse_args()

streams = pylsl.resolve_byprop("name", f"{arguments.site} synchrony", timeout=30)
if not streams:
    sys.exit(f"No session has started at {arguments.site}. Start it, or check the site's name.")
inlet = pylsl.StreamInlet(streams[0], max_buflen=2, processing_flags=pylsl.proc_clocksync)
labels = inlet.info(timeout=30).get_channel_labels()
if f"{arguments.value} chance" not in labels:
    known = [label.removesuffix(" chance") for label in labels if label.endswith(" chance")]
    sys.exit(f"There is no {arguments.value}. Use one of: {', '.join(known)}.")
value_index = labels.index(arguments.value)
chance_index = labels.index(f"{arguments.value} chance")


def show(excess):
    """Replace this with a tone, a picture or a game. NaN means that nothing is known."""
    if math.isnan(excess):
        print("no value", flush=True)
    else:
        bar = "#" * round(BAR_WIDTH * min(excess / FULL_BAR, 1))
        print(f"{excess:+.2f} {bar}", flush=True)


try:
    while True:
        sample, timestamp_s = inlet.pull_sample(timeout=MAX_AGE_S)
        # Only the newest counts: LSL hands over the oldest first.
        while inlet.samples_available():
            sample, timestamp_s = inlet.pull_sample(timeout=MAX_AGE_S)
        is_current = sample is not None and pylsl.local_clock() - timestamp_s < MAX_AGE_S
        show(sample[value_index] - sample[chance_index] if is_current else math.nan)
except KeyboardInterrupt:
    pass
