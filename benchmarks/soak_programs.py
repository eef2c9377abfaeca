"""The lab's other programs in a soak test: an amplifier, and a reader of every stream."""

import socket
import sys
import time

import numpy as np
import pylsl

# A prime, so that no chunk or buffer divides it.
LOOP = 20_011
OSC_PORT = 9000
STIMULUS_EVERY_S = 1.0


def noise(site, n_channels):
    """Returns (samples, channels) in microvolts. Sample n is row n % LOOP."""
    rng = np.random.default_rng(ord(site))
    return rng.normal(0, 10, (LOOP, n_channels)).astype(np.float32)


def amplifier(site, n_channels, nominal_sfreq, sfreq):
    """Its last channel counts the samples, and its markers count themselves."""
    n = int(n_channels)
    sfreq = float(sfreq)
    info = pylsl.StreamInfo(
        "amplifier", "EEG", n + 1, float(nominal_sfreq), "float32", f"eeg {site}"
    )
    info.set_channel_labels([*(f"E{at + 1}" for at in range(n)), "counter"])
    info.set_channel_types(["EEG"] * n + ["misc"])
    info.set_channel_units(["microvolts"] * n + ["none"])
    outlet = pylsl.StreamOutlet(info)
    rows = noise(site, n)
    markers = pylsl.StreamOutlet(pylsl.StreamInfo("stimuli", "Markers", 1, 0, "string", site))
    first_s = pylsl.local_clock()
    sent = 0
    marked = 0
    print(first_s, "is when it began streaming", flush=True)
    while True:
        time.sleep(0.02)
        passed_s = pylsl.local_clock() - first_s
        if len(counts := np.arange(sent, int(passed_s * sfreq))):
            samples = np.column_stack([rows[counts % LOOP], counts.astype(np.float32)])
            outlet.push_chunk(samples, (first_s + counts / sfreq).tolist())
            sent += len(counts)
        while marked * STIMULUS_EVERY_S < passed_s:
            markers.push_sample([f"{site} {marked}"], first_s + marked * STIMULUS_EVERY_S)
            marked += 1


def reader():
    """Subscribes to all that the site publishes. The soak then freezes it."""
    with socket.socket(type=socket.SOCK_DGRAM) as osc:
        osc.bind(("127.0.0.1", OSC_PORT))
        inlets = {}
        while not any(name.endswith("synchrony") for name in inlets):
            for info in pylsl.resolve_streams(2):
                if info.name() not in ("amplifier", "stimuli", *inlets):
                    inlets[info.name()] = inlet = pylsl.StreamInlet(info)
                    inlet.open_stream(30)
        print(f"subscribed to {len(inlets)} streams", flush=True)
        time.sleep(1e6)


if __name__ == "__main__":
    {"amplifier": amplifier, "reader": reader}[sys.argv[1]](*sys.argv[2:])
