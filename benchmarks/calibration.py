"""`dyadlink calibrate` against the emulated link, bare UDP, and a meter on the JACK ports.

    python -m benchmarks.calibration [--link direct] [--duration 60] [--tones 10] [--meter PROGRAM]

The automatic playout delay moves, so the tests' own meter runs at the same time, and each probe is
compared with the meter's reading at that moment. Another meter is run as `PROGRAM SEND_PORT
RECEIVE_PORT SECONDS`, and prints JSON with three percentiles as `delay_ms`. Only its median can be
compared, so the delay is then fixed. For the paper's tone test give `--tones 120 --blocks 2`, which
takes 17 minutes.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import time

import numpy as np

from benchmarks.conversation import AMPLIFIER, LINKS, bench
from dyadlink.calibration.audio import measure_audio
from dyadlink.calibration.plan import make_plan
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.calibration.wiring import rewire
from dyadlink.config.calibration import CalibrationSettings
from dyadlink.recording.reader import find_recordings
from rig import jack
from rig.calibration import Result, start_on_jack

CLOCKS_APART_S = 5000
FIXED_MS = dict.fromkeys(LINKS, 40) | {"direct": 20}
UDP_PORT = 7000
UDP_EVERY_S = 0.01


def send(address, seconds):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        for _ in range(round(seconds / UDP_EVERY_S)):
            udp.sendto(repr(time.monotonic()).encode(), (address, UDP_PORT))
            time.sleep(UDP_EVERY_S)


def receive(address, seconds):
    delays_ms = []
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind((address, UDP_PORT))
        print("listening", flush=True)
        try:
            while packet := udp.recv(100):
                delays_ms.append(1000 * (time.monotonic() - CLOCKS_APART_S - float(packet)))
                udp.settimeout(2)
        except TimeoutError:
            low, median, high = np.percentile(delays_ms, [25, 50, 75])
    loss = 100 * (1 - len(delays_ms) / round(seconds / UDP_EVERY_S))
    print(f"{median:.2f} ms, jitter {high - low:.2f} ms, loss {loss:.2f} %")


def meter(program, server, ports, seconds):
    """Returns the other meter's median delay; or else our meter's readings, as (times, delays)."""
    if program is not None:
        environment = os.environ | server.environment
        output = subprocess.check_output([program, *ports, str(seconds)], env=environment)
        return json.loads(output)["delay_ms"][1]
    noise = jack.speech_band_noise(seconds + 1)
    metered = server.measure(noise, ports[0], ports[1:])
    delays_ms = jack.score(noise, metered.sound[0])
    times_s = [metered.time_s(jack.SFREQ + n * jack.FRAME) for n in range(len(delays_ms))]
    return np.array([times_s, delays_ms])[:, np.isfinite(delays_ms)]


def probe_errors_ms(lab, found, readings):
    """Returns each probe's delay from a to b, as the report plots it, minus the meter's reading."""
    (recording,) = find_recordings([lab.folder / "b"])
    settings = CalibrationSettings(**found.json["settings"])
    session = rewire(recording.session.model_copy(update={"calibration": settings}), "")
    calibration = CalibrationRecording(recording, session, make_plan(session))
    (probes,) = (trace for trace in measure_audio(calibration).traces if trace.panel == "One way")
    interfaces_ms = found["audio_delay_ms", "b"] - found["audio_port_delay_ms", "b"]
    metered_ms = np.interp(calibration.start_s + np.array(probes.x), *readings)
    return np.array(probes.y) - interfaces_ms - metered_ms


def compare(link, options):
    seconds = options.duration // 2
    with bench(link, options.block, CLOCKS_APART_S) as rig:
        lab = rig.lab
        net = rig.net
        udp = [sys.executable, "-m", "benchmarks.calibration", "--duration", seconds]
        udp += ["--address", net.b.address, "--role"]
        receiver = lab.start([*udp, "receive"], host=net.b)
        receiver.wait_to_say("listening")
        flags = ["--duration", 2 * seconds, "--tones", options.tones, "--blocks", options.blocks]
        fixed = f"[audio]\ndelay_ms = {FIXED_MS[link]}" if options.meter else ""
        sites, (a, b) = start_on_jack(lab, net, rig.server, AMPLIFIER, fixed, *flags)
        lab.start([*udp, "send"], host=net.a)
        time.sleep(seconds + 0.5)  # the audio's half begins once the meter is ready
        metered = meter(options.meter, rig.server, [f"{a}:in_1", f"{b}:out_2"], seconds)
        for site in sites:
            site.popen.wait()
        found = Result(lab.folder / "a/results")
        by_udp = receiver.wait_to_end().splitlines()[-1]
        if options.meter:
            against = f"the meter {metered:.2f} ms"
        else:
            errors_ms = np.percentile(probe_errors_ms(lab, found, metered), [50, 0, 100])
            against = "each probe minus the meter {:.2f} ms ({:.2f} to {:.2f})".format(*errors_ms)

    print(f"{link}: {found.json['verdict']}", *found.json["reasons"], sep="\n  ")
    for site, way in (("b", "a to b"), ("a", "b to a")):
        loss = found.row("network_loss_percent", site)
        print(
            f"  network, {way}: {found['network_delay_ms', site]:.2f} ms, jitter "
            f"{found['network_jitter_ms', site]:.2f} ms, loss {loss['value']:.2f} % "
            f"({loss['details']['low_percent']:.2f} to {loss['details']['high_percent']:.2f})"
        )
    print(f"  bare UDP, a to b: {by_udp}")
    error_ms = 1000 * (found["clock_offset_s", "a"] - CLOCKS_APART_S)
    print(f"  clock offset minus the true one: {error_ms:.3f} ms")
    print(f"  from JACK port to JACK port: {found['audio_port_delay_ms', 'b']} ms; {against}")
    print(f"  round trip: {found['audio_round_trip_ms', 'a']} ms in software")
    print(f"  round trip: {found['cable_round_trip_ms', 'a']} ms through b's JACK ports")
    if cable := found.row("card_unreported_ms", "b")["details"]:
        loop_ms = cable["reported_ms"] + found["card_unreported_ms", "b"]
        block_ms = 1000 * options.block / jack.SFREQ
        print(f"  b's loop-back: {loop_ms:.3f} ms; an audio block is {block_ms:.3f} ms")
    if options.tones:
        for name in ("n100_local_ms", "n100_remote_ms"):
            print(f"  {name}, simulated at 100: {found[name, 'a']} at a, {found[name, 'b']} at b")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--link", choices=LINKS, nargs="+", default=list(LINKS))
    for name, default in (("duration", 60), ("tones", 10), ("blocks", 1), ("block", 128)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--meter")
    parser.add_argument("--role", choices=["send", "receive"], help=argparse.SUPPRESS)
    parser.add_argument("--address", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.role == "send":
        send(options.address, options.duration)
    elif options.role == "receive":
        receive(options.address, options.duration)
    else:
        for link in options.link:
            compare(link, options)


if __name__ == "__main__":
    main()
