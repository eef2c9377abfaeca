"""When scheduled tones leave two sites, measured at their JACK ports, against their markers.

    python -m benchmarks.stimuli [--count 30]

The hosts' clocks are 5,000 s apart. A port is as far from the converter as the driver says, so
that latency is added to the times measured there.
"""

import argparse

import numpy as np

from benchmarks.conversation import LINKS, bench, two_sites
from rig.jack import SFREQ, onsets
from rig.lab import Xdf

TONE = "[stimuli.tone]\ntone_hz = 500\nramp_s = 0\n"
EVERY_S = 2.005


def measure(link, count):
    with bench(link, clocks_apart_s=5000) as rig:
        with two_sites(rig, TONE) as (a, b):
            now_s = float(rig.lab.dyadlink("mark", "now", host=rig.net.a).split()[2])
            first_s = now_s + 5 + count
            for number in range(count):
                host = (rig.net.a, rig.net.b)[number % 2]
                rig.lab.dyadlink("play", "tone", "--at", first_s + number * EVERY_S, host=host)
            silence = np.zeros(round((5 + count + count * EVERY_S) * SFREQ))
            take = rig.server.measure(silence, None, [f"{a}:out_0", f"{b}:out_0"])
        latency_s = rig.server.playback_latency_s()
        markers = Xdf(rig.lab.folder / "a/a.xdf").texts("markers")
    onsets_s = np.array([[take.time_s(at) + latency_s for at in onsets(ear)] for ear in take.sound])
    marked_s = np.array(
        [[at for at, text in markers if text == f"stimulus tone at {s}"] for s in "ab"]
    )
    assert onsets_s.shape == marked_s.shape == (2, count)
    print(f"{link}: {count} tones, {take.xruns} xruns; median and largest")
    for name, errors_s in (
        ("between the sites", np.diff(onsets_s, axis=0)),
        ("marker minus onset", marked_s - onsets_s),
    ):
        errors_ms = np.abs(errors_s) * 1000
        print(f"  {name} {np.median(errors_ms):.3f} {errors_ms.max():.3f} ms", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("--link", choices=LINKS, nargs="+", default=["direct", "15+2 ms, 1 % loss"])
    options = parser.parse_args()
    for link in options.link:
        measure(link, options.count)


if __name__ == "__main__":
    main()
