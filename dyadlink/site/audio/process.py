"""The audio process. It has an interpreter to itself, so that nothing else can hold up a block.

Its threads:

- The driver's callback, one for each audio stream (`streaming.audio.callback`). With a file in
  place of an interface, the "microphone file" thread does its work.
- "audio link", which sends and receives the packets (`streaming.audio.lanes`).
- The main thread, here. It executes the daemon's commands, and reports every 40 ms.
"""

import contextlib
import gc
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection

from dyadlink.config import Session
from dyadlink.config.sites import SiteAudio
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.sound_card import SoundCard
from dyadlink.hardware.audio.stimuli import make_sound
from dyadlink.hardware.simulators.microphones import open_microphones
from dyadlink.hardware.simulators.sound_card import SimulatedCard
from dyadlink.notices import Notices
from dyadlink.runtime.child_process import log_failure
from dyadlink.runtime.clock import now
from dyadlink.runtime.priority import ask_for_real_time, cores_kept_awake
from dyadlink.runtime.threads import Worker, drain
from dyadlink.site.audio.commands import AudioInit
from dyadlink.site.audio.file_source import AudioFileSource
from dyadlink.site.audio.watchdog import DeviceWatchdog
from dyadlink.streaming.audio.callback import Callback
from dyadlink.streaming.audio.events import AudioChunk, AudioStatus
from dyadlink.streaming.audio.graph import CapturePath, PlaybackPath, RemoteCapture
from dyadlink.streaming.audio.lanes import Lanes
from dyadlink.streaming.audio.packet import Packet
from dyadlink.streaming.hooks import AudioInsert
from dyadlink.streaming.messages import Control
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.sync.session_clock import ClockCorrection, RunInterval, SessionClock

REPORT_EVERY_S = 0.04
# The longest that one of this process's threads waits for the interpreter lock.
SWITCH_INTERVAL_S = 0.0002


def serve(
    daemon: Connection,
    notices: Notices,
    session: Session,
    site: str,
    keys: KeyPair,
    insert: AudioInsert | None,
) -> None:
    """Runs until the daemon sends None, or is gone."""
    init = _receive_init(daemon)
    if init is None:
        return
    with contextlib.ExitStack() as stack:
        failure = None
        try:
            server = _AudioServer(session, site, keys, insert, init, notices)
            server.open(stack)
            while server.execute_commands(daemon):
                server.check_health()
                daemon.send(server.report())
            daemon.send(server.report(is_last=True))
        except Exception as error:
            failure = log_failure(error)
        # Before closing: an interface that has died may never return from that.
        daemon.send(failure)


def _receive_init(daemon: Connection) -> AudioInit | None:
    """A control from another of the daemon's threads can come first. The init then has it too."""
    while True:
        message = daemon.recv()
        if message is None or isinstance(message, AudioInit):
            return message


class _AudioServer:
    """The audio paths, the lanes and the interfaces of one audio process."""

    def __init__(
        self,
        session: Session,
        site: str,
        keys: KeyPair,
        insert: AudioInsert | None,
        init: AudioInit,
        notices: Notices,
    ) -> None:
        self._session = session
        self._site = site
        self._settings = session.sites[site].audio
        self._insert = insert
        self._init = init
        self._notices = notices
        # The crashes of our threads. The operator is told by the daemon, which restarts us.
        self._crashes = Notices()
        # A copy of the daemon's.
        self._clock = SessionClock(is_reference=False)
        self._capture = CapturePath(session, site, insert)
        self._playback = _make_playback(session, site, insert)
        self._remote = {peer: RemoteCapture(session, peer) for peer in session.peers(site)}
        self._addresses = dict(init.addresses)
        self._lanes = Lanes(
            session, site, keys, self._receive, notices, self._crashes, self._addresses
        )
        self._watchdogs: list[DeviceWatchdog] = []
        for control in init.controls:
            self._apply(control)

    def open(self, stack: contextlib.ExitStack) -> None:
        """Starts the lanes and the interfaces or the file. `stack` ends them."""
        session = self._session
        settings = self._settings
        source = open_microphones(session, self._site)
        if settings and settings.device:
            self._ask_for_priority(settings, stack)  # first, so that the threads inherit it
        stack.enter_context(self._lanes)
        if source and session.microphones(self._site):
            assert settings is not None
            player = AudioFileSource(
                settings,
                source,
                self._capture,
                self._lanes,
                self._clock,
                self._notices,
                skips_the_past=self._init.is_restart,
            )
            stack.enter_context(Worker("microphone file", player.step, self._crashes))
        elif settings and settings.device:
            self._open_cards(settings, stack)
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        # A full collection would stop the callback for many blocks.
        gc.collect()
        gc.freeze()

    def execute_commands(self, daemon: Connection) -> bool:
        """Executes the daemon's commands until a report is due. False if it says to end."""
        until_s = now() + REPORT_EVERY_S
        while daemon.poll(max(0, until_s - now())):
            command = daemon.recv()
            match command:
                case None:
                    return False
                case ClockCorrection():
                    self._clock.correction = command
                case RunInterval():
                    self._clock.span = command
                    if self._insert:
                        self._insert.begin(command.start_s)
                case Control():
                    self._apply(command)
        return True

    def check_health(self) -> None:
        """Raises what only a new process can fix."""
        for watchdog in self._watchdogs:
            watchdog.check_health()
        if crashes := self._crashes.active():
            # Without its remedy: the daemon starts a new process by itself.
            raise DyadlinkError(crashes[0].text)

    def report(self, is_last: bool = False) -> AudioStatus:
        """Returns all that has happened since the last report."""
        playback = self._playback
        watchdogs = self._watchdogs
        playouts = playback.playouts if playback else {}
        card_events = [event for watchdog in watchdogs for event in watchdog.inspect(self._clock)]
        callbacks = [watchdog.callback for watchdog in watchdogs]
        return AudioStatus(
            chunks=self._drain_chunks(is_last),
            playout_log=playback.drain_log(is_last) if playback else [],
            onsets=drain(playback.player.onsets) if playback else [],
            card_events=card_events,
            has_alarms=bool(self._notices.active()),
            cards=[watchdog.name for watchdog in watchdogs],
            ready=self._clock.ready and all(watchdog.ready for watchdog in watchdogs),
            silent_sites=self._lanes.silent_sites(),
            delays_s={site: playout.delay_s for site, playout in playouts.items()},
            rates={
                direction: 1 / callback.card_clock.period_s
                for callback in callbacks
                for direction in callback.directions
            },
            worst_callback_s=max((callback.worst_s for callback in callbacks), default=0.0),
            addresses=self._addresses.copy(),
        )

    def _drain_chunks(self, is_last: bool) -> list[AudioChunk]:
        chunks = self._capture.queue.drain()
        for remote in self._remote.values():
            if is_last:
                remote.flush()
            chunks += remote.queue.drain()
        if self._playback:
            chunks += self._playback.queue.drain()
        return chunks

    def _apply(self, control: Control) -> None:
        if self._playback:
            self._playback.apply(control)

    def _ask_for_priority(self, settings: SiteAudio, stack: contextlib.ExitStack) -> None:
        refusal = ask_for_real_time()
        if settings.simulated:
            return
        if refusal:
            self._notices.add(refusal)
        if advice := stack.enter_context(cores_kept_awake()):
            self._notices.add(advice)

    def _open_cards(self, settings: SiteAudio, stack: contextlib.ExitStack) -> None:
        """Opens one stream for both directions or, with an `output_device`, one for each."""
        assert settings.device is not None
        capture = self._capture if self._session.microphones(self._site) else None
        playback = self._playback
        if settings.output_device is None:
            self._open_card(settings.device, capture, playback, self._send, stack)
        else:
            self._open_card(settings.device, capture, None, self._send_and_play, stack)
            self._open_card(settings.output_device, None, playback, self._send, stack)

    def _open_card(
        self,
        name: str,
        capture: CapturePath | None,
        playback: PlaybackPath | None,
        send: Callable[[Packet], None],
        stack: contextlib.ExitStack,
    ) -> None:
        if not capture and not playback:
            return
        settings = self._settings
        assert settings is not None
        n_inputs = max(self._session.microphones(self._site).values()) if capture else 0
        n_outputs = playback.n_outputs if playback else 0
        callback = Callback(
            settings.sfreq,
            capture,
            playback,
            send,
            self._clock,
            stated_latency_s=lambda: card.stated_latency_s,
            unreported_s=settings.unreported_ms / 1000,
        )
        card_class = SimulatedCard if settings.simulated else SoundCard
        card: SimulatedCard | SoundCard = card_class(settings, name, n_inputs, n_outputs, callback)
        if self._init.cards and card.name not in self._init.cards:
            raise DyadlinkError(
                f"Audio interface {card.name} is not the one that the session began with."
            )
        stack.enter_context(card)
        self._watchdogs.append(DeviceWatchdog(card, callback, self._notices))

    def _send(self, packet: Packet) -> None:
        """Called by the callback."""
        if not self._insert or packet.time_s >= self._insert.quiet_until_s:
            self._lanes.send(packet)

    def _send_and_play(self, packet: Packet) -> None:
        """Called by the input interface's callback, if the output is on another interface."""
        self._send(packet)
        self._receive(self._site, packet, now())

    def _receive(self, site: str, packet: Packet, now_s: float) -> None:
        """Called by the lanes' thread, with the local time of the packet's arrival."""
        if not self._clock.ready:
            return
        if self._playback:
            self._playback.receive(site, packet, self._clock.to_session(now_s))
        elif site in self._remote:
            self._remote[site].add(packet)


def _make_playback(session: Session, site: str, insert: AudioInsert | None) -> PlaybackPath | None:
    """Returns None at a site with no earphones."""
    settings = session.sites[site].audio
    if not settings or not session.earphones(site):
        return None
    stimuli = {
        name: make_sound(name, stimulus, settings.sfreq)
        for name, stimulus in session.stimuli.items()
    }
    return PlaybackPath(session, site, settings.sfreq, stimuli, insert)
