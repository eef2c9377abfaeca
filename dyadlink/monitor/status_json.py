"""A site's status as `/api/status` gives it. docs/monitor.md lists the fields."""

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
    """There is no `status` while the site opens its devices."""
    phase = _phase(status)
    if status is None:
        unknown = [
            SiteStatus(name, "opening" if name == site else NOT_CONNECTED, None, SiteHealth())
            for name in session.sites
        ]
        status = Status(session.session.name, site, None, None, [], unknown, None)
    return {
        "session": status.session,
        "site": site,
        "phase": phase,
        # Opening devices and closing files take their time, and there is nothing to measure then.
        "age_s": 0.0 if phase in ("opening", "ending") else age_s,
        "elapsed_s": status.elapsed_s,
        "length_s": status.length_s,
        "waiting_for": status.waiting_for,
        "start": session.session.start,
        "has_protocol": session.protocol is not None,
        "sites": [_site(session, one) for one in status.sites],
        "alarms": [_alarm(alarm) for alarm in alarms],
        "mixer": _mixer(session, status),
        "ending": None,
    }


def describe_notice(notice: Notice) -> dict[str, Any]:
    """For an alarm, and for an entry of the log. `text` is the whole message."""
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


def _alarm(alarm: Alarm) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.to_builtins(alarm)
    del fields["notice"]
    return fields | describe_notice(alarm.notice)


def _phase(status: Status | None) -> str:
    if status is None:
        return "opening"
    if status.elapsed_s is None:
        return "waiting"
    return "ending" if status.elapsed_s == status.length_s else "recording"


def _site(session: Session, site: SiteStatus) -> dict[str, Any]:
    name = site.name
    health = msgspec.to_builtins(site.health)
    del health["notice_tags"]  # `alarms` has the same, in a form that a script can use
    return {
        "name": name,
        "phase": site.phase,
        "round_trip_s": site.round_trip_s,
        "participants": [who for who, p in session.participants.items() if p.site == name],
        "amplifiers": list(session.sites[name].amplifiers),
        "microphones": list(session.microphones(name)),
        "has_sound_card": session.sites[name].has_sound_card,
        **health,
    }


def _mixer(session: Session, status: Status) -> dict[str, Any] | None:
    if not session.all_earphones:
        return None
    values = {(c.action, c.subject): c.value for c in status.controls if not c.target}
    sources = [
        {
            "name": name,
            "is_participant": name in session.participants,
            "is_muted": bool(values.get(("mute", name))),
            "gain_db": values.get(("gain", name), 0.0),
            "talkback": bool(values.get(("talkback", name)))
            if name in session.experimenters
            else None,
        }
        for name in session.all_microphones + ([STIMULI] if session.stimuli else [])
    ]
    routes = [
        {"source": c.subject, "to": c.target, "gain_db": c.value}
        for c in status.controls
        if c.target
    ]
    return {"sources": sources, "routes": routes, "stimuli": list(session.stimuli)}
