"""Runs every part of a check side by side, and yields their findings in a fixed order."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dyadlink.check import disk
from dyadlink.check.amplifier import AmplifierCheck
from dyadlink.check.audio import check_audio
from dyadlink.check.findings import CheckFinding, CheckTask, guarded
from dyadlink.check.markers import check_box, check_marker_streams, check_timecodes
from dyadlink.check.peers import PeersCheck
from dyadlink.check.utc import check_ntp
from dyadlink.config import Session
from dyadlink.config.checks.microphones import shared_microphones
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.stimuli import make_sound
from dyadlink.hardware.discovery import StreamSearch
from dyadlink.hardware.lsl.resolve import SOURCE_ID_PREFIX
from dyadlink.results.trf_files import with_warm_start
from dyadlink.signals import Signal
from dyadlink.site.control.server import runs_here
from dyadlink.site.measured_delays import apply_calibration
from dyadlink.text import quote

# Longer than any driver's own timeout.
HUNG_S = 60.0


@dataclass(frozen=True)
class CheckOptions:
    """What the operator asked for. `wait_s` is for the other sites."""

    session: Session
    site: str
    key: Path | None
    output: Path
    duration_s: float
    wait_s: float


def check_site(
    options: CheckOptions, search: StreamSearch, stop: threading.Event
) -> Iterator[CheckFinding]:
    """Starts every part of the check at once, and returns an iterator over their findings.

    It raises before it opens any device if the site is running.
    """
    session = options.session
    site = options.site
    _require_not_running(session, site, search)
    trf_findings = []
    try:
        session = with_warm_start(session)
    except DyadlinkError as error:
        trf_findings.append(CheckFinding("failed", "starting TRFs", str(error)))

    pulsed = threading.Event()
    names = session.sites[site].amplifiers
    amplifiers = [AmplifierCheck(session, site, name, pulsed, stop) for name in names]
    peers = PeersCheck(session, site, options.key, options.wait_s, stop)
    link = CheckTask("link", peers.findings, options.wait_s + HUNG_S, stop)
    amplifier_tasks = [
        CheckTask(amplifier.subject, amplifier.findings, HUNG_S, stop) for amplifier in amplifiers
    ]
    box = CheckTask(
        "trigger box", partial(check_box, session, site, amplifiers, pulsed), HUNG_S, stop
    )
    audio = CheckTask("audio interface", partial(check_audio, session, site, stop), HUNG_S, stop)
    ntp = CheckTask("NTP", partial(check_ntp, session.sites[site].ntp), HUNG_S, stop)

    def findings() -> Iterator[CheckFinding]:
        for task in (*amplifier_tasks, audio):
            yield from task
        for warning in shared_microphones(session, site):
            yield CheckFinding("warning", "microphones", warning.message)
        box_findings = list(box)
        yield from box_findings
        if any(finding.verdict == "ok" for finding in box_findings):
            yield from check_timecodes(session, site, amplifiers)
        yield from check_marker_streams(session.sites[site].markers, search.streams())
        yield from trf_findings
        yield from _check_files(session, site)
        yield from link
        yield from ntp
        yield from guarded("disk", partial(_check_disk, options, amplifiers, peers))

    return findings()


def _require_not_running(session: Session, site: str, search: StreamSearch) -> None:
    # Its amplifiers are on LSL from the moment they open, also under another account.
    outlets = {f"{SOURCE_ID_PREFIX}{site} {name}" for name in session.sites[site].amplifiers}
    if runs_here(site) or any(stream.source_id in outlets for stream in search.streams()):
        raise DyadlinkError(
            f"Site {site} is running, and a check would take its devices. End that run first."
        )


def _check_files(session: Session, site: str) -> Iterator[CheckFinding]:
    """Reads each stimulus, and the calibration that the site would apply."""

    def stimulus(subject: str, name: str) -> Iterator[CheckFinding]:
        sfreq = disk.audio_sfreq(session, site)
        seconds = len(make_sound(name, session.stimuli[name], sfreq)) / sfreq
        yield CheckFinding("ok", subject, f"It lasts {seconds:.4g} s.")

    def calibration() -> Iterator[CheckFinding]:
        _, calibrated = apply_calibration(session, site)
        if calibrated:
            yield CheckFinding("ok", "calibration", calibrated.text)

    for name in session.stimuli:
        subject = f"stimulus {quote(name)}"
        yield from guarded(subject, partial(stimulus, subject, name))
    yield from guarded("calibration", calibration)


def _check_disk(
    options: CheckOptions, amplifiers: list[AmplifierCheck], peers: PeersCheck
) -> Iterator[CheckFinding]:
    session = options.session
    site = options.site
    # Each participant's number of channels, as far as an amplifier here or another site has said.
    n_channels: dict[str, int] = {}
    for amplifier in amplifiers:
        n_channels |= amplifier.n_picked
    for answer in peers.answers.values():
        if answer.hello is None:
            continue
        for signal, channels in answer.hello.signals:
            if signal == Signal("brain", signal.participant):
                n_channels[signal.participant] = len(channels)
    n_gridded = sum(
        n_channels.get(name) or len(participant.channels or ()) or disk.UNKNOWN_CHANNELS
        for name, participant in session.participants.items()
        if participant.amplifier is not None
    )
    layouts = [amplifier.layout for amplifier in amplifiers]
    xdf_rate, total_rate = disk.bytes_per_second(session, site, layouts, n_gridded)
    yield disk.check_disk(options.output, options.duration_s, xdf_rate, total_rate)
