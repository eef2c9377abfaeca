"""Puts the runs of all sites together, as the facts about their session."""

import math
from collections.abc import Collection
from itertools import pairwise

from msgspec.structs import replace

from dyadlink.assessment.facts import (
    Absence,
    AbsenceCause,
    AudioPathFacts,
    ParticipantFacts,
    SessionFacts,
    SiteFacts,
)
from dyadlink.assessment.quality import (
    BadChannel,
    BadStretch,
    OddAmplitude,
    Reason,
    SignalKind,
    SignalQuality,
    merged,
    without,
)
from dyadlink.assessment.seconds import LATE_S
from dyadlink.config import Session
from dyadlink.export.assessing.plan import lab_limits, participant_facts
from dyadlink.site.assessment.runs import RunFacts
from dyadlink.streaming.audio.routing import OFF_DB

# A running site tells of its run twice a second. After this long with no news, it is unknown.
STALE_S = 3.0


def session_facts(
    session: Session, runs: list[RunFacts], restarting: Collection[str], seconds: float
) -> SessionFacts:
    """Returns the facts about the first `seconds`, but for the protocol's.

    The sites in `restarting` are known to be running again, and not to have rejoined yet.
    """
    runs = sorted((run for run in runs if run.joined_s <= seconds), key=lambda run: run.joined_s)
    by_site = {name: [run for run in runs if run.site == name] for name in session.sites}
    sites = {name: _site(name, own, name in restarting, seconds) for name, own in by_site.items()}
    participants = tuple(participant_facts(session, name) for name in session.participants)
    qualities = [
        _quality(participant, kind, by_site[participant.site], sites[participant.site], seconds)
        for participant in participants
        for kind in participant.expected
        if by_site[participant.site]
    ]
    return SessionFacts(
        seconds,
        participants,
        tuple(sites.values()),
        tuple(qualities),
        is_over=False,
        outages=tuple(outage for run in runs for outage in run.outages),
        audio_paths=_audio_paths(runs),
        routes=tuple(
            replace(route, gain_db=-math.inf) if route.gain_db <= OFF_DB else route
            for run in runs
            for route in run.routes
        ),
        limits=lab_limits(session),
    )


def _site(name: str, runs: list[RunFacts], is_restarting: bool, seconds: float) -> SiteFacts:
    if not runs:
        return SiteFacts(name, is_known=False)
    last = runs[-1]
    is_away = last.has_ended or is_restarting
    is_current = is_away or seconds - last.until_s < STALE_S
    absences = [_absence(run, later.joined_s) for run, later in pairwise(runs)]
    if runs[0].joined_s > 0:
        absences.insert(0, Absence(0.0, runs[0].joined_s, AbsenceCause.JOINED_LATE))
    if is_away and last.until_s < seconds:
        absences.append(_absence(last, seconds))
    bounds_ms = [run.clock_bound_ms for run in runs if run.clock_bound_ms is not None]
    return SiteFacts(
        name,
        is_known=is_current and not any(run.is_withheld for run in runs),
        has_failed=any(run.has_failed for run in runs),
        absences=tuple(absences),
        unsynchronised=tuple(span for run in runs for span in run.unsynchronised),
        clock_bound_ms=max(bounds_ms, default=None),
        problems=tuple(problem for run in runs for problem in run.problems),
    )


def _absence(run: RunFacts, until_s: float) -> Absence:
    """After a crash it begins at the run's last news. The site may have recorded a little more."""
    cause = AbsenceCause.STOPPED if run.has_ended else AbsenceCause.CRASHED
    return Absence(run.until_s, max(run.until_s, until_s), cause)


def _quality(
    participant: ParticipantFacts,
    kind: SignalKind,
    runs: list[RunFacts],
    site: SiteFacts,
    seconds: float,
) -> SignalQuality:
    """Joins what each run found in one signal. Between the runs, the signal is missing."""
    stretches = [BadStretch(one.start_s, one.stop_s, Reason.MISSING) for one in site.absences]
    by_channel: dict[str, list[BadStretch]] = {}
    n_channels = 1
    speech_s = []
    odd_amplitudes: list[OddAmplitude] = []
    bridged: list[str] = []
    for run in runs:
        qualities = {(quality.participant, quality.kind): quality for quality in run.qualities}
        quality = qualities.get((participant.name, kind))
        if quality is None:
            if run.until_s - run.joined_s > LATE_S:
                stretches.append(BadStretch(run.joined_s, run.until_s, Reason.MISSING))
            continue
        for stretch in quality.stretches:
            # An assessor takes all that came before its run for missing.
            is_missing = stretch.reason is Reason.MISSING
            stretches += without([stretch], 0.0, run.joined_s) if is_missing else [stretch]
        for channel in quality.channels:
            by_channel.setdefault(channel.name, []).extend(channel.stretches)
        n_channels = max(n_channels, quality.n_channels)
        odd_amplitudes += quality.odd_amplitudes
        bridged += quality.bridged
        if quality.speech_s is not None:
            speech_s.append(quality.speech_s)
    channels = [BadChannel(name, merged(own, seconds)) for name, own in by_channel.items()]
    return SignalQuality(
        participant.name,
        kind,
        seconds,
        merged(stretches, seconds),
        tuple(channel for channel in channels if channel.stretches),
        n_channels,
        sum(speech_s) if speech_s else None,
        odd_amplitudes=tuple(odd_amplitudes),
        bridged=tuple(dict.fromkeys(bridged)),
    )


def _audio_paths(runs: list[RunFacts]) -> tuple[AudioPathFacts, ...]:
    """Of a path that several runs played, the delay is the longest of theirs."""
    by_ends: dict[tuple[str, str], list[AudioPathFacts]] = {}
    for run in runs:
        for path in run.audio_paths:
            by_ends.setdefault((path.sender, path.listener), []).append(path)
    return tuple(
        AudioPathFacts(
            *ends,
            max((path.delay_ms for path in paths if path.delay_ms is not None), default=None),
            tuple(span for path in paths for span in path.dropouts),
        )
        for ends, paths in by_ends.items()
    )
