"""A calibration as an activity of a site's daemon."""

import threading
import time
import uuid
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from dyadlink.calibration.channels import CalibrationChannels
from dyadlink.calibration.clock import compare_ntp
from dyadlink.calibration.insert import PlanInsert
from dyadlink.calibration.listeners import SimulatedListeners
from dyadlink.calibration.marker_loop import MarkerLoop
from dyadlink.calibration.measure import measure_all, without_brain_data
from dyadlink.calibration.metrics import Measurements
from dyadlink.calibration.plan import LEAD_S, CalibrationPlan, make_plan
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.calibration.wiring import rewire
from dyadlink.config import Session, agreed_settings
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code
from dyadlink.recording.events import Calibrating
from dyadlink.recording.reader import find_recordings
from dyadlink.site.activity import Activity, ActivityNeeds, SiteParts
from dyadlink.site.control.server import ControlRequest
from dyadlink.site.health.reporter import HealthReporter
from dyadlink.site.lifecycle.hello import COMMAND
from dyadlink.site.lifecycle.start_stop import SessionLifecycle
from dyadlink.site.markers import MarkerBus
from dyadlink.site.options import RunOptions
from dyadlink.site.service import Service, SessionStart, SiteContext
from dyadlink.streaming.link import Link
from dyadlink.streaming.peer import Peer

# A site that is still analysing keeps its link up. One that is silent this long has gone.
GONE_S = 15.0
POLL_S = 0.05
# Time for the last acknowledgement to leave.
LINGER_S = 0.3
# A peer's stop within this of the planned end is that end, but for rounding.
SAME_STOP_S = 0.01


@dataclass(frozen=True)
class CalibrationSetup:
    """What is decided before a calibration opens anything.

    `stated` is the session as its file has it. `options` are what the daemon runs: that session
    rewired for the `plan`, with `marker_stream` as its one LSL marker stream.
    """

    stated: Session
    options: RunOptions
    plan: CalibrationPlan
    marker_stream: str

    @classmethod
    def of(cls, options: RunOptions) -> "CalibrationSetup":
        marker_stream = f"{options.site} calibration {uuid.uuid4().hex[:8]}"
        session = rewire(options.session, marker_stream)
        plan = make_plan(session)
        rewired = replace(options, session=session, duration_s=float(plan.length_s))
        return cls(options.session, rewired, plan, marker_stream)

    def settings(self) -> dict[str, str]:
        """Returns the settings on which the sites must agree."""
        asked = self.stated.calibration
        command = (
            f"`calibrate --duration {asked.duration_s:g} --tones {asked.tones} --blocks "
            f"{asked.blocks}` (tones {asked.tone_interval_s:g} s apart, "
            f"{self.plan.length_s} s in all)"
        )
        # The stated ones, so that a difference is named as the lab's file has it.
        return {COMMAND: command} | agreed_settings(self.stated)


@dataclass(frozen=True)
class CalibrationOutcome:
    """The measurements of this site and of each peer that sent its own, and when they began."""

    measurements: Measurements
    unix_time_s: float


class Calibration(Activity[CalibrationOutcome]):
    """Plays the plan's sounds, sends its markers and network probes, and measures what arrives."""

    def __init__(self, setup: CalibrationSetup, context: SiteContext, markers: MarkerBus) -> None:
        self._setup = setup
        self._context = context
        self._marker_loop = MarkerLoop(context, setup.plan, setup.marker_stream, markers.created_s)
        self._channels = CalibrationChannels(context, setup.plan)
        self._insert = None
        if context.session.sites[context.site].has_sound_card:
            self._insert = PlanInsert(context.session, context.site, setup.plan)

    @property
    def needs(self) -> ActivityNeeds:
        return ActivityNeeds(
            settings=self._setup.settings(),
            channels=self._channels.link_channels(),
            audio_insert=self._insert,
            checks_delays=False,  # they are what it measures
        )

    def open(self, stack: ExitStack) -> None:
        stack.enter_context(self._marker_loop)

    def services(self, parts: SiteParts) -> list[Service]:
        parts.commands.register(["protocol"], _refuse_protocol_command)
        return [
            SimulatedListeners(self._context, parts.amplifiers, parts.audio),
            StopWithPeers(self._context, self._setup.plan, parts.link, parts.lifecycle),
        ]

    @property
    def ready(self) -> bool:
        return self._marker_loop.ready

    def begin(self, start: SessionStart) -> None:
        if start.span.joined_s - start.span.start_s > LEAD_S:
            raise DyadlinkError(
                "The other sites are in the middle of a calibration, which cannot be joined. End "
                "it there, and start it again at every site."
            )
        context = self._context
        plan = self._setup.plan
        context.recorder.add_event(Calibrating(context.session.calibration.model_dump()))
        text = f"The calibration takes {plan.length_s} s."
        if plan.tones:
            text += f" Its {len(plan.tones)} tones begin at {plan.tones[0].at_s:.0f} s."
        context.notices.info(Code.CALIBRATION_STARTED, text)

    def conclude(
        self, parts: SiteParts, health: HealthReporter, results: Path, stop: threading.Event
    ) -> CalibrationOutcome:
        """Measures this site's recording, and exchanges the measurements with the peers."""
        context = self._context
        context.notices.info(
            Code.CALIBRATION_ANALYSING,
            "Analysing the recording, and waiting for any other site's measurements.",
        )
        health.forward_notices()
        stated = self._setup.stated.sites[context.site]
        (recording,) = find_recordings(context.recorder.paths)
        recorded = CalibrationRecording(recording, context.session, self._setup.plan)
        measurements = measure_all(recorded, dict(self._marker_loop.delays), stated, results)
        for name, peer in parts.link.peers.items():
            if peer.state is not None:
                measurements.add(compare_ntp(context.site, health.health, name, peer.state.health))

        if stated.share == "none":
            self._channels.offer(without_brain_data(measurements, context.site))
        else:
            self._channels.offer(measurements)
        self._wait_for_exchange(parts.link.peers, stop)
        for theirs in list(self._channels.received.values()):
            measurements.add(theirs)
        return CalibrationOutcome(measurements, recording.started.unix_time_s)

    def _wait_for_exchange(self, peers: Mapping[str, Peer], stop: threading.Event) -> None:
        """Waits for as long as the peers are there, but only `GONE_S` once `stop` is set."""
        now = self._context.now
        give_up_s = now() + GONE_S
        while any(self._is_awaited(peer, now()) for peer in peers.values()):
            if not stop.is_set():
                give_up_s = now() + GONE_S
            elif now() > give_up_s:
                break
            time.sleep(POLL_S)
        time.sleep(LINGER_S)

    def _is_awaited(self, peer: Peer, now_s: float) -> bool:
        """Whether its measurements, or its acknowledgement of ours, can still come."""
        if peer.name not in self._channels.received:
            return now_s - peer.heard_s < GONE_S
        return peer.name not in self._channels.acknowledged and peer.is_up(now_s)


class StopWithPeers(Service):
    """Stops this site when a peer has been stopped early, since a calibration needs them all."""

    def __init__(
        self, context: SiteContext, plan: CalibrationPlan, link: Link, lifecycle: SessionLifecycle
    ) -> None:
        self._clock = context.clock
        self._plan = plan
        self._link = link
        self._lifecycle = lifecycle

    def step(self, now_s: float) -> None:
        span = self._clock.span
        if span is None:
            return
        planned_stop_s = span.start_s + self._plan.length_s
        for peer in self._link.peers.values():
            stop_s = peer.state.stop_s if peer.state else None
            if stop_s is not None and stop_s < planned_stop_s - SAME_STOP_S:
                self._lifecycle.stop_at(now_s)


def _refuse_protocol_command(_: ControlRequest) -> str:
    raise DyadlinkError("A calibration runs no protocol. Use `dyadlink run` for that.")
