"""The daemon's side of the audio process: it sends commands in, and records what comes out."""

import contextlib
from collections import deque
from typing import Self

from dyadlink.config import Session
from dyadlink.notices import Code, Notices
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.clock import now
from dyadlink.runtime.supervisor import RESTARTED, SupervisedProcess
from dyadlink.signals import SessionMarker
from dyadlink.site.audio import process
from dyadlink.site.audio.commands import AudioInit, MixerState
from dyadlink.site.audio.levels import Levels
from dyadlink.site.audio.quality import AudioQuality
from dyadlink.site.audio.track_recorder import TrackBlock, TrackRecorder
from dyadlink.site.audio.watchdog import CARD_SILENT_S
from dyadlink.streaming.audio.events import AudioStatus
from dyadlink.streaming.audio.stimuli import Onset
from dyadlink.streaming.hooks import AudioInsert
from dyadlink.streaming.messages import Control, StreamHealth, VoiceHealth
from dyadlink.streaming.transport.keys import KeyPair
from dyadlink.sync.session_clock import ClockCorrection, RunInterval, SessionClock
from dyadlink.text import quote

__all__ = ["AudioClient", "TrackBlock"]

# A stimulus that begins later than this gets a warning.
MAX_ONSET_ERROR_S = 0.001
# How long a process with no audio interface may be silent before an alarm. It has no real-time
# priority, so a busy computer can keep it waiting.
SILENT_S = 3.0
# After this many times as long, it is killed and started again.
RESTART_FACTOR = 5
FINISH_S = 5.0


class AudioClient:
    """Runs the audio process, keeps it supplied with session time, and records its audio.

    `status` is its latest report, or None while it is down. `markers` gets one for each stimulus
    that has begun. Any thread may call `control`; the daemon's main thread calls the rest.
    """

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
        self._max_silent_s = CARD_SILENT_S if session.sites[site].has_sound_card else SILENT_S
        self._child = SupervisedProcess(
            "audio process",
            process.serve,
            (session, site, keys, insert),
            notices,
            Code.AUDIO_PROCESS_DOWN,
            silent_s=RESTART_FACTOR * self._max_silent_s,
            meanwhile="This site has no audio; brain data and markers go on.",
            remedy="Check the audio interface, and start this site again.",
        )
        self._child.send(AudioInit())
        self._stack = contextlib.ExitStack()
        self._mixer_state = MixerState(session)
        self._card_names: list[str] = []
        self._addresses: dict[str, str] = {}
        # From a restart until the new process is ready, stimuli are held back.
        self._is_resuming = False
        self._sent_correction: ClockCorrection | None = None
        self._sent_span: RunInterval | None = None
        self._reported_s = now()
        self.levels = Levels()
        self._tracks = TrackRecorder(site, recorder, clock, self.levels)
        self._quality = AudioQuality(session, site, recorder, clock, notices)
        self.status: AudioStatus | None = None
        self.markers: deque[SessionMarker] = deque()

    def __enter__(self) -> Self:
        self._stack.enter_context(self._child)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def ready(self) -> bool:
        return bool(self.status and self.status.ready)

    @property
    def reaches_all(self) -> bool:
        """Whether the audio port of every peer is heard."""
        return bool(self.status and not self.status.silent_sites)

    def control(self, control: Control) -> None:
        """Changes the mix, or schedules a stimulus."""
        with self._mixer_state.lock:
            self._mixer_state.add(control)
            is_held_back = self._is_resuming and control.action == "play"
            if not is_held_back:
                self._child.send(control)

    def collect(self) -> list[TrackBlock]:
        """Records and publishes the audio that has come, and returns it for the time grid.

        It also sends the clock's changes and watches the process, so call it often.
        """
        messages = self._child.receive()
        blocks = []
        for message in messages:
            if message is RESTARTED:
                self._handle_restart()
            else:
                blocks += self._handle_status(message)
        if not self._child.is_up:
            self.status = None
        elif self._is_resuming and self.ready:
            self._resume_stimuli()
        self._send_clock()
        self._check_responsive(has_reported=bool(messages))
        return blocks

    def finish(self) -> list[TrackBlock]:
        """Ends the audio process, and returns the last of its audio."""
        blocks = []
        for message in self._child.finish(FINISH_S):
            if message is not RESTARTED:
                blocks += self._handle_status(message)
        return blocks

    def stream_health(self) -> list[StreamHealth]:
        """Returns each recorded track's frames on disk, and its interface's effective rate."""
        rates = self.status.rates if self.status else {}
        streams = []
        for name, n_frames in self._recorder.frames_written().items():
            direction = "capture" if name.startswith("spoken") else "playback"
            streams.append(StreamHealth(name, n_frames, rates.get(direction)))
        return streams

    def voice_health(self) -> list[VoiceHealth]:
        """Returns how the audio of each site that is played here arrives."""
        delays_s = self.status.delays_s if self.status else {}
        return [self._quality.voice_health(site, delay_s) for site, delay_s in delays_s.items()]

    def _handle_status(self, status: AudioStatus) -> list[TrackBlock]:
        self.status = status
        self._card_names = status.cards
        self._addresses = status.addresses
        self._quality.add(status)
        for onset in status.onsets:
            self._handle_onset(onset)
        return [block for chunk in status.chunks for block in self._tracks.add(chunk)]

    def _handle_onset(self, onset: Onset) -> None:
        with self._mixer_state.lock:
            self._mixer_state.remove_started(onset)
        if onset.late_s > MAX_ONSET_ERROR_S:
            self._notices.warning(
                Code.STIMULUS_LATE,
                f"Stimulus {quote(onset.name)} began {onset.late_s * 1000:.0f} ms late here, and "
                "its marker says when.",
                "Schedule it further ahead.",
                subject=onset.name,
            )
        text = f"stimulus {onset.name} at {self._site}"
        self.markers.append(SessionMarker(onset.time_s, text, self._site, "audio"))

    def _handle_restart(self) -> None:
        with self._mixer_state.lock:
            self._is_resuming = True
            controls = self._mixer_state.controls
            init = AudioInit(
                is_restart=True,
                controls=controls,
                cards=self._card_names,
                addresses=self._addresses,
            )
            self._child.send(init)
        self._sent_correction = None
        self._sent_span = None
        self.status = None
        self._tracks.begin_gap()

    def _resume_stimuli(self) -> None:
        """One that was due meanwhile is not played late, since it would fall into another trial."""
        now_s = self._clock.to_session(now())
        with self._mixer_state.lock:
            self._is_resuming = False
            stimuli = self._mixer_state.drain_stimuli()
        span = self._clock.span
        for play in stimuli:
            if play.time_s > now_s:
                self.control(play)
            elif span and self._session.earphones(self._site):
                self._notices.warning(
                    Code.STIMULUS_NOT_PLAYED,
                    f"Stimulus {quote(play.subject)} was due at {play.time_s - span.start_s:.1f} "
                    "s, when this site had no audio, and has no marker here.",
                    "Play it again.",
                    subject=play.subject,
                )

    def _send_clock(self) -> None:
        """The process keeps a copy of the session clock. Each part is sent when it is replaced."""
        correction = self._clock.correction
        if correction is not self._sent_correction:
            self._child.send(correction)
            self._sent_correction = correction
        span = self._clock.span
        if span is not self._sent_span:
            self._child.send(span)
            self._sent_span = span

    def _check_responsive(self, has_reported: bool) -> None:
        """A driver can hang the whole process, and its own watchdog with it."""
        if has_reported or self.status is None:
            self._reported_s = now()
            text = "The audio process answers again." if self.status else None
            self._notices.clear_alarm(Code.AUDIO_PROCESS_UNRESPONSIVE, text)
        elif now() - self._reported_s > self._max_silent_s:
            self._notices.raise_alarm(
                Code.AUDIO_PROCESS_UNRESPONSIVE,
                "The audio process does not answer, so the audio may have stopped. If this lasts, "
                "it is started again.",
            )
