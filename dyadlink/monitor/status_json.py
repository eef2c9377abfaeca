"""Converts a `Status` to the JSON of `/api/status`. docs/monitor.md lists the public fields."""

from typing import Any

import msgspec

from dyadlink.config import STIMULI, Session
from dyadlink.monitor.alarms import Alarm
from dyadlink.monitor.status import NOT_CONNECTED, SiteStatus, Status
from dyadlink.notices import Notice
from dyadlink.streaming.messages import SiteHealth


def describe(
    session: Session, site: str, status: Status | None, age_s: float, alarms: list[Alarm]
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
        "sites": [_site(session, site_status) for site_status in status.sites],
        "alarms": [_alarm(alarm) for alarm in alarms],
        "mixer": _mixer(session, status),
        "ending": None,  # the daemon fills this in, in its last status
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
    """Returns the settings of each audio source, and of each single route that has been set.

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
    return {"sources": sources, "routes": routes, "stimuli": list(session.stimuli)}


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
