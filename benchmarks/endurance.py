"""Time for each update, and memory, after one and after ten simulated hours.

    python -m benchmarks.endurance [--hours 10] [--channels 4] [--hop 0.125] [--silent]

The aligner, the engine, the means and the tables get the same two minutes of a simulated dyad again
and again, with a new block every minute. The machine's own speed drifts, so each measurement is
compared with that of a fresh engine, a few minutes old, which alternates with the old one.
The defaults take half an hour. --hop 2 takes a third of that, and with --silent, which omits
the microphones and all that needs them, a minute or two.
"""

import argparse
import contextlib
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.hops import simulated_hops
from dyadlink.analysis_online.aligner import Aligner
from dyadlink.notices import Notices
from dyadlink.results.evaluation import Evaluation
from dyadlink.results.writer import ResultsWriter
from dyadlink.signals import GridBlock, SessionMarker

LOOP_S = 120


@contextlib.contextmanager
def running_engine(settings, layout, hops):
    """Yields a function that does the next update, and returns its processor time."""
    aligner = Aligner(layout, 0, settings.hop)
    with (
        tempfile.TemporaryDirectory() as name,
        Evaluation(settings, layout, Notices(), folder=Path(name)) as evaluation,
        ResultsWriter(Path(name), settings, layout, evaluation.plan) as results,
    ):

        def update():
            began_s = time.thread_time()
            number = aligner.index // settings.hop
            markers = []
            if (time_s := number * settings.hop_s) % 60 == 0:
                markers.append(SessionMarker(time_s, f"block {number}", "a", "keys"))
            for signal, data in hops[number % len(hops)].items():
                aligner.add(GridBlock(signal, aligner.index, data))
            aligned = aligner.drain(aligner.index + settings.hop)
            results.add(evaluation.run(aligned, markers))
            return time.thread_time() - began_s

        yield update


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=10)
    parser.add_argument("--channels", type=int, default=4)
    parser.add_argument("--hop", type=float, default=0.125)
    parser.add_argument("--silent", action="store_true")
    options = parser.parse_args()
    session, layout, hops = simulated_hops(options.channels, LOOP_S, options.hop)
    if options.silent:
        layout = {signal: channels for signal, channels in layout.items() if signal.kind == "brain"}
        hops = [{signal: hop[signal] for signal in layout} for hop in hops]
    print(f"{', '.join(map(str, layout))}; {options.channels} channels; hops of {options.hop:g} s")
    with threadpool_limits(1), running_engine(session.analysis, layout, hops) as update:
        for hour in range(1, options.hours + 1):
            is_shown = hour in (1, options.hours)
            n_loops = 3600 // LOOP_S
            if is_shown:
                n_loops -= 1  # the hour's last loop is the one that is measured
            for _ in range(n_loops * len(hops)):
                update()
            if is_shown:
                with running_engine(session.analysis, layout, hops) as fresh:
                    for _ in hops:
                        fresh()
                    old_ms, fresh_ms = 1000 * np.mean([(update(), fresh()) for _ in hops], axis=0)
                    memory_mb = psutil.Process().memory_info().rss / 1e6
                print(
                    f"  after {hour:2} h: {old_ms:.2f} ms an update (fresh: {fresh_ms:.2f} ms), "
                    f"{memory_mb:.1f} MB",
                    flush=True,
                )


if __name__ == "__main__":
    main()
