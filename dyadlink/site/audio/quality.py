"""Records how the audio was played, and raises alarms on dropouts, xruns and a wrong rate."""

from collections import Counter

import numpy as np

from dyadlink.config import Session
from dyadlink.notices import Code, Notices
from dyadlink.recording.events import AudioEvent
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import numbers_stream
from dyadlink.runtime.clock import now
from dyadlink.signals import Block
from dyadlink.streaming.audio.events import AudioStatus, CardEvent
from dyadlink.streaming.audio.playout import Glitch, PlayoutPoint
from dyadlink.streaming.messages import VoiceHealth
from dyadlink.sync.session_clock import RunInterval, SessionClock

# The alarms are decided for intervals of this length.
CHECK_EVERY_S = 5.0
# An interval may be concealed for this fraction of its length, and have an xrun a second.
MAX_CONCEALED_FRACTION = 0.02
MAX_XRUNS = 5
# By this fraction an interface's effective sampling rate may differ from its nominal one.
MAX_RATE_ERROR = 0.01
PLAYOUT_UNITS = {"frame": "frames", "delay": "seconds"}


class AudioQuality:
    """The playout log and the interface's events of one site, as far as they lie in the session."""

    def __init__(
        self, session: Session, site: str, recorder: Recorder, clock: SessionClock, notices: Notices
    ) -> None:
        self._session = session
        self._site = site
        self._recorder = recorder
        self._clock = clock
        self._notices = notices
        self._playout_streams = {
            name: numbers_stream(f"playout of {name}", "Playout", PLAYOUT_UNITS, local=False)
            for name in session.sites
        }
        # Totals by sending site.
        self._n_glitches: Counter[str] = Counter()
        self._concealed_s = dict.fromkeys(session.sites, 0.0)
        # Of the present interval: its local start, the totals at that time, and its xruns.
        self._checked_s = now()
        self._concealed_before_s = dict(self._concealed_s)
        self._n_xruns = 0

    def add(self, status: AudioStatus) -> None:
        """Records a report's playout log and events, and renews the alarms if that is due."""
        span = self._clock.span
        if span is None:
            return
        for site, entry in status.playout_log:
            if isinstance(entry, Glitch):
                self._record_glitch(site, entry, span)
            elif _is_within(entry.time_s, span):
                self._record_point(site, entry)
        for event in status.card_events:
            if _is_within(event.time_s, span):
                self._record_card_event(event)
        if now() - self._checked_s >= CHECK_EVERY_S:
            self._end_interval(status.rates)

    def voice_health(self, site: str, delay_s: float | None) -> VoiceHealth:
        return VoiceHealth(site, delay_s, self._n_glitches[site], self._concealed_s[site])

    def _record_point(self, site: str, point: PlayoutPoint) -> None:
        sample = Block(np.array([[point.frame], [point.delay_s]]), np.array([point.time_s]))
        self._recorder.add_samples(self._playout_streams[site], sample)

    def _record_glitch(self, site: str, glitch: Glitch, span: RunInterval) -> None:
        start_s = glitch.time_s
        seconds = glitch.seconds
        if glitch.what == "concealed":
            # Only the part within the session counts, and an underrun can begin before it.
            start_s = max(glitch.time_s, span.joined_s)
            seconds = min(glitch.time_s + glitch.seconds, span.stop_s) - start_s
            if seconds <= 0:
                return
            self._concealed_s[site] += seconds
        if _is_within(start_s, span):
            event = AudioEvent(glitch.what, site, seconds)
            self._recorder.add_event(event, self._clock.to_local(start_s))
            self._n_glitches[site] += 1

    def _record_card_event(self, event: CardEvent) -> None:
        recorded = AudioEvent(event.what, event.subject, event.value)
        self._recorder.add_event(recorded, self._clock.to_local(event.time_s))
        if event.what in ("fault", "jump"):
            self._n_xruns += 1

    def _end_interval(self, rates: dict[str, float]) -> None:
        now_s = now()
        for site, total_s in self._concealed_s.items():
            concealed_s = total_s - self._concealed_before_s[site]
            self._check_dropouts(site, concealed_s / (now_s - self._checked_s))
        self._check_xruns()
        for direction, sfreq in rates.items():
            self._recorder.add_event(AudioEvent("rate", direction, sfreq))
            self._check_rate(direction, sfreq)
        self._checked_s = now_s
        self._concealed_before_s = dict(self._concealed_s)
        self._n_xruns = 0

    def _check_dropouts(self, site: str, concealed_fraction: float) -> None:
        if concealed_fraction <= MAX_CONCEALED_FRACTION:
            self._notices.clear_alarm(Code.AUDIO_DROPOUTS, subject=site)
            return
        is_fixed = self._session.audio.delay_ms is not None
        action = "Raise audio.delay_ms, or check" if is_fixed else "Check"
        self._notices.raise_alarm(
            Code.AUDIO_DROPOUTS,
            f"The audio from {site} is dropping out at {self._site}.",
            f"{action} the network and the load on the computer at {site}.",
            subject=site,
        )

    def _check_xruns(self) -> None:
        if self._n_xruns <= MAX_XRUNS:
            self._notices.clear_alarm(Code.AUDIO_INTERFACE_XRUNS)
            return
        self._notices.raise_alarm(
            Code.AUDIO_INTERFACE_XRUNS,
            f"The audio interface at {self._site} keeps losing blocks, in both what it sends and "
            "what it plays.",
            "Close other programs, or use a larger block.",
        )

    def _check_rate(self, direction: str, sfreq: float) -> None:
        settings = self._session.sites[self._site].audio
        if settings and abs(sfreq / settings.sfreq - 1) > MAX_RATE_ERROR:
            self._notices.raise_alarm(
                Code.AUDIO_INTERFACE_RATE,
                f"The audio interface's {direction} runs at {sfreq:.0f} Hz, not at its nominal "
                f"{settings.sfreq} Hz.",
                "Check its clock source.",
                subject=direction,
            )


def _is_within(time_s: float, span: RunInterval) -> bool:
    return span.joined_s <= time_s < span.stop_s
