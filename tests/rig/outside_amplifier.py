"""Somebody else's LSL amplifier. All of them sample one signal, a function of true time.

Channel n of that signal is a sum of sines across 0.5 to 24 Hz, unrelated to the other channels.
The last channel counts the samples.
"""

import argparse
import time

import numpy as np
import pylsl

SINES = 96


def signal(true_s, n_channels):
    """(samples, channels) in microvolts."""
    channels = []
    for channel in range(n_channels):
        rng = np.random.default_rng(channel)
        hz, phases = rng.uniform(0.5, 24, SINES), rng.uniform(0, 2 * np.pi, SINES)
        channels.append(2 * np.sin(2 * np.pi * true_s[:, None] * hz + phases).sum(axis=1))
    return np.array(channels).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("sfreq", type=float, help="the rate on its label")
    parser.add_argument("--fast", type=float, default=0, help="by this share it really runs faster")
    parser.add_argument("--clock-ahead", type=float, default=0, help="this host less true time")
    parser.add_argument("--channels", type=int, default=4)
    options = parser.parse_args()

    n = options.channels
    info = pylsl.StreamInfo(options.name, "EEG", n + 1, options.sfreq, "float32", options.name)
    info.set_channel_labels([*(f"E{at + 1}" for at in range(n)), "counter"])
    info.set_channel_types(["EEG"] * n + ["misc"])
    info.set_channel_units(["microvolts"] * n + ["none"])
    outlet = pylsl.StreamOutlet(info)
    print("streaming", flush=True)
    sfreq, first_s, sent = options.sfreq * (1 + options.fast), pylsl.local_clock(), 0
    while True:
        time.sleep(0.02)
        counts = np.arange(sent, int((pylsl.local_clock() - first_s) * sfreq))
        if len(counts):
            stamps_s = first_s + counts / sfreq
            samples = np.column_stack([signal(stamps_s - options.clock_ahead, n), counts])
            outlet.push_chunk(samples.astype(np.float32), stamps_s.tolist())
            sent += len(counts)


if __name__ == "__main__":
    main()
