"""What a site is run for: a conversation, or a calibration."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from dyadlink.site.amplifiers import SiteAmplifier
from dyadlink.site.audio.service import AudioService
from dyadlink.site.clocks.service import SiteClocks
from dyadlink.site.control.marking import BadDataMarking
from dyadlink.site.control.router import CommandRouter
from dyadlink.site.health.notices import NoticeForwarder
from dyadlink.site.health.reporter import HealthReporter
from dyadlink.site.lifecycle.start_stop import SessionLifecycle
from dyadlink.site.monitor.client import SiteMonitor
from dyadlink.site.service import Service
from dyadlink.site.triggers.service import SiteTriggers
from dyadlink.streaming.hooks import AudioInsert, LinkChannel
from dyadlink.streaming.link import Link

Outcome_co = TypeVar("Outcome_co", covariant=True)


@dataclass(frozen=True)
class ActivityNeeds:
    """How an activity wants the common parts of a site to be set up."""

    # Every site must have the same, or the session does not start.
    settings: Mapping[str, str]
    # Added to the link after its core channels. Every site must have the same list.
    channels: Sequence[LinkChannel] = ()
    audio_insert: AudioInsert | None = None
    # The amplifiers whose raw data it sends to the peers.
    copied_amplifiers: Sequence[str] = ()
    # Whether an operator starts the session.
    starts_manually: bool = False
    # Whether a delay that the timecode shows must be the one in the session file.
    checks_delays: bool = True


@dataclass(frozen=True)
class SiteParts:
    """The common parts of a site, all open, on which an activity builds its services."""

    link: Link
    amplifiers: Sequence[SiteAmplifier]
    audio: AudioService
    triggers: SiteTriggers
    lifecycle: SessionLifecycle
    commands: CommandRouter
    monitor: SiteMonitor
    clocks: SiteClocks
    marking: BadDataMarking
    forwarder: NoticeForwarder


class Activity(Service, Protocol[Outcome_co]):
    """What a site does besides acquiring, exchanging, recording and analysing its signals.

    It is itself the site's first service, so what it opens is there before the link and the
    devices are.
    """

    @property
    def needs(self) -> ActivityNeeds: ...

    def services(self, parts: SiteParts) -> Sequence[Service]:
        """Returns its further services, for the daemon to open."""

    def conclude(
        self, parts: SiteParts, health: HealthReporter, results: Path, stop: threading.Event
    ) -> Outcome_co:
        """Returns what came of it. The recording and `results` are complete, and the link is up."""
