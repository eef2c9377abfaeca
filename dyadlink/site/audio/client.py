"""The daemon's side of the audio process: it passes orders in, and files what comes out."""

from collections import Counter, deque
from typing import Self

import numpy as np

from dyadlink.acquisition.outlets import SignalOutlet
from dyadlink.config import Session
from dyadlink.notices import Code, Notices
from dyadlink.recording.events import AudioEvent
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import numbers_stream
from dyadlink.runtime.clock import now
from dyadlink.runtime.supervisor import RESTARTED, SupervisedProcess
from dyadlink.signals import FULL_SCALE, Block, Channel, Floats, Layout, SessionMarker, Signal
from dyadlink.site.audio import process
from dyadlink.site.audio.commands import AudioInit, MixerState
from dyadlink.site.audio.levels import Levels
from dyadlink.site.audio.watchdog import CARD_SILENT_S
from dyadlink.streaming.audio.events import AudioChunk, AudioStatus, CardEvent
from dyadlink.streaming.audio.playout import Glitch, PlayoutPoint
from dyadlink.streaming.audio.stimuli import Onset
from dyadlink.streaming.audio.tracks import track_name
from dyadlink.streaming.hooks import AudioInsert
from dyadlink.streaming.messages import Control, StreamHealth, VoiceHealth
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.sync.session_clock import ClockCorrection, RunInterval, SessionClock
from dyadlink.text import quote

MAX_ONSET_ERROR_S = 0.001
MAX_RATE_ERROR = 0.01
# Dropouts are a problem while they fill more than this share of the last seconds.
MAX_CONCEALED_SHARE = 0.02
JUDGE_EVERY_S = 5.0
# With no card it has no priority, and a busy computer can keep it waiting.
SILENT_S = 3.0
# After this many times as long, it is killed and started again.
PATIENCE = 5
FINISH_S = 5.0
PLAYOUT_UNITS = {"frame": "frames", "delay": "seconds"}

# A track, its nominal rate, and (1, frames) in session time.
TrackBlock = tuple[Signal, float, Block]


class AudioClient:
    def __init__(
        self,
        session: Session,
        site: str,
        keys: KeyPair,
        recorder: Recorder,
        clock: SessionClock,
        notices: Notices,
        insert: AudioInsert | None = None,
    ) -> None:
        self._session = session
        self._site = site
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        self._silent_s = CARD_SILENT_S if session.sites[site].has_sound_card else SILENT_S
        self._child = SupervisedProcess(
            "audio process",
            process.serve,
            (session, site, keys, insert),
            notices,
            Code.AUDIO_PROCESS_DOWN,
            silent_s=PATIENCE * self._silent_s,
            meanwhile="This site has no sound; brain data and markers go on.",
            remedy="Check the sound card, and start this site again.",
        )
        self._child.send(AudioInit())
        self._orders = MixerState(session)
        self._cards = list[str]()
        self._is_resuming = False
        # Where each recorded track has got to, and where it had when its process died.
        self._reached_s: dict[Signal, float] = {}
        self._broke_s: dict[Signal, float] = {}
        self._told: tuple[ClockCorrection | None, RunInterval | None] = (None, None)
        self._outlets: dict[Signal, SignalOutlet] = {}
        self._fixes = {
            name: numbers_stream(f"playout of {name}", "Playout", PLAYOUT_UNITS, local=False)
            for name in session.sites
        }
        self._dropouts: Counter[str] = Counter()
        self._concealed_s: dict[str, float] = dict.fromkeys(session.sites, 0.0)
        self._card_faults = 0
        self._reported_s = now()
        self._judged: tuple[float, dict[str, float], int] = (now(), dict(self._concealed_s), 0)
        self.levels = Levels()
        self.status: AudioStatus | None = None
        self.markers: deque[SessionMarker] = deque()

    def __enter__(self) -> Self:
        self._child.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._child.__exit__()

    @property
    def ready(self) -> bool:
        return bool(self.status and self.status.ready)

    @property
    def reaches_all(self) -> bool:
        return bool(self.status and not self.status.silent_sites)

    def control(self, control: Control) -> None:
        """May be called from any thread."""
        with self._orders.lock:
            self._orders.add(control)
            if not (self._is_resuming and control.action == "play"):
                self._child.send(control)

    def collect(self) -> list[TrackBlock]:
        """Records and publishes the sound that has come, and gives it for the grid."""
        reports = self._child.receive()
        pieces = []
        for report in reports:
            if report is RESTARTED:
                self._begin_anew()
            else:
                pieces += self._file(report)
        if not self._child.is_up:
            self.status = None
        elif self._is_resuming and self.status and self.status.ready:
            self._resume_stimuli()
        state = (self._clock.correction, self._clock.span)
        for order, told in zip(state, self._told, strict=True):
            if order is not told:
                self._child.send(order)
        self._told = state
        self._watch(bool(reports))
        return pieces

    def finish(self) -> list[TrackBlock]:
        """Ends the audio process, and gives the last of its sound."""
        reports = (one for one in self._child.finish(FINISH_S) if one is not RESTARTED)
        return [piece for report in reports for piece in self._file(report)]

    def stream_health(self) -> list[StreamHealth]:
        rates = self.status.rates if self.status else {}
        return [
            StreamHealth(
                name, frames, rates.get("capture" if name.startswith("spoken") else "playback")
            )
            for name, frames in self._recorder.frames_written().items()
        ]

    def voice_health(self) -> list[VoiceHealth]:
        delays_s = self.status.delays_s if self.status else {}
        return [
            VoiceHealth(site, delay_s, self._dropouts[site], self._concealed_s[site])
            for site, delay_s in delays_s.items()
        ]

    def _begin_anew(self) -> None:
        with self._orders.lock:
            self._is_resuming = True
            self._child.send(AudioInit(True, self._orders.controls, self._cards))
        self._told = (None, None)
        self.status = None
        self._broke_s = dict(self._reached_s)

    def _resume_stimuli(self) -> None:
        """One that was due in the hole is not played late, for it would fall into another trial."""
        now_s = self._clock.to_session(now())
        with self._orders.lock:
            self._is_resuming, stimuli = False, self._orders.take_stimuli()
        for play in stimuli:
            if play.time_s > now_s:
                self.control(play)
            elif self._session.earphones(self._site) and (span := self._clock.span):
                self._notices.warning(
                    Code.STIMULUS_NOT_PLAYED,
                    f"Stimulus {quote(play.subject)} was due at {play.time_s - span.start_s:.1f} "
                    "s, when this site had no sound, and has no marker here.",
                    "Play it again.",
                    subject=play.subject,
                )

    def _watch(self, has_reported: bool) -> None:
        """A driver can hang the whole process, and its own watch on the card with it."""
        if has_reported or self.status is None:
            self._reported_s = now()
            text = "The audio process answers again." if self.status else None
            self._notices.clear_alarm(Code.AUDIO_PROCESS_UNRESPONSIVE, text)
        elif now() - self._reported_s > self._silent_s:
            self._notices.raise_alarm(
                Code.AUDIO_PROCESS_UNRESPONSIVE,
                "The audio process does not answer, so sound may have stopped. If this lasts, it "
                "is started again.",
            )

    def _file(self, report: AudioStatus) -> list[TrackBlock]:
        self.status = report
        self._cards = report.cards
        span = self._clock.span
        for site, entry in report.playouts:
            if span:
                self._log_playout(site, entry, span)
        for event in report.card_events:
            if span and span.joined_s <= event.time_s < span.stop_s:
                self._log_card(event)
        for onset in report.onsets:
            with self._orders.lock:
                self._orders.sounded(onset)
            self.markers.append(self._onset_marker(onset))
        if span and now() - self._judged[0] >= JUDGE_EVERY_S:
            self._judge(report)
        return [piece for sound in report.sounds for piece in self._file_sound(sound, span)]

    def _file_sound(self, sound: AudioChunk, span: RunInterval | None) -> list[TrackBlock]:
        block = sound.block
        pieces = []
        first, stop = block.within(span.joined_s, span.stop_s) if span else (0, 0)
        ends_s = self._clock.to_local(block.times_s[[0, -1]])
        local = Block(block.data, np.linspace(ends_s[0], ends_s[1], len(block)))
        for row, track in enumerate(sound.tracks):
            if not (track.participant and track.voice):
                self._outlet(track, sound.sfreq).push(local.channel(row))
                self.levels.hear(track_name(track), sound.data[row], now())
                if stop > first:
                    self._log_hole(track, block.times_s[first:stop], sound.period_s)
                    self._recorder.add_audio(
                        track_name(track), sound.sfreq, local.channel(row)[first:stop]
                    )
            if stop > first:
                pieces.append((track, sound.sfreq, block.channel(row)[first:stop]))
        return pieces

    def _outlet(self, track: Signal, sfreq: float) -> SignalOutlet:
        if track not in self._outlets:
            name = track_name(track)
            layout = Layout(sfreq, (Channel(name, "audio", FULL_SCALE),))
            self._outlets[track] = SignalOutlet(f"{self._site} {name}", "Audio", layout)
        return self._outlets[track]

    def _log_playout(self, site: str, entry: Glitch | PlayoutPoint, span: RunInterval) -> None:
        time_s = entry.time_s
        if isinstance(entry, Glitch) and entry.what == "concealed":
            # Only the part within the session counts, and a hole can begin before it.
            time_s, end_s = max(time_s, span.joined_s), min(time_s + entry.seconds, span.stop_s)
            if end_s <= time_s:
                return
            entry = Glitch(time_s, entry.what, end_s - time_s)
            self._concealed_s[site] += entry.seconds
        if not span.joined_s <= time_s < span.stop_s:
            return
        if isinstance(entry, PlayoutPoint):
            fix = Block(np.array([[entry.frame], [entry.delay_s]]), np.array([time_s]))
            self._recorder.add_samples(self._fixes[site], fix)
        else:
            logged = AudioEvent(entry.what, site, entry.seconds)
            self._recorder.add_event(logged, self._clock.to_local(time_s))
            self._dropouts[site] += 1

    def _log_hole(self, track: Signal, times_s: Floats, period_s: float) -> None:
        if (broke_s := self._broke_s.pop(track, None)) is not None:
            logged = AudioEvent("hole", track_name(track), float(times_s[0] - broke_s))
            self._recorder.add_event(logged, self._clock.to_local(broke_s))
        self._reached_s[track] = float(times_s[-1]) + period_s

    def _log_card(self, event: CardEvent) -> None:
        logged = AudioEvent(event.what, event.subject, event.value)
        self._recorder.add_event(logged, self._clock.to_local(event.time_s))
        self._card_faults += event.what in ("fault", "jump")

    def _onset_marker(self, onset: Onset) -> SessionMarker:
        if onset.late_s > MAX_ONSET_ERROR_S:
            self._notices.warning(
                Code.STIMULUS_LATE,
                f"Stimulus {quote(onset.name)} began {onset.late_s * 1000:.0f} ms late here, and "
                "its marker says when.",
                "Schedule it further ahead.",
                subject=onset.name,
            )
        return SessionMarker(
            onset.time_s, f"stimulus {onset.name} at {self._site}", self._site, "audio"
        )

    def _judge(self, report: AudioStatus) -> None:
        since_s, concealed_s, card_faults = self._judged
        self._judged = (now(), dict(self._concealed_s), self._card_faults)
        for site, seconds in self._concealed_s.items():
            if seconds - concealed_s[site] <= MAX_CONCEALED_SHARE * (now() - since_s):
                self._notices.clear_alarm(Code.AUDIO_DROPOUTS, subject=site)
                continue
            is_fixed = self._session.audio.delay_ms is not None
            action = "Raise audio.delay_ms, or check" if is_fixed else "Check"
            self._notices.raise_alarm(
                Code.AUDIO_DROPOUTS,
                f"The sound from {site} is dropping out at {self._site}.",
                f"{action} the network and the load on the computer at {site}.",
                subject=site,
            )
        if self._card_faults - card_faults > JUDGE_EVERY_S:
            self._notices.raise_alarm(
                Code.AUDIO_INTERFACE_XRUNS,
                f"The sound card at {self._site} keeps losing blocks, in both what it sends and "
                "what it plays.",
                "Close other programs, or use a larger block.",
            )
        else:
            self._notices.clear_alarm(Code.AUDIO_INTERFACE_XRUNS)
        settings = self._session.sites[self._site].audio
        for direction, sfreq in report.rates.items():
            self._recorder.add_event(AudioEvent("rate", direction, sfreq))
            if settings and abs(sfreq / settings.sfreq - 1) > MAX_RATE_ERROR:
                self._notices.raise_alarm(
                    Code.AUDIO_INTERFACE_RATE,
                    f"The sound card's {direction} runs at {sfreq:.0f} Hz, not the "
                    f"{settings.sfreq} Hz that it declares.",
                    "Check its clock source.",
                    subject=direction,
                )
