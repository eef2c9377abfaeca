"""Checks each site's `trigger_box` and `timecode` against the rest of the session file."""

from dyadlink.config.diagnostics.messages import error_at
from dyadlink.config.session import Session
from dyadlink.config.triggers import MAX_TIMECODE_PULSE_MS, timecode_bit, why_unsendable
from dyadlink.text import dotted, lookup, quote, suggest


def check_triggers(session: Session) -> None:
    """Refuses a session whose boxes, timecodes and codes do not fit together."""
    for site in session.sites:
        _check_timecode(session, site)
        _check_codes(session, site)
    for site in session.sites:
        _refuse_feedback_loop(session, site)


def forwarded_sites(session: Session, site: str) -> list[str]:
    """Returns the sites whose amplifiers' markers go to this site's trigger box."""
    box = session.sites[site].trigger_box
    if box is None:
        return []
    sites = []
    for name in box.amplifiers_at:
        found = lookup(name, session.sites)
        if found is None:
            raise error_at(
                ("sites", site, "trigger_box", "amplifiers_at"),
                f"holds {quote(name)}, which is no site in this file. "
                + suggest(name, session.sites),
            )
        sites.append(found)
    return sites


def _refuse_feedback_loop(session: Session, site: str) -> None:
    """Follows `amplifiers_at` from site to site (breadth first). It must not lead back here."""
    reached: set[str] = set()
    to_visit = forwarded_sites(session, site)
    while to_visit:
        other = to_visit.pop(0)
        if other not in reached:
            reached.add(other)
            to_visit += forwarded_sites(session, other)
    if site in reached:
        raise error_at(
            ("sites", site, "trigger_box", "amplifiers_at"),
            f"would bring the pulses of {site} back to its own box for ever. Name other sites "
            "only, and let triggers go one way.",
        )


def _check_timecode(session: Session, site: str) -> None:
    box = session.sites[site].trigger_box
    timecode = session.sites[site].timecode
    if timecode is None:
        return
    timecode_keys = ("sites", site, "timecode")
    box_keys = ("sites", site, "trigger_box")
    if box is None:
        if timecode.line == "box":
            raise error_at(
                timecode_keys, f"goes to a box, but {site} has none. Add [{dotted(*box_keys)}]."
            )
        return
    if timecode.line == "simulated":
        raise error_at(
            timecode_keys, f'is simulated, but {site} has a trigger box. Set line = "box".'
        )
    if timecode.bit is not None and timecode.bit >= box.lines:
        raise error_at(
            (*timecode_keys, "bit"),
            f"is {timecode.bit}, but the box has {box.lines} lines. Give 0 to {box.lines - 1}.",
        )
    if box.is_self_ending and box.pulse_ms and box.pulse_ms > MAX_TIMECODE_PULSE_MS:
        raise error_at(
            (*box_keys, "pulse_ms"),
            f"is {box.pulse_ms:g}, which would run the timecode's pulses together. "
            f"Give {MAX_TIMECODE_PULSE_MS} at most.",
        )


def _check_codes(session: Session, site: str) -> None:
    box = session.sites[site].trigger_box
    if box is None:
        return
    box_keys = ("sites", site, "trigger_box")
    reserved_bit = timecode_bit(box, session.sites[site].timecode)

    def check(table: str, text: str, code: int, offset: int = 0) -> None:
        if reason := why_unsendable(code + offset, box.lines, reserved_bit):
            with_offset = f", or {code + offset} with remote_offset" if offset else ""
            raise error_at(
                (*box_keys, table, text),
                f"is {code}{with_offset}, which the box cannot send: {reason}. "
                "Choose another code.",
            )

    for name in box.stimuli:
        if lookup(name, session.stimuli) is None:
            raise error_at(
                (*box_keys, "stimuli"),
                f"has {quote(name)}, which is no stimulus in this file. "
                + suggest(name, session.stimuli),
            )
    for text, code in box.codes.items():
        check("codes", text, code)
        if box.remote:
            check("codes", text, code, box.remote_offset)
    for name, code in box.stimuli.items():
        check("stimuli", name, code)
