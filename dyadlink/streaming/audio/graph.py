"""The way of the sound: microphones to the lanes, and the lanes to the earphones."""

import secrets
import threading
from collections import deque
from collections.abc import Mapping

import numpy as np

from dyadlink.config import Session
from dyadlink.runtime.threads import drain
from dyadlink.signals import Floats
from dyadlink.streaming.audio import tracks
from dyadlink.streaming.audio.capture_queue import CaptureQueue
from dyadlink.streaming.audio.mixer import Mixer
from dyadlink.streaming.audio.packet import Packet
from dyadlink.streaming.audio.playout import Glitch, PlayoutBuffer, PlayoutPoint
from dyadlink.streaming.audio.reorder import ReorderBuffer
from dyadlink.streaming.audio.routing import Routing
from dyadlink.streaming.audio.stimuli import StimulusPlayer
from dyadlink.streaming.hooks import AudioInsert


class CapturePath:
    """Picks this site's microphones out of a card's or a file's inputs."""

    def __init__(self, session: Session, site: str, insert: AudioInsert | None = None) -> None:
        self._insert = insert
        self._rows = [jack - 1 for jack in session.microphones(site).values()]
        self._run = secrets.randbits(32)
        self._frames = 0
        self.queue = CaptureQueue(tracks.spoken_tracks(session, site))

    def capture(self, inputs: Floats, sfreq: int, time_s: float, period_s: float) -> Packet:
        """Takes (inputs, frames), whose first frame was captured at a session time."""
        sound = inputs.take(self._rows, axis=0)
        sent = self._insert.send(sound, time_s, period_s) if self._insert else sound
        packet = Packet(self._run, self._frames, sfreq, time_s, period_s, sent)
        self._frames += sound.shape[1]
        self.queue.add(sfreq, time_s, period_s, sound)
        return packet


class RemoteCapture:
    """Another site's microphones, at a site that has no earphones to play them."""

    def __init__(self, session: Session, sender: str) -> None:
        self._order = ReorderBuffer()
        self._lock = threading.Lock()
        self.queue = CaptureQueue(tracks.received_tracks(session, sender))

    def add(self, packet: Packet | None) -> None:
        """Takes a packet from any thread, or None at the end."""
        with self._lock:
            for due in self._order.add(packet) if packet else self._order.flush():
                self.queue.add(due.sfreq, due.time_s, due.period_s, due.sound)


class PlaybackPath:
    """Everything between the other sites' packets and this site's outputs."""

    def __init__(
        self,
        session: Session,
        site: str,
        sfreq: int,
        stimuli: Mapping[str, Floats],
        insert: AudioInsert | None = None,
    ) -> None:
        self._site = site
        self._sfreq = sfreq
        self._insert = insert
        delay_ms = session.audio.delay_ms
        self._fixed_delay_s = None if delay_ms is None else delay_ms / 1000
        jacks = session.earphones(site)
        self.listeners = list(jacks)
        self.routing = Routing(session)
        self.mixer = Mixer(self.routing.mix(self.listeners), sfreq, session.audio.limit_db)
        self.player = StimulusPlayer(stimuli)
        self.playouts: dict[str, PlayoutBuffer] = {}
        self._retired: deque[tuple[str, PlayoutBuffer]] = deque()

        sources = self.routing.sources
        self._source_rows = {
            name: slice(sources.index(own[0]), sources.index(own[-1]) + 1)
            for name in session.sites
            if (own := list(session.microphones(name)))
        }
        self.n_outputs = max(jack for own in jacks.values() for jack in own)
        self._wiring = np.zeros((len(jacks), self.n_outputs), dtype=np.float32)
        for row, outputs in enumerate(jacks.values()):
            self._wiring[row, np.subtract(outputs, 1)] = 1
        voices = tracks.voice_tracks(session, site)
        self._voices = (
            [self.listeners.index(track.participant) for track in voices],
            [sources.index(track.voice) for track in voices],
        )
        self.queue = CaptureQueue(tracks.heard_tracks(session, site) + voices)

    def receive(self, site: str, packet: Packet, now_s: float) -> None:
        """Takes another site's sound, or this site's if that comes from another card."""
        playout = self.playouts.get(site)
        if playout is None or (playout.run, playout.sfreq) != (packet.run, packet.sfreq):
            if playout is not None:
                self._retired.append((site, playout))
            playout = PlayoutBuffer(
                packet, self._sfreq, None if site == self._site else self._fixed_delay_s
            )
            self.playouts = self.playouts | {site: playout}  # the callback may be reading the old
        playout.add(packet, now_s)

    def play(
        self, into: Floats, own: Floats | None, due_s: float, heard_s: float, period_s: float
    ) -> None:
        """Fills (frames, outputs). `own` is this site's microphones, if on the same card."""
        frames = len(into)
        sources = np.zeros((len(self.routing.sources), frames), dtype=np.float32)
        if own is not None:
            sources[self._source_rows[self._site]] = own
        for site, playout in self.playouts.items():
            sources[self._source_rows[site]] = playout.render(due_s, heard_s, frames, period_s)
        self.player.render(sources[-1], heard_s, period_s)
        if self._insert:
            self._insert.play(sources, heard_s, period_s)
        heard = self.mixer.process(sources)
        into[:] = heard.T @ self._wiring
        if self._voices[0]:
            heard = np.concatenate((heard, self.mixer.voices(*self._voices, frames)))
        self.queue.add(self._sfreq, heard_s, period_s, heard)

    def drain_log(self, is_last: bool) -> list[tuple[str, Glitch | PlayoutPoint]]:
        retired = drain(self._retired)
        current = list(self.playouts.items())
        for _, playout in retired + (current if is_last else []):
            playout.close_hole()
        return [
            (site, entry) for site, playout in retired + current for entry in drain(playout.log)
        ]
