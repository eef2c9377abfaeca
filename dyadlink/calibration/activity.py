"""A calibration's part in a site's daemon."""

import contextlib
import threading
import time
import uuid
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dyadlink.calibration.channels import CalibrationChannels
from dyadlink.calibration.clock import compare_ntp
from dyadlink.calibration.insert import PlanInsert
from dyadlink.calibration.listeners import SimulatedListeners
from dyadlink.calibration.marker_loop import MarkerLoop
from dyadlink.calibration.measure import measure_all, without_brain_data
from dyadlink.calibration.metrics import Measurements
from dyadlink.calibration.plan import LEAD_S, make_plan
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.calibration.wiring import rewire
from dyadlink.config import agreed_settings
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.recording.events import Calibrating
from dyadlink.recording.reader import find_recordings
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime.clock import now
from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.client import TrackBlock
from dyadlink.site.health.reporter import HealthReporter
from dyadlink.site.lifecycle.hello import COMMAND
from dyadlink.site.options import RunOptions
from dyadlink.streaming.link import Link
from dyadlink.streaming.messages import SiteHealth
from dyadlink.sync.session_clock import RunInterval, SessionClock

# A site that is still analysing keeps its link up. One that is silent this long has gone.
GONE_S = 15.0
# Time for the last thanks to leave.
LINGER_S = 0.3


class CalibrationRun:
    """`order` is what the daemon runs. Afterwards, `findings` has those of every site that told."""

    def __init__(self, order: RunOptions) -> None:
        self._site = order.site
        self._stream = f"{order.site} calibration {uuid.uuid4().hex[:8]}"
        self._stated = order.session.sites[order.site]
        self._session = session = rewire(order.session, self._stream)
        self.plan = make_plan(session)
        self.order = replace(order, session=session, duration_s=float(self.plan.length_s))
        has_card = session.sites[order.site].has_sound_card
        self.insert = PlanInsert(session, order.site, self.plan) if has_card else None
        asked = session.calibration
        command = (
            f"`calibrate --duration {asked.duration_s:g} --tones {asked.tones} --blocks "
            f"{asked.blocks}` (tones {asked.tone_interval_s:g} s apart, "
            f"{self.plan.length_s} s in all)"
        )
        # The lab's own, so that a difference is named as its file has it.
        self.settings = {COMMAND: command} | agreed_settings(order.session)
        self.findings = Measurements()
        self.unix_time_s = 0.0

    @property
    def ready(self) -> bool:
        return self._markers.ready

    def open(
        self, stack: contextlib.ExitStack, recorder: Recorder, clock: SessionClock, notices: Notices
    ) -> CalibrationChannels:
        """To be called right after the site's marker outlet is made."""
        self._recorder = recorder
        self._notices = notices
        self._markers = stack.enter_context(
            MarkerLoop(self._site, self._stream, self.plan, clock, notices)
        )
        self._lines = CalibrationChannels(
            self._session.peers(self._site), self.plan, recorder, clock
        )
        return self._lines

    def follow(self, link: Link, amplifiers: Sequence[SiteAmplifier]) -> None:
        self._link = link
        self._listeners = SimulatedListeners(self._session, self._site, amplifiers)

    def begin(self, span: RunInterval) -> None:
        if span.joined_s - span.start_s > LEAD_S:
            raise DyadlinkError(
                "The other sites are in the middle of a calibration, which cannot be joined. End "
                "it there, and start it again at every site."
            )
        self._start_s = span.start_s
        self._recorder.add_event(Calibrating(self._session.calibration.model_dump()))
        tones = self.plan.tones
        self._notices.info(
            Code.CALIBRATION_STARTED,
            f"The calibration takes {self.plan.length_s} s."
            + (f" Its {len(tones)} tones begin at {tones[0].at_s:.0f} s." if tones else ""),
        )

    def hear(self, pieces: list[TrackBlock]) -> None:
        self._listeners.hear(pieces, self._start_s)

    @property
    def is_abandoned(self) -> bool:
        """Whether another site was stopped before the end."""
        states = [peer.state for peer in self._link.peers.values() if peer.state]
        end_s = self._start_s + self.plan.length_s - 0.01
        return any(state.stop_s is not None and state.stop_s < end_s for state in states)

    def conclude(self, results: Path, reporter: HealthReporter, stop: threading.Event) -> None:
        """Called when all is recorded, while the link is still up."""
        self._notices.info(
            Code.CALIBRATION_ANALYSING,
            "Analysing the recording, and waiting for any other site's figures.",
        )
        reporter.pass_on_notices()
        self._measure(results, reporter.health)
        self._exchange(stop)

    def _measure(self, results: Path, health: SiteHealth) -> None:
        (recording,) = find_recordings([self._recorder.path])
        self.unix_time_s = recording.started.unix_time_s
        take = CalibrationRecording(recording, self._session, self.plan)
        self.findings = measure_all(take, dict(self._markers.delays), self._stated, results)
        for name, peer in self._link.peers.items():
            if peer.state is not None:
                self.findings.add(compare_ntp(self._site, health, name, peer.state.health))

    def _exchange(self, stop: threading.Event) -> None:
        """Gives the others our findings, and waits for theirs while they are there."""
        lines = self._lines
        peers = self._link.peers.values()
        is_private = self._stated.share == "none"
        lines.offer(without_brain_data(self.findings, self._site) if is_private else self.findings)
        stopped_s = now()
        while any(
            now() - peer.heard_s < GONE_S
            if peer.name not in lines.theirs
            else peer.name not in lines.served and peer.is_up(now())
            for peer in peers
        ):
            stopped_s = stopped_s if stop.is_set() else now()
            if now() - stopped_s > GONE_S:
                break
            time.sleep(0.05)
        time.sleep(LINGER_S)
        for findings in list(lines.theirs.values()):
            self.findings.add(findings)
