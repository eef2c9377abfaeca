"""The audio process. It has an interpreter to itself, so that nothing else can hold up a block."""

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
from dyadlink.streaming.audio.events import AudioStatus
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
    # A control from another thread can overtake the beginning, which then holds it too.
    while not isinstance(beginning := daemon.recv(), AudioInit):
        if beginning is None:
            return
    audio = _AudioServer(session, site, insert, beginning, notices)
    with contextlib.ExitStack() as stack:
        last = None
        try:
            audio.open(keys, stack)
            while audio.obey(daemon):
                audio.require_health()
                daemon.send(audio.report())
            daemon.send(audio.report(is_last=True))
        except Exception as error:
            last = log_failure(error)
        # Before closing: a card that has died may never return from that.
        daemon.send(last)


class _AudioServer:
    def __init__(
        self,
        session: Session,
        site: str,
        insert: AudioInsert | None,
        beginning: AudioInit,
        notices: Notices,
    ) -> None:
        self._session = session
        self._site = site
        self._insert = insert
        self._beginning = beginning
        self.notices = notices
        self._crashes = Notices()
        self._clock = SessionClock(is_reference=False)
        self._microphones = CapturePath(session, site, insert)
        self._earphones: PlaybackPath | None = None
        self._received = {peer: RemoteCapture(session, peer) for peer in session.peers(site)}
        self._cards: list[DeviceWatchdog] = []
        self._lanes: Lanes | None = None

    def open(self, keys: KeyPair, stack: contextlib.ExitStack) -> None:
        session = self._session
        settings = self._session.sites[self._site].audio
        if settings and session.earphones(self._site):
            stimuli = {n: make_sound(n, s, settings.sfreq) for n, s in session.stimuli.items()}
            self._earphones = PlaybackPath(
                session, self._site, settings.sfreq, stimuli, self._insert
            )
        for control in self._beginning.controls:
            self._control(control)
        playback = open_microphones(session, self._site)
        if settings and settings.device:
            self._ask_for_priority(settings, stack)
        lanes = stack.enter_context(
            Lanes(session, self._site, keys, self._receive, self.notices, self._crashes)
        )
        if playback and session.microphones(self._site):
            player = AudioFileSource(
                session, self._site, playback, self._microphones, lanes, self._clock, self.notices
            )
            player.skips_the_past = self._beginning.is_restart
            stack.enter_context(Worker("microphone file", player.step, self._crashes))
        elif settings and settings.device:
            self._open_cards(lanes, stack)
        self._lanes = lanes
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        # A full collection would stop the callback for many blocks.
        gc.collect()
        gc.freeze()

    def _ask_for_priority(self, settings: SiteAudio, stack: contextlib.ExitStack) -> None:
        refusal = ask_for_real_time()
        if settings.simulated:
            return
        if refusal:
            self.notices.add(refusal)
        if advice := stack.enter_context(cores_kept_awake()):
            self.notices.add(advice)

    def _open_cards(self, lanes: Lanes, stack: contextlib.ExitStack) -> None:
        settings = self._session.sites[self._site].audio
        earphones = self._earphones
        assert settings is not None
        assert settings.device is not None
        n_inputs = max(self._session.microphones(self._site).values(), default=0)
        microphones = self._microphones if n_inputs else None

        def send(packet: Packet) -> None:
            if not self._insert or packet.time_s >= self._insert.quiet_until_s:
                lanes.send(packet)

        def send_also_to_the_other_card(packet: Packet) -> None:
            send(packet)
            self._receive(self._site, packet, now())

        streams: list[tuple[str, CapturePath | None, PlaybackPath | None, Callable[[Packet], None]]]
        streams = [(settings.device, microphones, earphones, send)]
        if settings.output_device is not None:
            streams = [
                (settings.device, microphones, None, send_also_to_the_other_card),
                (settings.output_device, None, earphones, send),
            ]
        for name, captures, plays, onward in streams:
            if captures or plays:
                callback = Callback(settings.sfreq, captures, plays, onward, self._clock)
                callback.unreported_s = settings.unreported_ms / 1000
                shape = (n_inputs if captures else 0, plays.n_outputs if plays else 0)
                kind = SimulatedCard if settings.simulated else SoundCard
                card = kind(settings, name, *shape, callback)
                if (known := self._beginning.cards) and card.name not in known:
                    raise DyadlinkError(
                        f"Sound card {card.name} is not the one that the session began with."
                    )
                callback.stated_latency_s = card.stated_latency_s
                stack.enter_context(card)
                self._cards.append(DeviceWatchdog(card, callback, self.notices))

    def _receive(self, site: str, packet: Packet, now_s: float) -> None:
        if not self._clock.ready:
            return
        if self._earphones:
            self._earphones.receive(site, packet, self._clock.to_session(now_s))
        elif site in self._received:
            self._received[site].add(packet)

    def obey(self, daemon: Connection) -> bool:
        """Takes the daemon's orders until the next report is due. False if it says to end."""
        until_s = now() + REPORT_EVERY_S
        while daemon.poll(max(0, until_s - now())):
            match order := daemon.recv():
                case None:
                    return False
                case ClockCorrection():
                    self._clock.correction = order
                case RunInterval():
                    self._clock.span = order
                    if self._insert:
                        self._insert.begin(order.start_s)
                case Control():
                    self._control(order)
        return True

    def _control(self, control: Control) -> None:
        if (earphones := self._earphones) is None:
            return
        if control.action == "play":
            earphones.player.schedule(control.subject, control.time_s)
        else:
            earphones.routing.apply(control)
            earphones.mixer.wanted = earphones.routing.mix(earphones.listeners)

    def require_health(self) -> None:
        """Raises what only a new process can put right."""
        for card in self._cards:
            card.require_health()
        if crashes := self._crashes.active():
            # Without its remedy: the daemon starts a new process by itself.
            raise DyadlinkError(crashes[0].text)

    def report(self, is_last: bool = False) -> AudioStatus:
        earphones = self._earphones
        lanes = self._lanes
        tapes = [self._microphones.queue]
        for received in self._received.values():
            if is_last:
                received.add(None)
            tapes.append(received.queue)
        tapes += [earphones.queue] if earphones else []
        events = [event for card in self._cards for event in card.inspect(self._clock)]
        return AudioStatus(
            sounds=[sound for tape in tapes for sound in tape.drain()],
            playouts=earphones.drain_log(is_last) if earphones else [],
            onsets=drain(earphones.player.onsets) if earphones else [],
            card_events=events,
            has_alarms=bool(self.notices.active()),
            cards=[card.name for card in self._cards],
            ready=bool(lanes and self._clock.ready and all(card.ready for card in self._cards)),
            silent_sites=lanes.silent_sites() if lanes else [],
            delays_s={s: p.delay_s for s, p in earphones.playouts.items()} if earphones else {},
            rates={
                direction: 1 / card.callback.card_clock.period_s
                for card in self._cards
                for direction in card.callback.directions
            },
            worst_callback_s=max((card.callback.worst_s for card in self._cards), default=0.0),
        )
