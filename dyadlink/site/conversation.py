"""An ordinary session, in which participants talk: `dyadlink run`, `demo` and `rehearse`."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from dyadlink.assessment.facts import BlockProgress
from dyadlink.config.checks.microphones import shared_microphones
from dyadlink.errors import DyadlinkError
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.status import AssessedSession, View
from dyadlink.protocol.progress import block_progress
from dyadlink.site.activity import Activity, ActivityNeeds, SiteParts
from dyadlink.site.assessment.own_run import OwnRun, RunSources
from dyadlink.site.assessment.service import LiveAssessment
from dyadlink.site.assessment.signals import SignalWatch
from dyadlink.site.control.server import ControlRequest
from dyadlink.site.daemon import RunResult, run_site
from dyadlink.site.health.reporter import HealthReporter
from dyadlink.site.lifecycle.hello import conversation_settings
from dyadlink.site.markers import MarkerBus, SimulatedMarkerInput
from dyadlink.site.monitor.protocol import ProtocolForwarder
from dyadlink.site.options import RunOptions
from dyadlink.site.protocol import ProtocolRunner, execute_protocol_command
from dyadlink.site.service import AtStart, Service, SiteContext
from dyadlink.site.sharing.policy import copied_amplifiers
from dyadlink.site.sharing.raw_channel import RawDataChannel
from dyadlink.site.sharing.service import RawDataSharing


def run_conversation(
    options: RunOptions,
    view: View,
    stop: threading.Event,
    on_open: Callable[[], None] = lambda: None,
    listen_socket: ListenSocket | None = None,
) -> RunResult[AssessedSession] | None:
    """Runs one site of a session: see `run_site`."""
    result = run_site(options, Conversation, view, stop, on_open, listen_socket)
    if result and result.failed:
        return replace(result, outcome=result.outcome.with_failure(options.site))
    return result


class Conversation(Activity[AssessedSession]):
    """The activity of a session: raw-data sharing, simulated markers, protocol and assessment."""

    def __init__(self, context: SiteContext, markers: MarkerBus) -> None:
        self._context = context
        self._markers = markers
        self._raw_data = RawDataChannel(context)
        for warning in shared_microphones(context.session, context.site):
            context.notices.add(warning)
        self._runner: AtStart[ProtocolRunner] | None = None
        self._assessment: LiveAssessment | None = None

    @property
    def needs(self) -> ActivityNeeds:
        session = self._context.session
        return ActivityNeeds(
            settings=conversation_settings(session),
            channels=self._raw_data.link_channels(),
            copied_amplifiers=copied_amplifiers(session, self._context.site),
            starts_manually=session.session.start == "manual",
        )

    def services(self, parts: SiteParts) -> list[Service]:
        return [
            RawDataSharing(self._context, self._raw_data, parts.link, parts.amplifiers),
            AtStart(partial(SimulatedMarkerInput, self._context, self._markers)),
            *self._protocol_services(parts),
            *self._assessment_services(parts),
        ]

    def conclude(
        self, parts: SiteParts, health: HealthReporter, results: Path, stop: threading.Event
    ) -> AssessedSession:
        assert self._assessment is not None
        assert self._assessment.latest is not None
        return self._assessment.latest

    def _assessment_services(self, parts: SiteParts) -> list[Service]:
        context = self._context
        signals = SignalWatch(context, parts.amplifiers, parts.audio)
        sources = RunSources(
            signals=lambda: signals.report,
            marks=parts.marking.current,
            voices=parts.audio.client.voice_health,
            unsynchronised=parts.clocks.unsynchronised,
            compare=signals.compare,
        )
        own_run = OwnRun(context, sources, self._markers)
        parts.forwarder.subscribe(own_run.add_notice)
        show = parts.monitor.show_assessment
        self._assessment = LiveAssessment(context, parts.link, own_run, self._blocks, show)
        return [signals, self._assessment]

    def _blocks(self, seconds: float) -> tuple[BlockProgress, ...]:
        if self._runner is None or self._runner.service is None:
            return ()
        state = self._runner.service.state
        return block_progress(state.steps, state.markers(), seconds)

    def _protocol_services(self, parts: SiteParts) -> list[Service]:
        context = self._context
        if context.session.protocol is None:
            parts.commands.register(["protocol"], _refuse_protocol_command)
            return []
        link = parts.link
        runner = AtStart(partial(ProtocolRunner, context, link, self._markers, parts.triggers.send))
        self._runner = runner
        execute = partial(execute_protocol_command, context, link, runner)
        parts.commands.register(["protocol"], execute)
        return [runner, ProtocolForwarder(context, parts.monitor, runner)]


def _refuse_protocol_command(_: ControlRequest) -> str:
    raise DyadlinkError("This session has no protocol. Add one to the session file.")
