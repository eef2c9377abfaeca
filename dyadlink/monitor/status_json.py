"""Converts a `Status` to the JSON of `/api/status`. docs/monitor.md lists the public fields."""

import math
from pathlib import Path
from typing import Any

import msgspec

from dyadlink.config import STIMULI, Session
from dyadlink.monitor.alarms import Alarm
from dyadlink.monitor.incidents import Incident, group_incidents
from dyadlink.monitor.status import (
    NOT_CONNECTED,
    AssessedSession,
    PendingControl,
    SiteStatus,
    Status,
)
from dyadlink.notices import Notice
from dyadlink.streaming.audio import routing
from dyadlink.streaming.audio.route_history import route_settings
from dyadlink.streaming.messages import SiteHealth


def describe(
    session: Session,
    site: str,
    status: Status | None,
    age_s: float,
    alarms: list[Alarm],
    unix_s: float,
) -> dict[str, Any]:
    """Returns the JSON of a status that is `age_s` old. It is None while the devices are opened."""
    phase = _phase(status)
    if status is None:
        status = _status_while_opening(session, site)
    # No status is due while devices are opened or files are closed, however long that takes.
    if phase in ("opening", "ending"):
        age_s = 0.0
    return {
        "session": status.session,
        "site": site,
        "phase": phase,
        "age_s": age_s,
        "elapsed_s": status.elapsed_s,
        "length_s": status.length_s,
        "waiting_for": status.waiting_for,
        "start": session.session.start,
        "has_protocol": session.protocol is not None,
        "limits": _limits(session),
        "sites": [_site(session, site_status) for site_status in status.sites],
        "alarms": [_alarm(alarm) for alarm in alarms],
        "incidents": [_incident(incident) for incident in group_incidents(session, alarms, unix_s)],
        "mixer": _mixer(session, status),
        "markable": msgspec.to_builtins(status.markable),
        **describe_assessment(None, None),  # the daemon fills these in
        "ending": None,  # the daemon fills this in, in its last status
    }


def describe_assessment(assessed: AssessedSession | None, folder: Path | None) -> dict[str, Any]:
    """Returns the further fields of a status: where the recording is, and how good."""
    return {
        "folder": folder and str(folder),
        "assessment": assessed and msgspec.to_builtins(assessed.assessment.stored()),
        "bad_channels": msgspec.to_builtins(assessed.channel_faults if assessed else []),
    }


def describe_notice(notice: Notice) -> dict[str, Any]:
    """Returns the JSON of a notice, for an alarm or the log. `text` is the whole message."""
    return {
        "text": notice.message,
        "code": notice.code.value,
        "area": notice.area.value,
        "severity": notice.severity.value,
        "participant": notice.participant,
        "subject": notice.subject,
        "cause": notice.text,
        "remedy": notice.remedy,
    }


def _status_while_opening(session: Session, site: str) -> Status:
    sites = []
    for name in session.sites:
        phase = "opening" if name == site else NOT_CONNECTED
        sites.append(SiteStatus(name, phase, round_trip_s=None, health=SiteHealth()))
    return Status(
        session.session.name,
        site,
        elapsed_s=None,
        length_s=None,
        waiting_for=[],
        sites=sites,
        latest=None,
    )


def _alarm(alarm: Alarm) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.to_builtins(alarm)
    del fields["notice"]
    return fields | describe_notice(alarm.notice)


def _incident(incident: Incident) -> dict[str, Any]:
    """It names its alarms by their numbers."""
    return {
        "cause": incident.cause.number,
        "consequences": [alarm.number for alarm in incident.consequences],
        "is_active": incident.is_active,
        "is_acknowledged": incident.is_acknowledged,
    }


def _limits(session: Session) -> dict[str, float | None]:
    """Returns the lab's limits, by which the page judges the link and the clock. None is off."""
    limits = session.calibration.limits
    round_trip_ms = limits.network_round_trip_ms
    if round_trip_ms is None and limits.network_delay_ms is not None:
        round_trip_ms = 2 * limits.network_delay_ms
    limits_ms = {"round_trip_s": round_trip_ms, "clock_bound_s": limits.clock_bound_ms}
    return {name: None if ms is None else ms / 1000 for name, ms in limits_ms.items()}


def _phase(status: Status | None) -> str:
    if status is None:
        return "opening"
    if status.elapsed_s is None:
        return "waiting"
    if status.elapsed_s == status.length_s:
        return "ending"
    return "recording"


def _site(session: Session, site: SiteStatus) -> dict[str, Any]:
    name = site.name
    participants = [
        participant
        for participant, settings in session.participants.items()
        if settings.site == name
    ]
    health = msgspec.to_builtins(site.health)
    del health["notice_tags"]  # `alarms` has the same, in a form that a script can use
    return {
        "name": name,
        "phase": site.phase,
        "round_trip_s": site.round_trip_s,
        "participants": participants,
        "amplifiers": list(session.sites[name].amplifiers),
        "microphones": list(session.microphones(name)),
        "has_sound_card": session.sites[name].has_sound_card,
        **health,
    }


def _mixer(session: Session, status: Status) -> dict[str, Any] | None:
    """Returns the settings of each audio source and of each route that has been set by a command,
    and what the mixer makes of those and of the session file.

    A session in which nobody wears earphones has no mixer.
    """
    if not session.all_earphones:
        return None
    values: dict[tuple[str, str], float] = {}  # by action and source
    routes = []
    for control in status.controls:
        if control.target:
            routes.append(
                {"source": control.subject, "to": control.target, "gain_db": control.value}
            )
        else:
            values[control.action, control.subject] = control.value

    names = list(session.all_microphones)
    if session.stimuli:
        names.append(STIMULI)
    sources = [_mixer_source(session, name, values) for name in names]
    mixer = routing.Routing(session)
    for control in status.controls:
        mixer.apply(control)
    return {
        "sources": sources,
        "routes": routes,
        "stimuli": list(session.stimuli),
        "heard": _heard(session, mixer),
        "added_delay_ms": round(mixer.mix(session.all_earphones).delay_s * 1000, 3),
        "planned_delay_ms": session.audio.added_delay_ms,
        "pending": [_pending(pending) for pending in status.pending],
    }


def _heard(session: Session, mixer: routing.Routing) -> list[dict[str, Any]]:
    """Returns the gain from each other person to each participant's earphones. Off is None.

    People who share a microphone sit together, and hear each other without the mixer.
    """
    people = session.participants | session.experimenters
    listeners = [
        name
        for name, participant in session.participants.items()
        if session.sites[participant.site].has_sound_card
    ]
    if not listeners:
        return []
    heard = []
    for (source, listener), (gain_db, _) in route_settings(session, mixer, listeners).items():
        has_earphones = listener in session.all_earphones
        if has_earphones or people[source].site != people[listener].site:
            is_on = has_earphones and math.isfinite(gain_db)
            heard.append({"source": source, "to": listener, "gain_db": gain_db if is_on else None})
    return heard


def _pending(pending: PendingControl) -> dict[str, Any]:
    control = pending.control
    return {
        "action": control.action,
        "subject": control.subject,
        "text": routing.describe(control),
        "sites": pending.sites,
    }


def _mixer_source(
    session: Session, name: str, values: dict[tuple[str, str], float]
) -> dict[str, Any]:
    talkback = None  # only an experimenter has it
    if name in session.experimenters:
        talkback = bool(values.get(("talkback", name)))
    return {
        "name": name,
        "is_participant": name in session.participants,
        "is_muted": bool(values.get(("mute", name))),
        "gain_db": values.get(("gain", name), 0.0),
        "talkback": talkback,
    }
