"""Decides which markers go to a site's trigger box, and with which codes."""

import re
from typing import NamedTuple

from dyadlink.config import Session
from dyadlink.config.checks.triggers import forwarded_sites
from dyadlink.config.triggers import timecode_bit, why_unsendable
from dyadlink.signals import SessionMarker
from dyadlink.streaming.messages import Control, SessionEvent
from dyadlink.text import fold

NUMBER = re.compile(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?", re.ASCII)


class CodedMarker(NamedTuple):
    """A marker and its trigger code, which may be a number that the box cannot send."""

    marker: SessionMarker
    code: float


def is_from_amplifier(session: Session, marker: SessionMarker) -> bool:
    """An LSL stream can have an amplifier's name, but its markers have fingerprints."""
    site = session.sites.get(marker.site)
    return site is not None and marker.source in site.amplifiers and not marker.fingerprint


class TriggerCodes:
    """The rules of a site's `trigger_box` table, together with the protocol's codes."""

    def __init__(self, session: Session, site: str) -> None:
        box = session.sites[site].trigger_box
        assert box is not None
        self._session = session
        self._site = site
        self._box = box
        self._timecode_bit = timecode_bit(box, session.sites[site].timecode)
        codes = session.protocol.codes(list(session.participants)) if session.protocol else {}
        codes |= box.codes
        self._marker_codes = {fold(text): code for text, code in codes.items()}
        self._stimulus_codes = {fold(name): code for name, code in box.stimuli.items()}
        self._forwarded_sites = forwarded_sites(session, site)

    def code_for(self, event: SessionEvent) -> CodedMarker | None:
        """Returns the event's marker with its code, or None if it is to get no pulse."""
        if not isinstance(event, SessionMarker):
            return self._code_for_stimulus(event)
        if not self._accepts(event):
            return None
        text = fold(event.text)
        code: float | None = self._marker_codes.get(text)
        # A stream that nobody asked for may send key codes or a count of frames.
        takes_numbers = self._box.numbers and not event.is_guessed
        if code is None and takes_numbers and NUMBER.fullmatch(text):
            code = float(text)
        if code is None:
            return None
        if event.site != self._site and code > 0:
            code += self._box.remote_offset
        return CodedMarker(event, code)

    def why_unsendable(self, code: float) -> str | None:
        """Returns a clause on why the box cannot send a code, or None if it can."""
        return why_unsendable(code, self._box.lines, self._timecode_bit)

    def _code_for_stimulus(self, control: Control) -> CodedMarker | None:
        """Uses the command that schedules it: its own marker comes only after it has begun."""
        code = self._stimulus_codes.get(fold(control.subject))
        if control.action != "play" or code is None:
            return None
        marker = SessionMarker(control.time_s, f"stimulus {control.subject}", self._site, "control")
        return CodedMarker(marker, code)

    def _accepts(self, marker: SessionMarker) -> bool:
        if is_from_amplifier(self._session, marker):
            # It may be a box's own pulse, which would go round for ever.
            return marker.site in self._forwarded_sites
        return marker.site == self._site or self._box.remote
