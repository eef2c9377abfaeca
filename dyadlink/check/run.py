"""Runs every part of a check side by side, and gives their findings in a fixed order."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dyadlink.check import disk
from dyadlink.check.amplifier import AmplifierCheck
from dyadlink.check.findings import CheckFinding, CheckTask, guarded
from dyadlink.check.markers import check_box, check_marker_streams, check_timecodes
from dyadlink.check.peers import PeersCheck
from dyadlink.check.sound import check_sound
from dyadlink.check.utc import check_ntp
from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.stimuli import make_sound
from dyadlink.hardware.discovery import StreamSearch
from dyadlink.hardware.lsl.resolve import SOURCE_ID_PREFIX
from dyadlink.results.trf_files import with_warm_start
from dyadlink.signals import Signal
from dyadlink.site.control.server import runs_here
from dyadlink.site.measured_delays import apply_calibration
from dyadlink.text import quote

# Past any driver's own patience.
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
    request: CheckOptions, search: StreamSearch, stop: threading.Event
) -> Iterator[CheckFinding]:
    """Raises at once if the site is running. Otherwise it opens its devices and returns."""
    session = request.session
    site = request.site
    # Its amplifiers are on LSL from the moment they open, also under another account.
    outlets = {f"{SOURCE_ID_PREFIX}{site} {name}" for name in session.sites[site].amplifiers}
    if runs_here(site) or any(stream.source_id in outlets for stream in search.streams()):
        raise DyadlinkError(
            f"Site {site} is running, and a check would take its devices. End that run first."
        )
    files = []
    try:
        session = with_warm_start(session)
    except DyadlinkError as error:
        files.append(CheckFinding("failed", "starting TRFs", str(error)))
    pulsed = threading.Event()
    names = session.sites[site].amplifiers
    amplifiers = [AmplifierCheck(session, site, name, pulsed, stop) for name in names]
    peers = PeersCheck(session, site, request.key, request.wait_s, stop)
    link = CheckTask("link", peers.findings, request.wait_s + HUNG_S, stop)
    brains = [
        CheckTask(amplifier.subject, amplifier.findings, HUNG_S, stop) for amplifier in amplifiers
    ]
    box = CheckTask(
        "trigger box", partial(check_box, session, site, amplifiers, pulsed), HUNG_S, stop
    )
    sound = CheckTask("sound card", partial(check_sound, session, site, stop), HUNG_S, stop)
    ntp = CheckTask("NTP", partial(check_ntp, session.sites[site].ntp), HUNG_S, stop)

    def findings() -> Iterator[CheckFinding]:
        for part in (*brains, sound):
            yield from part
        yield from (of_box := list(box))
        if any(finding.verdict == "ok" for finding in of_box):
            yield from check_timecodes(session, site, amplifiers)
        yield from check_marker_streams(session.sites[site].markers, search.streams())
        yield from files
        yield from _check_files(session, site)
        yield from link
        yield from ntp
        yield from guarded("disk", partial(_check_disk, request, amplifiers, peers))

    return findings()


def _check_files(session: Session, site: str) -> Iterator[CheckFinding]:
    audio = session.sites[site].audio

    def stimulus(subject: str, name: str) -> Iterator[CheckFinding]:
        sfreq = audio.sfreq if audio else 48_000
        seconds = len(make_sound(name, session.stimuli[name], sfreq)) / sfreq
        yield CheckFinding("ok", subject, f"It lasts {seconds:.4g} s.")

    def calibration() -> Iterator[CheckFinding]:
        if calibrated := apply_calibration(session, site)[1]:
            yield CheckFinding("ok", "calibration", calibrated.text)

    for name in session.stimuli:
        subject = f"stimulus {quote(name)}"
        yield from guarded(subject, partial(stimulus, subject, name))
    yield from guarded("calibration", calibration)


def _check_disk(
    request: CheckOptions, amplifiers: list[AmplifierCheck], peers: PeersCheck
) -> Iterator[CheckFinding]:
    session = request.session
    site = request.site
    counts = {name: count for a in amplifiers for name, count in a.n_picked.items()}
    for answer in peers.answers.values():
        for signal, channels in answer.hello.signals if answer.hello else ():
            if signal == Signal("brain", signal.participant):
                counts[signal.participant] = len(channels)
    n_gridded = sum(
        counts.get(name) or len(participant.channels or ()) or disk.UNKNOWN_CHANNELS
        for name, participant in session.participants.items()
        if participant.amplifier is not None
    )
    rates = disk.bytes_per_second(session, site, [a.layout for a in amplifiers], n_gridded)
    yield disk.check_disk(request.output, request.duration_s, *rates)
