"""Somebody else's LSL amplifier. All of them sample one signal, a function of true time.

Channel n of that signal is a sum of sines across 0.5 to 24 Hz, unrelated to the other channels.
The last channel counts the samples. A fault is `lose SECONDS`, `jump SECONDS` (of the timestamps
alone) or `squeeze FACTOR` (from then on the timestamps advance that much too slowly).
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pylsl

SINES = 96


def signal(true_s, n_channels):
    """(samples, channels) in microvolts."""
    channels = []
    for channel in range(n_channels):
        rng = np.random.default_rng(channel)
        hz = rng.uniform(0.5, 24, SINES)
        phases = rng.uniform(0, 2 * np.pi, SINES)
        channels.append(2 * np.sin(2 * np.pi * true_s[:, None] * hz + phases).sum(axis=1))
    return np.array(channels).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("sfreq", type=float, help="the nominal rate")
    parser.add_argument("--fast", type=float, default=0, help="by this share it really runs faster")
    parser.add_argument("--clock-ahead", type=float, default=0, help="this host less true time")
    parser.add_argument("--channels", type=int, default=4)
    parser.add_argument("--noise", type=float, default=0, help="seconds, on each chunk's timestamp")
    parser.add_argument(
        "--each", action="store_true", help="the noise is on each sample's timestamp"
    )
    parser.add_argument("--late", action="store_true", help="it is exponential, not Gaussian")
    parser.add_argument("--faults", type=Path, help="a file to which others add lines of faults")
    options = parser.parse_args()

    n = options.channels
    info = pylsl.StreamInfo(options.name, "EEG", n + 1, options.sfreq, "float32", options.name)
    info.set_channel_labels([*(f"E{at + 1}" for at in range(n)), "counter"])
    info.set_channel_types(["EEG"] * n + ["misc"])
    info.set_channel_units(["microvolts"] * n + ["none"])
    outlet = pylsl.StreamOutlet(info)
    sfreq = options.sfreq * (1 + options.fast)
    first_s = pylsl.local_clock()
    sent = 0
    print(first_s, "is when it began streaming", flush=True)
    rng = np.random.default_rng(round(options.sfreq))
    obeyed = 0
    jump_s = 0.0
    squeeze = 1.0
    squeezed_s = 0.0
    while True:
        time.sleep(0.02)
        for line in options.faults.read_text().split("\n")[obeyed:-1] if options.faults else []:
            (fault, amount) = line.split()
            obeyed = obeyed + 1
            if fault == "lose":
                sent += round(float(amount) * sfreq)
            elif fault == "jump":
                jump_s += float(amount)
            else:
                squeeze = float(amount)
                squeezed_s = first_s + sent / sfreq
        counts = np.arange(sent, int((pylsl.local_clock() - first_s) * sfreq))
        if len(counts):
            timestamps_s = first_s + counts / sfreq
            samples = np.column_stack([signal(timestamps_s - options.clock_ahead, n), counts])
            draw = rng.standard_exponential if options.late else rng.standard_normal
            timestamps_s += jump_s - (timestamps_s - squeezed_s) * (1 - 1 / squeeze)
            timestamps_s += options.noise * draw(len(counts) if options.each else 1)
            # Given one timestamp, LSL counts the others back at the nominal rate.
            is_one = options.noise and not options.each
            outlet.push_chunk(
                samples.astype(np.float32), timestamps_s[-1] if is_one else timestamps_s.tolist()
            )
            sent += len(counts)


if __name__ == "__main__":
    main()
