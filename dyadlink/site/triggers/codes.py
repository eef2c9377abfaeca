"""Which markers go to a site's trigger box, and as which codes."""

import re

from dyadlink.config import Session
from dyadlink.config.checks.triggers import forwarded_sites
from dyadlink.config.triggers import timecode_bit, why_unsendable
from dyadlink.signals import SessionMarker
from dyadlink.streaming.messages import SessionEvent
from dyadlink.text import fold

NUMBER = re.compile(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?", re.ASCII)


def is_from_amplifier(session: Session, marker: SessionMarker) -> bool:
    """An LSL stream can have an amplifier's name, but its markers have fingerprints."""
    site = session.sites.get(marker.site)
    return site is not None and marker.source in site.amplifiers and not marker.fingerprint


class TriggerCodes:
    def __init__(self, session: Session, site: str) -> None:
        box = session.sites[site].trigger_box
        assert box is not None
        self._session = session
        self._site = site
        self._box = box
        self._bit = timecode_bit(box, session.sites[site].timecode)
        cues = session.protocol.codes(list(session.participants)) if session.protocol else {}
        self._codes = {fold(text): code for text, code in (cues | box.codes).items()}
        self._stimuli = {fold(name): code for name, code in box.stimuli.items()}
        self._forwarded = forwarded_sites(session, site)

    def of(self, item: SessionEvent) -> tuple[SessionMarker, float] | None:
        """The code that is wanted, which may not fit.

        A stimulus is taken when it is scheduled: its own marker comes only after it has begun.
        """
        if not isinstance(item, SessionMarker):
            planned = self._stimuli.get(fold(item.subject)) if item.action == "play" else None
            marker = SessionMarker(item.time_s, f"stimulus {item.subject}", self._site, "control")
            return None if planned is None else (marker, planned)
        is_remote = item.site != self._site
        text = fold(item.text)
        if is_from_amplifier(self._session, item):
            # It may be a box's pulse, which would go round for ever.
            if item.site not in self._forwarded:
                return None
        elif is_remote and not self._box.remote:
            return None
        code: float | None = self._codes.get(text)
        if code is None and self._box.numbers and NUMBER.fullmatch(text):
            code = float(text)
        if code is None:
            return None
        return item, code + self._box.remote_offset * (is_remote and code > 0)

    def why_unsendable(self, code: float) -> str | None:
        return why_unsendable(code, self._box.lines, self._bit)
