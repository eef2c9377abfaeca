"""From a window's last sample reaching the engine to its values reaching a reader on LSL.

    python -m benchmarks.publication [--seconds 60] [--sizes 128 306] [--mel] [--read-all]

The daemon's side of the engine and the engine's process are the real ones. Hops come in real time,
after a quick half minute that fills the surrogates' history; an experimental block ends every 10 s.
With --read-all, every other stream of results is read too. At the end the engine is stopped for
10 s, to see how soon it has caught up.
"""

import argparse
import contextlib
import os
import sys
import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
import psutil
import pylsl

from benchmarks.hops import simulated_hops
from dyadlink.demo.two_sites import LOOPBACK_LSL
from dyadlink.notices import Code, Notices
from dyadlink.runtime.blas import keep_to_one_thread
from dyadlink.runtime.clock import now
from dyadlink.runtime.supervisor import SupervisedProcess
from dyadlink.runtime.threads import Worker
from dyadlink.signals import GridBlock, SessionMarker
from dyadlink.site.daemon import SWITCH_INTERVAL_S
from dyadlink.site.engine import process as engine_process
from dyadlink.site.engine.client import EngineClient
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.waiting import wait_for

WARM_UP_S = 30
PAUSE_S = 10
AFTER_PAUSE_S = 3
OTHERS = ("channels", "pairs", "lags", "prediction")


class Reader:
    """An LSL inlet that notes when each window arrives, by the window's end."""

    def __init__(self, name):
        (found,) = pylsl.resolve_byprop("name", name, timeout=60)
        self.inlet = pylsl.StreamInlet(found, max_buflen=30)
        self.inlet.open_stream(30)
        self.arrived_s = {}

    def step(self):
        for sample in self.inlet.pull_chunk(0.1, 1, as_numpy=True)[0]:
            self.arrived_s[float(sample[0])] = now()


def measure(n_channels, options, folder):
    pause_s = WARM_UP_S + options.seconds + 1
    seconds = pause_s + PAUSE_S + AFTER_PAUSE_S
    session, layout, hops = simulated_hops(n_channels, seconds, mel=options.mel)
    settings = session.analysis
    notices = Notices()
    sent_s = {}
    with contextlib.ExitStack() as stack:
        engine = stack.enter_context(
            SupervisedProcess("engine", engine_process.serve, (), notices, Code.ENGINE_DOWN)
        )
        process = psutil.Process(engine.pid)
        used = []
        start_s = float(int(now()))
        clock = SessionClock(is_reference=True)
        span = RunInterval(start_s, start_s, np.inf)
        analysis = stack.enter_context(
            EngineClient(session, "a", layout, span, engine, folder, clock, notices)
        )
        names = ("synchrony", *(OTHERS if options.read_all else ()))
        readers = {name: Reader(f"a {name}") for name in names}
        reading = stack.enter_context(contextlib.ExitStack())
        for name, reader in readers.items():
            reading.callback(reader.inlet.close_stream)
            reading.enter_context(Worker(name, reader.step, notices))
        for number, hop in enumerate(hops):
            end_s = (number + 1) * settings.hop_s
            if end_s % 10 == 0:
                analysis.add_markers([SessionMarker(start_s + end_s, f"block {end_s}", "a", "")])
            if end_s > WARM_UP_S:
                first_s = next(iter(sent_s.values()), now())
                time.sleep(max(0, first_s + len(sent_s) * settings.hop_s - now()))
                sent_s[end_s] = now()
            if end_s in (WARM_UP_S, pause_s - 1):
                used.append((sum(process.cpu_times()[:2]), psutil.cpu_times()))
            if end_s == pause_s:
                process.suspend()
            elif end_s == pause_s + PAUSE_S:
                process.resume()
            index = round(start_s * 128) + number * settings.hop
            analysis.add_blocks([GridBlock(signal, index, data) for signal, data in hop.items()])
            analysis.step(start_s + end_s, np.inf)
            if settings.window_s < end_s <= WARM_UP_S:
                wait_for(lambda at=end_s: at in readers["synchrony"].arrived_s, "the warm-up")
        time.sleep(0.5)
        reading.close()
        analysis.finish(start_s + end_s, {})
    timed = [end_s for end_s in sent_s if end_s <= pause_s - 1]
    alarms = [alarm.message for alarm in notices.active()]
    print(f"2 x {n_channels} channels, {len(timed)} windows", *alarms)
    (before_s, before), (after_s, after) = used
    stolen_s = getattr(after, "steal", 0) - getattr(before, "steal", 0)
    print(
        f"  a window took {1000 * (after_s - before_s) / len(timed):.1f} ms of the processor; "
        f"a virtual machine's host stole {1000 * stolen_s / len(timed):.1f} ms"
    )
    for name in (name for name in names if name != "prediction"):
        arrived_s = readers[name].arrived_s
        delays_ms = [1000 * (arrived_s.get(end_s, np.inf) - sent_s[end_s]) for end_s in timed]
        median, most, worst = np.percentile(delays_ms, [50, 99, 100], method="higher")
        print(f"  {name:10} median {median:.1f} ms, 99 % {most:.1f} ms, worst {worst:.1f} ms")
    arrived_s = readers["synchrony"].arrived_s
    resumed_s = sent_s[pause_s + PAUSE_S]
    current = (at for at in sent_s if at > pause_s and arrived_s[at] - sent_s[at] < settings.hop_s)
    print(f"  caught up {arrived_s.get(next(current, 0), np.inf) - resumed_s:.2f} s after a pause")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 306])
    parser.add_argument("--mel", action="store_true")
    parser.add_argument("--read-all", action="store_true")
    options = parser.parse_args()
    keep_to_one_thread()
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    with tempfile.TemporaryDirectory() as name:
        private = LOOPBACK_LSL.replace("[lab]\n", f"[lab]\nSessionID = {uuid.uuid4().hex}\n")
        (Path(name) / "lsl_api.cfg").write_text(private)
        os.environ["LSLAPICFG"] = str(Path(name) / "lsl_api.cfg")
        for n_channels in options.sizes:
            measure(n_channels, options, Path(tempfile.mkdtemp(dir=name)))


if __name__ == "__main__":
    main()
