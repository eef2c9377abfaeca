"""An ordinary session, in which participants talk: `dyadlink run`, `demo` and `rehearse`."""

import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

from dyadlink.config.checks.microphones import shared_microphones
from dyadlink.errors import DyadlinkError
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.status import View
from dyadlink.site.activity import Activity, ActivityNeeds, SiteParts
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
) -> RunResult[None] | None:
    """Runs one site of a session: see `run_site`."""
    return run_site(options, Conversation, view, stop, on_open, listen_socket)


class Conversation(Activity[None]):
    """The activity of a session. It brings raw-data sharing, simulated markers and the protocol."""

    def __init__(self, context: SiteContext, markers: MarkerBus) -> None:
        self._context = context
        self._markers = markers
        self._raw_data = RawDataChannel(context)
        for warning in shared_microphones(context.session, context.site):
            context.notices.add(warning)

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
        ]

    def conclude(
        self, parts: SiteParts, health: HealthReporter, results: Path, stop: threading.Event
    ) -> None:
        """A conversation leaves nothing but its recording and its results."""

    def _protocol_services(self, parts: SiteParts) -> list[Service]:
        context = self._context
        if context.session.protocol is None:
            parts.commands.register(["protocol"], _refuse_protocol_command)
            return []
        link = parts.link
        runner = AtStart(partial(ProtocolRunner, context, link, self._markers, parts.triggers.send))
        execute = partial(execute_protocol_command, context, link, runner)
        parts.commands.register(["protocol"], execute)
        return [runner, ProtocolForwarder(context, parts.monitor, runner)]


def _refuse_protocol_command(_: ControlRequest) -> str:
    raise DyadlinkError("This session has no protocol. Add one to the session file.")
