"""The faults of the conversation: what the mixer kept from a listener, and what the link lost."""

import math
from collections.abc import Sequence
from dataclasses import replace

from dyadlink.assessment.facts import AudioPathFacts, RouteSpan, SessionFacts, TimeSpan
from dyadlink.assessment.faults import Fault, mildest, severity_of_loss
from dyadlink.assessment.findings import FindingCode
from dyadlink.assessment.quality import BadStretch, Reason, SignalKind, SignalQuality
from dyadlink.assessment.site_faults import at_site, lasting
from dyadlink.assessment.spans import difference, intersection, total_s, union
from dyadlink.notices import Severity
from dyadlink.text import percent

# At this gain or below, a voice is too faint to follow.
FAINT_DB = -40.0
# A dropout of this length takes whole words, however long the session is.
LONG_DROPOUT_S = 1.0
# Whoever was to speak for this long has spoken for more than this share of it.
MIN_SPEAKING_S = 20.0
MIN_SPEECH_SHARE = 0.05
# With no protocol, a microphone is alive once it has had this much of speech, coughs or rustling.
ALIVE_S = 10.0
# And while such a session goes on, anyone may listen for this long before a first word.
FIRST_WORD_S = 300.0


def mixer_faults(facts: SessionFacts) -> list[Fault]:
    """Returns the times at which a participant did not hear another, or heard something more."""
    if facts.is_calibration:
        return []
    participants = {participant.name for participant in facts.participants}
    closed: dict[tuple[str, str, bool], list[RouteSpan]] = {}
    delayed: dict[float, list[RouteSpan]] = {}
    talkback: dict[str, list[RouteSpan]] = {}
    for route in facts.routes:
        is_heard = route.gain_db > FAINT_DB
        if route.speaker not in participants:
            if is_heard:
                talkback.setdefault(route.speaker, []).append(route)
        elif not is_heard:
            closed.setdefault((route.speaker, route.listener, route.is_planned), []).append(route)
        elif route.added_delay_ms:
            delayed.setdefault(route.added_delay_ms, []).append(route)

    faults = [_not_heard(facts, routes) for routes in closed.values()]
    for delay_ms, routes in delayed.items():
        what = f"The participants heard each other with {delay_ms:g} ms of added delay"
        faults.append(
            Fault(FindingCode.ADDED_DELAY, what, _spans(facts, routes), most=Severity.INFO)
        )
    for speaker, routes in talkback.items():
        what = f"The participants heard {speaker} by talkback"
        faults.append(Fault(FindingCode.TALKBACK, what, _spans(facts, routes), most=Severity.INFO))
    return faults


def with_mutes(facts: SessionFacts, quality: SignalQuality) -> SignalQuality:
    """Returns what a participant heard, with the times at which every partner's route was closed.

    The finding on those is `not_heard`, which knows whether the session file asked for them.
    """
    if quality.kind is not SignalKind.HEARD:
        return quality
    participants = {participant.name for participant in facts.participants}
    routes = [
        route
        for route in facts.routes
        if route.listener == quality.participant and route.speaker in participants
    ]
    heard = _spans(facts, [route for route in routes if route.gain_db > FAINT_DB])
    muted = difference(_spans(facts, routes), heard)
    return quality.with_stretches(BadStretch(*span, Reason.MUTED) for span in muted)


def speech_faults(facts: SessionFacts, qualities: list[SignalQuality]) -> list[Fault]:
    """Returns a fault for each live microphone that has no speech, though it should have."""
    sites = {participant.name: participant.site for participant in facts.participants}
    if not facts.blocks:
        is_due = facts.is_over or facts.seconds >= FIRST_WORD_S
        unheard = never_speaking(qualities) if is_due else []
        return [_never_speaks(quality, sites[quality.participant]) for quality in unheard]
    faults = []
    for quality in qualities:
        name = quality.participant
        turns = union(span for one in facts.blocks if name in one.speakers for span in one.ran)
        spoiled = union((stretch.start_s, stretch.stop_s) for stretch in quality.stretches)
        spans = difference(turns, spoiled)
        if quality.speech_s is None or total_s(spans) < MIN_SPEAKING_S:
            continue
        if quality.speech_s < MIN_SPEECH_SHARE * total_s(spans):
            fault = Fault(
                FindingCode.NO_SPEECH,
                f"The microphone of {name} has only steady noise, though {name} was to speak",
                spans,
                "Check its switch and its input.",
                participant=name,
                site=sites[name],
                signal=quality.kind,
                most=Severity.WARNING,
            )
            faults.append(fault)
    return faults


def never_speaking(qualities: Sequence[SignalQuality]) -> list[SignalQuality]:
    """Returns the voices that are only steady noise, if another has speech.

    Where nobody speaks, as at rest or with a story, nothing says that anybody was meant to.
    """
    has_speech = False
    steady = []
    for quality in qualities:
        if quality.speech_s is None or quality.usable_s < MIN_SPEAKING_S:
            continue
        if quality.speech_s < min(ALIVE_S, MIN_SPEECH_SHARE * quality.usable_s):
            steady.append(quality)
        else:
            has_speech = True
    return steady if has_speech else []


def path_faults(facts: SessionFacts) -> list[Fault]:
    """Returns the faults of the audio between the sites."""
    return [fault for path in facts.audio_paths for fault in _faults_of_path(facts, path)]


def _never_speaks(quality: SignalQuality, site: str) -> Fault:
    """Only a person can tell a listener from a microphone that is off, so it is a warning."""
    name = quality.participant
    return Fault(
        FindingCode.NO_SPEECH,
        f"The microphone of {name} has only steady noise, and no speech,",
        [(0.0, quality.seconds)],
        f'Check its switch and its input. If {name} only listens, set microphone = "off".',
        participant=name,
        site=site,
        signal=quality.kind,
        most=Severity.WARNING,
    )


def _spans(facts: SessionFacts, routes: list[RouteSpan]) -> list[TimeSpan]:
    spans = union((route.start_s, route.stop_s) for route in routes)
    return intersection(spans, [(0.0, facts.seconds)])


def _not_heard(facts: SessionFacts, routes: list[RouteSpan]) -> Fault:
    """If there is a protocol, only the time within its blocks counts."""
    route = routes[0]
    spans = _spans(facts, routes)
    counted = [(0.0, facts.seconds)]
    if facts.blocks:
        counted = union(span for block in facts.blocks for span in block.ran)
    severity = severity_of_loss(total_s(intersection(spans, counted)), total_s(counted))
    advice = "An operator had muted it, or turned it down."
    if route.is_planned:
        severity = mildest(severity, Severity.WARNING)
        gain = "off" if route.gain_db == -math.inf else f"{route.gain_db:.0f} dB"
        advice = f"The session file sets that route to {gain}."
    return Fault(
        FindingCode.NOT_HEARD,
        f"{route.listener} could not hear the microphone of {route.speaker}",
        spans,
        advice,
        participant=route.listener,
        site=next(one.site for one in facts.participants if one.name == route.listener),
        others=(route.speaker,),
        least=severity,
        most=severity,
    )


def _faults_of_path(facts: SessionFacts, path: AudioPathFacts) -> list[Fault]:
    audio = f"The audio from {path.sender}"
    if path.delay_ms is None:
        what = f"{audio} was not played at {path.listener}"
        whole = [(0.0, facts.seconds)]
        fault = lasting(facts, path.listener, FindingCode.AUDIO_NOT_PLAYED, what, whole)
        return [replace(fault, others=(path.sender,))]
    faults = [_dropouts(facts, path)]
    limit_ms = facts.limits.audio_delay_ms
    if limit_ms is not None and path.delay_ms > limit_ms:
        text = (
            f"{audio} was heard at {path.listener} after {path.delay_ms:.1f} ms, past the lab's "
            f"limit of {limit_ms:g} ms."
        )
        faults.append(at_site(facts, path.listener, FindingCode.AUDIO_DELAY, text))
    return faults


def _dropouts(facts: SessionFacts, path: AudioPathFacts) -> Fault:
    what = f"The audio from {path.sender} dropped out at {path.listener}"
    fault = lasting(facts, path.listener, FindingCode.AUDIO_DROPOUTS, what, [*path.dropouts])
    fault = replace(fault, others=(path.sender,))
    limit_percent = facts.limits.audio_dropouts_percent
    if limit_percent is not None and 100 * total_s(fault.spans) > limit_percent * facts.seconds:
        advice = f"The lab's limit is {percent(limit_percent / 100)}."
        return replace(fault, least=Severity.WARNING, advice=advice)
    if any(stop_s - start_s >= LONG_DROPOUT_S for start_s, stop_s in fault.spans):
        return replace(fault, least=Severity.WARNING)
    if severity_of_loss(total_s(fault.spans), facts.seconds) is Severity.FAILURE:
        return fault  # a lab may have switched its limit off
    return replace(fault, most=Severity.INFO, is_excuse=True)
