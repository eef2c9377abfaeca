"""Checks all that a site needs before anything is opened."""

import datetime
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from dyadlink.config import Session, parse_session
from dyadlink.config.diagnostics.messages import add_location
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError
from dyadlink.file_names import file_name
from dyadlink.monitor.status import View
from dyadlink.notices import Code, Notice, Notices, Severity
from dyadlink.recording.events import Calibrated
from dyadlink.results.trf_files import with_warm_start
from dyadlink.runtime.clock import now
from dyadlink.site.measured_delays import apply_calibration
from dyadlink.streaming.link import CORE_CHANNELS
from dyadlink.streaming.transport.channels import ChannelTransport
from dyadlink.streaming.transport.keys import KeyPair, listed_keys, new_keys, read_keys
from dyadlink.text import dotted, lookup, quote, suggest

# A site with the wrong key calls for this long, so that the other operator learns of it too.
KNOCK_S = 15.0
# Refused once, it stays for the other's next tries: it is the third that makes them sure.
AFTER_REFUSAL_S = 5.0


@dataclass(frozen=True)
class RunOptions:
    """What the operator asked for."""

    session: Session
    session_text: str
    site: str
    keys: KeyPair
    output: Path
    duration_s: float | None
    calibrated: Calibrated | None = None

    def calibrating(self, changes: Mapping[str, float]) -> "RunOptions":
        """With keys of `[calibration]` that the command line has changed."""
        settings = self.session.calibration.model_copy(update=changes)
        return replace(self, session=self.session.model_copy(update={"calibration": settings}))

    def with_measured_delays(self) -> "RunOptions":
        """With those of the calibration that the site names, if any."""
        session, calibrated = apply_calibration(self.session, self.site)
        return replace(self, session=session, calibrated=calibrated)


def prepare(
    path: Path, site: str, key_path: Path, output: Path | None, duration_s: float | None
) -> RunOptions:
    text = read_text(path)
    session = parse_session(text, path)
    name = lookup(site, session.sites)
    if name is None:
        raise DyadlinkError(f"{path} has no site {quote(site)}. {suggest(site, session.sites)}")
    try:
        listed_keys(session)
    except DyadlinkError as error:
        raise add_location(error, text, path) from None
    output = output or default_output(session.session.name)
    return RunOptions(with_warm_start(session), text, name, read_keys(key_path), output, duration_s)


def default_output(name: str) -> Path:
    return Path("recordings") / f"{file_name(name)}_{datetime.datetime.now():%Y-%m-%d_%H%M%S}"


def require_listed_key(order: RunOptions, view: View, stop: threading.Event) -> None:
    """Ends a site whose key is not its own in the session file, and lets the others know why."""
    session = order.session
    site = order.site
    if order.keys.public == listed_keys(session)[site]:
        return
    where = dotted("sites", site, "public_key")
    text = f"Our key will be refused: it is not the one at {where}."
    view.tell(Notice(Code.OUR_KEY_REFUSED, Severity.WARNING, text, site=site))
    # With another site's key we would be let in as that site, so we knock with none of theirs.
    keys = new_keys() if order.keys.public in listed_keys(session).values() else order.keys
    if session.peers(site):
        with ChannelTransport(session, site, keys, CORE_CHANNELS, Notices(site)) as board:
            until_s = now() + KNOCK_S
            while now() < until_s and not stop.is_set():
                list(board.receive(0.1))
                if board.key_refused:
                    until_s = min(until_s, now() + AFTER_REFUSAL_S)
    raise DyadlinkError(
        f"The key was refused, and nothing was recorded. Give --key the file made for {site}, or "
        f'set {where} = "{order.keys.public}" in the session file at every site.'
    )
