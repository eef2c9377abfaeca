"""Checks the trigger keys against the rest of their session file."""

from typing import TYPE_CHECKING

from dyadlink.config.triggers import MAX_TIMECODE_PULSE_MS, timecode_bit, why_unsendable
from dyadlink.errors import DyadlinkError
from dyadlink.text import dotted, lookup, quote, suggest

if TYPE_CHECKING:
    from dyadlink.config.session import Session


def check_triggers(session: "Session") -> None:
    """Refuses a session whose boxes, timecodes and codes do not fit together."""
    for name in session.sites:
        _check_timecode(session, name)
        _check_codes(session, name)
    for name in session.sites:
        reached = forwarded_sites(session, name)
        for other in reached:  # it grows
            reached += [site for site in forwarded_sites(session, other) if site not in reached]
        if name in reached:
            raise DyadlinkError(
                f"{dotted('sites', name, 'trigger_box', 'amplifiers_at')} would bring the pulses "
                f"of {name} back to its own box for ever. Name other sites only, and let triggers "
                "go one way."
            )


def forwarded_sites(session: "Session", site: str) -> list[str]:
    """The sites whose amplifiers' markers go to this site's box."""
    box = session.sites[site].trigger_box
    sites = []
    for name in box.amplifiers_at if box else ():
        if (found := lookup(name, session.sites)) is None:
            raise DyadlinkError(
                f"{dotted('sites', site, 'trigger_box', 'amplifiers_at')} holds {quote(name)}, "
                f"which is no site in this file. {suggest(name, session.sites)}"
            )
        sites.append(found)
    return sites


def _check_timecode(session: "Session", site: str) -> None:
    box = session.sites[site].trigger_box
    timecode = session.sites[site].timecode
    if timecode is None:
        return
    key = dotted("sites", site, "timecode")
    table = dotted("sites", site, "trigger_box")
    if box is None:
        if timecode.line == "box":
            raise DyadlinkError(f"{key} goes to a box, but {site} has none. Add [{table}].")
    elif timecode.line == "simulated":
        raise DyadlinkError(f'{key} is simulated, but {site} has a trigger box. Set line = "box".')
    elif (timecode.bit or 0) >= box.lines:
        raise DyadlinkError(
            f"{key}.bit is {timecode.bit}, but the box has {box.lines} lines. "
            f"Give 0 to {box.lines - 1}."
        )
    elif box.is_self_ending and (box.pulse_ms or 0) > MAX_TIMECODE_PULSE_MS:
        raise DyadlinkError(
            f"{table}.pulse_ms is {box.pulse_ms:g}, which would run the timecode's pulses "
            f"together. Give {MAX_TIMECODE_PULSE_MS} at most."
        )


def _check_codes(session: "Session", site: str) -> None:
    if (box := session.sites[site].trigger_box) is None:
        return
    bit = timecode_bit(box, session.sites[site].timecode)
    for name in box.stimuli:
        if lookup(name, session.stimuli) is None:
            raise DyadlinkError(
                f"{dotted('sites', site, 'trigger_box', 'stimuli')} has {quote(name)}, which is "
                f"no stimulus in this file. {suggest(name, session.stimuli)}"
            )
    offsets = {"codes": sorted({0, box.remote_offset * box.remote}), "stimuli": [0]}
    for table, codes in (("codes", box.codes), ("stimuli", box.stimuli)):
        for text, code in codes.items():
            for offset in offsets[table]:
                if why := why_unsendable(code + offset, box.lines, bit):
                    more = f", or {code + offset} with remote_offset" if offset else ""
                    raise DyadlinkError(
                        f"{dotted('sites', site, 'trigger_box', table, text)} is {code}{more}, "
                        f"which the box cannot send: {why}. Choose another code."
                    )
