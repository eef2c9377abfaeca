"""A site whose key is listed, and which then misbehaves. It calls only its own lab's site a."""

import contextlib
import math
import re
import time

import msgspec
import numpy as np
import zmq

from dyadlink.config import agreed_settings, parse_session
from dyadlink.notices import Notices
from dyadlink.recording.events import AmplifierEvent
from dyadlink.runtime.clock import now
from dyadlink.signals import ENVELOPE, GRID_SFREQ, Channel, Signal
from dyadlink.site.lifecycle.hello import COMMAND
from dyadlink.streaming import bulk, codec, messages
from dyadlink.streaming.audio import packet
from dyadlink.streaming.audio.lanes import Lanes
from dyadlink.streaming.link import CoreChannel, Link, LinkCallbacks
from dyadlink.streaming.transport.ports import PortKind
from dyadlink.sync.session_clock import SessionClock
from rig.lab import SIMULATED, Xdf
from rig.nonsense import Inventor
from rig.waiting import wait_for

LINK = PortKind.LINK
AUDIO = PortKind.AUDIO
RUN = "rogue"
CHANNELS = tuple(Channel(name, "eeg", "volts") for name in ("Cz", "Pz"))
VERSION = bytes([codec.PROTOCOL_VERSION])
COUNTING = 'amplifiers.eeg = { driver = "lsl", name = "counting" }'
CARD = 'audio = { device = "system", host_api = "JACK", block = 2048 }\n'


def start_victim(lab, server, leads=True):
    """Site a, with an audio interface and a counter channel. Returns its file and process."""
    lab.amplifier("counting", 500)
    path = lab.session(CARD + COUNTING, f'share = "full"\n{SIMULATED}')
    if not leads:
        head, a, b, rest = re.split(r"(?=\[sites\.|\[participants)", path.read_text())
        path.write_text(head + b + a + rest)
    return path, lab.run(path, "a", environment=server.environment)


def counted(lab):
    """By pyxdf: how often site a's counter did not go up by one, and the seconds that it lacks."""
    recording = Xdf(lab.folder / "a/a.xdf")
    ((_, ended),) = recording.events("ended")
    counter = recording["a eeg"][1][:, -1]
    lacking_s = ended["stop_s"] - recording.start_s - len(counter) / 500
    return int((np.diff(counter) != 1).sum()), lacking_s


class Rogue:
    """Site b. It keeps a true link as well, so that the session starts and its word is taken."""

    def __init__(self, lab, path, seed=0):
        self._lab = lab
        self._rng = np.random.default_rng(seed)
        session = parse_session(path.read_text(), path)
        listeners = LinkCallbacks(*[lambda *_: None] * 3)
        clock = SessionClock(is_reference=session.reference == "b")
        self.link = Link(session, "b", lab.keys["b"], RUN, clock, listeners, Notices())
        signals = [(Signal("brain", "p2"), CHANNELS), (Signal("spoken", "p2"), ENVELOPE)]
        settings = {COMMAND: "`run`"} | agreed_settings(session)
        opened = msgspec.msgpack.encode(AmplifierEvent("eeg", "b eeg", 0.0))
        offers = [messages.RawStreamInfo("eeg", 500.0, CHANNELS, "float32", opened)]
        self.link.introduce(messages.Hello(RUN, settings, signals, True, None, offers))
        self.link.update_state(phase="ready")
        self._lanes = Lanes(session, "b", lab.keys["b"], lambda *_: None, Notices())
        self._numbered = 0
        self._frames = 0
        times = [now, now, lambda: now() - 0.01, lambda: now() + self._rng.normal(0, 3)]
        likely = {
            "instance_id": [RUN],
            "settings": [settings],
            "signals": [signals],
            "signal": [signal for signal, _ in signals],
            "index": [lambda: int(now() * GRID_SFREQ) + int(self._rng.integers(-64, 8))],
            "first_retained": [self._number],
            "first": [lambda: self._numbered],
            "subject": ["p1", "p2"],
            "site": ["a", "b"],
            "number": [lambda: self._numbered + 1000],
            "amplifier": ["eeg"],
            "times": [lambda: np.array([now(), self._inventor.pick(times)()]).tobytes()],
            "data": [lambda: self._rng.bytes(16)],
        }
        timestamps = dict.fromkeys(("time_s", "sent_s", "peer_received_s", "peer_sent_s"), times)
        self._inventor = Inventor(self._rng, likely | timestamps)

    def __enter__(self):
        self._context = zmq.Context()
        self._stack = contextlib.ExitStack()
        self._stack.callback(self._context.destroy, linger=0)
        self._stack.enter_context(self.link)
        self._stack.enter_context(self._lanes)
        return self

    def __exit__(self, *_):
        self._stack.close()

    def lead_the_start(self):
        peer = self.link.peers["a"]
        wait_for(lambda: peer.state and peer.state.phase == "ready", "site a", 90)
        start = messages.Start("id", float(round(now() + 3)))
        self.link.update_state(phase="running", start=start)

    def talk_nonsense(self, n_rounds, pause_s=0.002):
        """Well-formed messages with absurd values, and damaged ones, on both ports."""
        invent = self._inventor
        kinds = msgspec.inspect.multi_type_info([messages.Message, bulk.BulkPacket | bulk.BulkAck])
        with self._caller(LINK) as link, self._caller(AUDIO) as audio:
            for _ in range(n_rounds):
                is_aside = self._rng.random() < 0.1
                raw = msgspec.msgpack.encode(invent.value(kinds[is_aside]))
                head = (
                    bytes([len(CoreChannel)])
                    if is_aside
                    else bytes([invent.pick([0, 1, 2, 3, 255])])
                )
                for dealer, frame in (
                    (link, head + (raw if is_aside else VERSION + raw)),
                    (audio, b"\0" + self._sound()),
                ):
                    _offer(dealer, invent.damaged(frame) if self._rng.random() < 0.15 else frame)
                time.sleep(pause_s)

    def flood(self, port, size, until):
        """Valid messages of about that size, as fast as they are taken."""
        with self._caller(port) as dealer:
            while not until():
                for _ in range(max(1, 100_000 // (size + 1000))):
                    if not _offer(dealer, self._valid(port, size)):
                        time.sleep(0.001)

    def send_parts(self, port, count, size, until):
        """One message of very many frames, of which ZeroMQ shows nothing before the last."""
        part = zmq.Frame(bytes(size))
        with self._caller(port) as dealer:
            dealer.send(b"\0")
            for _ in range(count):
                dealer.send(part, zmq.SNDMORE, copy=False)
            dealer.send(b"")
            while not until():
                time.sleep(0.05)

    def keep_calling(self, port, until):
        with contextlib.ExitStack() as stack:
            for _ in range(150):
                stack.enter_context(self._caller(port)).send(b"\0")
            while not until():
                time.sleep(0.05)

    def _number(self):
        self._numbered += 1000
        return self._numbered

    def _valid(self, port, size):
        if port == AUDIO:
            frames = min(size // 2, packet.MAX_FRAMES)
            self._frames += frames
            header = packet.HEADER.pack(*VERSION, 0, self._frames, 48_000, now(), 1 / 48_000)
            return b"\0" + header + bytes(2 * frames)
        marker = messages.SessionMarker(now(), "x" * min(size, 4000), "b", "flood")
        first = self._number()
        count = math.ceil(size / 4100)
        entries = messages.EventBatch(RUN, first, first, [marker] * count)
        return bytes([CoreChannel.MARKERS]) + messages.encode(entries)

    def _sound(self):
        def mostly(usual, *others):
            return usual if self._rng.random() < 0.9 else self._inventor.pick(others)

        sfreq = mostly(48_000, 1000, 384_000)
        frames = mostly(128, 1, packet.MAX_FRAMES)
        self._frames += frames
        header = packet.HEADER.pack(
            *VERSION,
            mostly(0, 0, 0, 0, 0, 0, int(self._rng.integers(2**32))),
            mostly(self._frames, 0, 2**47, int(self._rng.integers(2**40))),
            sfreq,
            mostly(now(), 0.0, -9e9, 9e9, now() - 5, now() + 5),
            mostly(1.0, 0.91, 1.09) / sfreq,
        )
        return header + self._rng.bytes(2 * frames)

    @contextlib.contextmanager
    def _caller(self, port):
        keys = self._lab.keys
        with self._context.socket(zmq.DEALER) as dealer:
            dealer.linger = 0
            dealer.sndhwm = 50
            dealer.curve_serverkey = keys["a"].public.encode()
            dealer.curve_publickey = keys["b"].public.encode()
            dealer.curve_secretkey = keys["b"].secret.encode()
            dealer.connect(f"tcp://127.0.0.1:{self._lab.port + port}")
            yield dealer


def _offer(dealer, frame):
    with contextlib.suppress(zmq.Again):
        dealer.send(frame, zmq.DONTWAIT)
        return True
    return False
