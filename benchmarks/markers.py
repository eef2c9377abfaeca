"""A marker's delay from one lab's LSL to the other's, against bare UDP on the same link.

    python -m benchmarks.markers [--count 2000] [--no-audio]

The sites carry audio, record and analyse meanwhile. Both hosts read one clock, so delay is simply
arrival minus departure. Markers are sent one by one, with UDP packets in between. A marker crosses
LSL twice, so one such hop between two scripts, with no dyadlink in it, is timed too.
"""

import argparse
import json
import os
import socket
import sys
import threading
import time

import numpy as np
import pylsl

from benchmarks.conversation import LINKS, bench, two_sites

UDP_PORT = 7000
QUIET_S = 3.0


def send(address, count):
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo("script", "Markers", 1, 0, "string", "script"))
    bare = pylsl.StreamOutlet(pylsl.StreamInfo("bare", "Text", 1, 0, "string", "bare"))
    outlet.wait_for_consumers(30)
    bare.wait_for_consumers(30)
    time.sleep(2)
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        for pause_s in np.random.default_rng(0).uniform(0.01, 0.04, count):
            outlet.push_sample([repr(pylsl.local_clock())])
            time.sleep(pause_s / 3)
            udp.sendto(repr(pylsl.local_clock()).encode(), (address, UDP_PORT))
            time.sleep(pause_s / 3)
            bare.push_sample([repr(pylsl.local_clock())])
            time.sleep(pause_s / 3)
    time.sleep(1)


def delays_of(stream):
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", stream, timeout=30)[0])
    inlet.info(10)
    inlet.open_stream(10)
    print("listening", flush=True)
    delays_s = []
    while sample := inlet.pull_sample(QUIET_S if delays_s else 60)[0]:
        delays_s.append(pylsl.local_clock() - float(sample[0]))
    return delays_s


def receive(address):
    udp_s = []

    def receive_udp():
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.bind((address, UDP_PORT))
            while packet := udp.recv(100):
                udp_s.append(pylsl.local_clock() - float(packet))

    threading.Thread(target=receive_udp, daemon=True).start()
    print(json.dumps({"markers": delays_of("b markers"), "UDP": udp_s}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--link", choices=LINKS, nargs="+", default=list(LINKS))
    parser.add_argument("--no-audio", action="store_true", help="sites without audio interfaces")
    parser.add_argument("--role", choices=["send", "receive", "bare"], help=argparse.SUPPRESS)
    parser.add_argument("--address", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.role:
        # The instrument must not queue behind what it measures. LSL's threads inherit this.
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(66))
        if options.role == "send":
            send(options.address, options.count)
        elif options.role == "receive":
            receive(options.address)
        else:
            print(json.dumps({"LSL hop": delays_of("bare")}))
        return
    for link in options.link:
        with bench(link) as rig, two_sites(rig, has_audio=not options.no_audio):
            command = [sys.executable, "-m", "benchmarks.markers", "--count", options.count]
            command += ["--address", rig.net.b.address, "--role"]
            receiver = rig.lab.start([*command, "receive"], host=rig.net.b)
            receiver.wait_to_say("listening")
            bare = rig.lab.start([*command, "bare"], host=rig.net.a)
            rig.lab.start([*command, "send"], host=rig.net.a).wait_to_end(timeout_s=3600)
            delays_s = json.loads(receiver.wait_to_end().splitlines()[-1])
            delays_s |= json.loads(bare.wait_to_end().splitlines()[-1])
        print(f"{link}: one-way delay at the 50th and 99th percentile")
        for name, seconds in delays_s.items():
            median, high = np.percentile(seconds, [50, 99]) * 1000
            print(
                f"  {name:8} {median:6.2f} {high:6.2f} ms, "
                f"{len(seconds)} of {options.count} arrived",
                flush=True,
            )


if __name__ == "__main__":
    main()
