"""Warns of people who share an input. It is no error: one microphone on a table is a set-up too."""

from dyadlink.config.session import Session
from dyadlink.notices import Code, Notice, Severity
from dyadlink.text import dotted, join_names


def shared_microphones(session: Session, site: str) -> list[Notice]:
    """Returns a warning for each input at a site that is the microphone of several people."""
    inputs = session.microphones(site)
    people_by_input: dict[int, list[str]] = {}
    for name, number in inputs.items():
        if name not in session.sites[site].inputs:
            people_by_input.setdefault(number, []).append(name)
    warnings = []
    for number, people in people_by_input.items():
        if len(people) == 1:
            continue
        text = (
            f"{join_names(people)} share microphone {number} at {site}, so the same audio counts "
            "as the speech of each: turns, and speaking and listening, will be wrong."
        )
        last = people[-1]
        table = dotted("participants" if last in session.participants else "experimenters", last)
        remedy = (
            f"Give each an input of their own, as with microphone = {max(inputs.values()) + 1} "
            f'under [{table}], or set microphone = "off".'
        )
        warnings.append(Notice(Code.MICROPHONE_SHARED, Severity.WARNING, text, remedy, site, last))
    return warnings
