"""The two audio paths: from the microphones to the lanes, and from the lanes to the earphones."""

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
from dyadlink.streaming.messages import Control


class CapturePath:
    """Makes packets of this site's microphones, from the inputs of an interface or a file.

    The callback calls `capture`. `queue` gets a copy for the recording.
    """

    def __init__(self, session: Session, site: str, insert: AudioInsert | None = None) -> None:
        self._insert = insert
        # The session file counts inputs from 1.
        self._rows = [number - 1 for number in session.microphones(site).values()]
        self._instance_id = secrets.randbits(32)
        self._n_frames = 0
        self.queue = CaptureQueue(tracks.spoken_tracks(session, site))

    def capture(self, inputs: Floats, sfreq: int, time_s: float, period_s: float) -> Packet:
        """Returns the packet for (inputs, frames), whose first frame was captured at `time_s`."""
        audio = inputs.take(self._rows, axis=0)
        sent = self._insert.send(audio, time_s, period_s) if self._insert else audio
        packet = Packet(self._instance_id, self._n_frames, sfreq, time_s, period_s, sent)
        self._n_frames += audio.shape[1]
        self.queue.add(sfreq, time_s, period_s, audio)
        return packet


class RemoteCapture:
    """Records a peer's microphones, at a site that has no earphones. Any thread may call it."""

    def __init__(self, session: Session, sender: str) -> None:
        self._reorder = ReorderBuffer()
        self._lock = threading.Lock()
        self.queue = CaptureQueue(tracks.received_tracks(session, sender))

    def add(self, packet: Packet) -> None:
        with self._lock:
            self._enqueue(self._reorder.add(packet))

    def flush(self) -> None:
        """Stops waiting for packets that are missing, at the end."""
        with self._lock:
            self._enqueue(self._reorder.flush())

    def _enqueue(self, packets: list[Packet]) -> None:
        for packet in packets:
            self.queue.add(packet.sfreq, packet.time_s, packet.period_s, packet.audio)


class PlaybackPath:
    """Everything between the peers' packets and this site's outputs.

    That is a playout buffer for each sending site, the stimuli, and the mixer. The lanes' thread
    calls `receive`, the callback calls `play`, and the audio process's main thread calls the rest.
    `queue` gets what each listener hears, for the recording.
    """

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
        earphones = session.earphones(site)
        self._listeners = list(earphones)
        self._routing = Routing(session)
        self._mixer = Mixer(self._routing.mix(self._listeners), sfreq, session.audio.limit_db)
        self.player = StimulusPlayer(stimuli)
        self.playouts: dict[str, PlayoutBuffer] = {}
        # Buffers whose sender was restarted, until their logs have been drained.
        self._retired: deque[tuple[str, PlayoutBuffer]] = deque()

        # The mixer's sources are each site's microphones in turn, and then the stimuli.
        sources = self._routing.sources
        self._n_sources = len(sources)
        self._source_rows: dict[str, slice] = {}
        for name in session.sites:
            if rows := [sources.index(microphone) for microphone in session.microphones(name)]:
                self._source_rows[name] = slice(rows[0], rows[-1] + 1)

        self.n_outputs = max(number for outputs in earphones.values() for number in outputs)
        # (listeners, outputs): 1 where a listener is on an output.
        self._wiring = np.zeros((len(earphones), self.n_outputs), dtype=np.float32)
        for row, outputs in enumerate(earphones.values()):
            self._wiring[row, np.subtract(outputs, 1)] = 1

        # For each voice that is recorded on its own: the mixer's listener and source.
        voices = tracks.voice_tracks(session, site)
        self._voice_listeners = [self._listeners.index(track.participant) for track in voices]
        self._voice_sources = [sources.index(track.voice) for track in voices]
        self.queue = CaptureQueue(tracks.heard_tracks(session, site) + voices)

    def apply(self, control: Control) -> None:
        """Schedules a stimulus, or changes the mix."""
        if control.action == "play":
            self.player.schedule(control.subject, control.time_s)
        else:
            self._routing.apply(control)
            self._mixer.set_mix(self._routing.mix(self._listeners))

    def receive(self, site: str, packet: Packet, now_s: float) -> None:
        """Adds a peer's packet, or our own if that comes from another interface."""
        playout = self.playouts.get(site)
        is_same_stream = (
            playout is not None
            and playout.instance_id == packet.instance_id
            and playout.sfreq == packet.sfreq
        )
        if playout is None or not is_same_stream:
            playout = self._replace_playout(site, packet)
        playout.add(packet, now_s)

    def play(
        self, into: Floats, own: Floats | None, due_s: float, heard_s: float, period_s: float
    ) -> None:
        """Fills `into`, which is (frames, outputs), for a callback that is due at `due_s`.

        `own` is this site's (microphones, frames), if they are on the same interface.
        """
        n_frames = len(into)
        sources = np.zeros((self._n_sources, n_frames), dtype=np.float32)
        if own is not None:
            sources[self._source_rows[self._site]] = own
        for site, playout in self.playouts.items():
            sources[self._source_rows[site]] = playout.render(due_s, heard_s, n_frames, period_s)
        self.player.render(sources[-1], heard_s, period_s)
        if self._insert:
            self._insert.play(sources, heard_s, period_s)
        heard = self._mixer.process(sources)
        into[:] = heard.T @ self._wiring
        recorded = heard
        if self._voice_listeners:
            voices = self._mixer.voices(self._voice_listeners, self._voice_sources, n_frames)
            recorded = np.concatenate((heard, voices))
        self.queue.add(self._sfreq, heard_s, period_s, recorded)

    def drain_log(self, is_last: bool) -> list[tuple[str, Glitch | PlayoutPoint]]:
        """Removes and returns the playout buffers' log entries, each with its sending site."""
        retired = drain(self._retired)
        playouts = retired + list(self.playouts.items())
        ended = playouts if is_last else retired
        for _, playout in ended:
            playout.end_underrun()
        return [(site, entry) for site, playout in playouts for entry in drain(playout.log)]

    def _replace_playout(self, site: str, first: Packet) -> PlayoutBuffer:
        if site in self.playouts:
            self._retired.append((site, self.playouts[site]))
        fixed_delay_s = None if site == self._site else self._fixed_delay_s
        playout = PlayoutBuffer(first, self._sfreq, fixed_delay_s)
        self.playouts = self.playouts | {site: playout}  # the callback may be reading the old dict
        return playout
