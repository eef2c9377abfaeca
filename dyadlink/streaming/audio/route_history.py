"""What the mixer did over a session, from the session file and the controls that changed it."""

import math
from collections.abc import Iterable, Iterator

from dyadlink.assessment.facts import RouteSpan
from dyadlink.config import Session
from dyadlink.streaming.audio.routing import OFF_DB, Routing, describe
from dyadlink.streaming.messages import Control

# A gain is kept to this many decimals of a decibel, as the mixer has it in 32 bits.
DIGITS = 2


def route_spans(
    session: Session, site: str, controls: Iterable[tuple[float, Control]], seconds: float
) -> list[RouteSpan]:
    """Returns how each participant with earphones at `site` heard each other person.

    `controls` are in order, each with the seconds from the start at which it took effect there.
    """
    routing = Routing(session)
    listeners = [name for name in session.earphones(site) if name in session.participants]
    if not listeners:
        return []
    planned = route_settings(session, routing, listeners)
    changes = [(0.0, planned)]
    for at_s, control in controls:
        routing.apply(control)
        changes.append((max(0.0, at_s), route_settings(session, routing, listeners)))

    spans = []
    for route, (planned_db, _) in planned.items():
        since_s = 0.0
        setting = planned[route]
        for at_s, new in [*((at_s, own[route]) for at_s, own in changes), (seconds, None)]:
            if new == setting:
                continue
            gain_db, delay_ms = setting
            if (until_s := min(at_s, seconds)) > since_s:
                is_planned = gain_db == planned_db
                spans.append(RouteSpan(*route, since_s, until_s, gain_db, delay_ms, is_planned))
            since_s = at_s
            setting = new or setting
    return spans


def control_of_marker(session: Session, time_s: float, text: str) -> Control | None:
    """Returns the change of the mixer that left this marker. It is the inverse of `describe`."""
    for control in _candidates(session, time_s, text):
        if describe(control) == text:
            return control
    return None


def route_settings(
    session: Session, routing: Routing, listeners: list[str]
) -> dict[tuple[str, str], tuple[float, float]]:
    """Returns the gain in dB and the added delay in ms, by speaker and listener."""
    mix = routing.mix(listeners)
    people = session.participants | session.experimenters
    settings = {}
    for row, listener in enumerate(listeners):
        for column, speaker in enumerate(routing.sources):
            if speaker not in people or listener in routing.sharers(speaker):
                continue
            gain = float(mix.prompt[row, column] + mix.delayed[row, column])
            gain_db = round(20 * math.log10(gain), DIGITS) if gain else -math.inf
            delay_ms = round(1000 * mix.delay_s, DIGITS) if mix.delayed[row, column] else 0.0
            settings[speaker, listener] = (gain_db, delay_ms)
    return settings


def _candidates(session: Session, time_s: float, text: str) -> Iterator[Control]:
    """Yields the controls that the text could be of. A name can hold any word, so all are tried."""
    try:
        number = float(text.split(" ")[-2])
    except (ValueError, IndexError):
        number = OFF_DB
    yield Control(time_s, "delay", value=number)
    for source in Routing(session).sources:
        for is_on in (0.0, 1.0):
            yield Control(time_s, "mute", source, value=is_on)
            yield Control(time_s, "talkback", source, value=is_on)
        for target in ["", *session.all_earphones]:
            yield Control(time_s, "gain", source, target, number)
            yield Control(time_s, "gain", source, target, OFF_DB)
