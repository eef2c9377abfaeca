"""What each driver costs: from its socket through the sample clock to LSL and the recording.

    python -m benchmarks.drivers [--seconds 10] [CASE...]

The source, and a reader of our LSL stream, are in another process, whose time is not counted. The
first channel counts the samples, so that a lost or duplicated one shows. A bare reader of the same
source, which does nothing with the samples, is measured beside the drivers that have one.
"""

import argparse
import contextlib
import multiprocessing
import sys
import tempfile
import threading
import time
import uuid
import warnings
from pathlib import Path
from types import SimpleNamespace

import mne
import numpy as np
import pylsl
from threadpoolctl import threadpool_limits

from dyadlink.demo.two_sites import confined_folder
from dyadlink.hardware.simulators import actiview, fieldtrip, rda
from dyadlink.hardware.simulators.served import ServedRecording
from dyadlink.hardware.simulators.server import SamplePacer, Simulator, listen
from dyadlink.notices import Notices
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.threads import drain
from dyadlink.signals import Channel, Layout, to_info
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.daemon import SWITCH_INTERVAL_S
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.sources import session_of
from rig.tcp import address_of

CASES = {
    "rda": ("rda", 306, 1000),
    "actiview": ("actiview", 306, 1000),
    "fieldtrip": ("fieldtrip", 306, 1000),
    "lsl": ("lsl", 306, 1000),
    "file": ("file", 306, 1000),
    "brainflow": ("brainflow", 16, 250),
    "rda-fast": ("rda", 256, 16_000),
    "actiview-fast": ("actiview", 256, 16_384),
    "fieldtrip-fast": ("fieldtrip", 256, 16_000),
}
PROGRAMS = {
    "rda": rda.RdaSimulator,
    "actiview": actiview.ActiviewSimulator,
    "fieldtrip": fieldtrip.FieldtripSimulator,
}
# The counter channel wraps after so many samples, and one count is so many volts.
COUNTER_PERIOD = 2**14
COUNT_V = 31.25e-9
SETTLE_S = 2.0


def counted_noise(n_channels, sfreq, n_samples=COUNTER_PERIOD):
    data = np.random.default_rng(0).standard_normal((n_samples, n_channels), np.float32).T * 1e-5
    data[0] = np.arange(n_samples) % COUNTER_PERIOD * COUNT_V
    layout = Layout(sfreq, tuple(Channel(f"E{at}", "eeg", "volts") for at in range(n_channels)))
    return SimpleNamespace(layout=layout, n_samples=n_samples, read=lambda a, b: data[:, a:b])


def publish(name, source, pace):
    n_channels = len(source.layout.channels)
    info = pylsl.StreamInfo(name, "EEG", n_channels, source.layout.sfreq, "float32", name)
    info.set_channel_units(["volts"] * n_channels)
    outlet = pylsl.StreamOutlet(info)
    start = pace.begin()
    while True:
        pace.sleep_until(start + pace.block)
        if (stop := pace.count()) > start:
            outlet.push_chunk(np.ascontiguousarray(source.read(start, stop).T))
            start = stop


def run_source(name, driver, n_channels, sfreq, pipe):
    """The other process. It sends the amplifier's keys; on request, its start and what LSL gave."""
    source = ServedRecording(counted_noise(n_channels, sfreq))
    keys = {}
    pace = SamplePacer(sfreq, 0.02)
    with contextlib.ExitStack() as stack:
        if driver in PROGRAMS:
            program = PROGRAMS[driver](source)
            listener = stack.enter_context(listen("127.0.0.1", 0))
            stack.enter_context(Simulator(listener, program, Notices()))
            keys = {"address": address_of(listener)} | program.keys
            pace = program.pace
        elif driver == "lsl":
            threading.Thread(target=publish, args=(name, source, pace), daemon=True).start()
            keys = {"name": name}
        pipe.send(keys)
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"lab {name}", timeout=60)[0], 30)
        counts = []
        while not (pipe.poll(0.02) and pipe.recv()):
            counts.append(inlet.pull_chunk(0.0, round(sfreq / 4), as_numpy=True)[0][:, 0].copy())
        del inlet
        pipe.send((pace.began_s, np.concatenate(counts)))
        pipe.recv()


def skipped(values):
    """Returns how often the counter did not go up by one."""
    return np.count_nonzero(np.diff(np.rint(values / COUNT_V)) % COUNTER_PERIOD != 1)


def percent_of_a_core(step, seconds):
    since_s = time.monotonic()
    used_s = time.process_time()
    while time.monotonic() - since_s < seconds:
        step()
    return 100 * (time.process_time() - used_s) / (time.monotonic() - since_s)


def bare_reader(driver, keys, seconds):
    if driver == "lsl":
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", keys["name"], timeout=10)[0])
        inlet.open_stream(10)
        percent = percent_of_a_core(
            lambda: (inlet.pull_chunk(0.0, 1000, as_numpy=True), time.sleep(0.02)), seconds
        )
        return f"pylsl {percent:.1f} %"
    if driver != "fieldtrip":
        return ""
    with warnings.catch_warnings(action="ignore"):  # of being discontinued
        from mne_realtime.externals.FieldTrip import Client

    client = Client()
    client.connect("127.0.0.1", int(keys["address"].partition(":")[2]))
    counts = [client.poll()[0]]

    def step():
        counts.append(client.wait(counts[-1], 2**32 - 1, 100)[0])
        if counts[-1] > counts[-2]:
            client.getData([counts[-2], counts[-1] - 1])

    percent = percent_of_a_core(step, seconds)
    client.disconnect()
    return f"FieldTrip's client {percent:.1f} %"


def measure(driver, n_channels, sfreq, seconds, folder):
    context = multiprocessing.get_context("spawn")
    pipe, theirs = context.Pipe()
    name = uuid.uuid4().hex
    process = context.Process(target=run_source, args=(name, driver, n_channels, sfreq, theirs))
    process.daemon = True
    process.start()
    keys = pipe.recv() | ({"board": "synthetic"} if driver == "brainflow" else {})
    if driver == "file":
        source = counted_noise(n_channels, sfreq, round((seconds + 3 * SETTLE_S) * sfreq))
        keys = {"path": folder / "noise_raw.fif"}
        info = to_info(source.layout.channels, sfreq)
        mne.io.RawArray(source.read(0, None), info, verbose="error").save(keys["path"])
    session = session_of(**{name: {"driver": driver} | keys})
    clock = SessionClock(is_reference=True)
    notices = Notices()
    counts = []
    times_s = []
    with (
        Recorder(folder, "lab", clock, notices) as recorder,
        SiteAmplifier(session, "lab", name, recorder, clock, notices) as amplifier,
    ):

        def step():
            time.sleep(0.1)
            for block in filter(None, drain(amplifier.grid_queue)):
                counts.append(block.data[0].copy())
                times_s.append(block.times_s)

        time.sleep(SETTLE_S)
        start_s = pylsl.local_clock()
        clock.span = RunInterval(start_s, start_s, start_s + 1e6)
        percent_of_a_core(step, 1.0)
        percent = percent_of_a_core(step, seconds)
        pipe.send("report")
        began_s, published = pipe.recv()
    problems = [notice.message for notice in notices.drain() if notice.is_problem]
    counts = np.concatenate(counts)
    times_s = np.concatenate(times_s)
    lost = "n/a" if driver == "brainflow" else f"{skipped(counts)} / {skipped(published)}"
    late = ""
    if began_s and sys.platform == "linux":  # where the source's clock is LSL's
        off = (times_s - began_s) * sfreq - np.rint(counts / COUNT_V)
        late_ms = 1000 * ((off + COUNTER_PERIOD / 2) % COUNTER_PERIOD - COUNTER_PERIOD / 2) / sfreq
        late = f"{np.median(late_ms):.2f} (at most {np.abs(late_ms).max():.2f})"
    peer = bare_reader(driver, keys, seconds / 3)
    pipe.send("end")
    process.join()
    print(
        f"| `{driver}` | {n_channels} at {sfreq} Hz | {percent:.1f} % | {peer} | {len(counts)} "
        f"| {lost} | {late} |",
        *problems,
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seconds", type=float, default=10)
    options = parser.parse_args()
    mne.set_log_level("error")
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    print("| Driver | Channels | Of a core | Bare reader | Samples | Skips, recorded / on LSL "
          "| Timestamps late by, ms |\n|---|---|---|---|---|---|---|")  # fmt: skip
    for case in options.cases or CASES:
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            measure(*CASES[case], options.seconds, Path(folder))


if __name__ == "__main__":
    with confined_folder():
        main()
