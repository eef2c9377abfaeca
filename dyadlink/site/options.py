"""What the operator asked of a site, read and checked before anything is opened."""

import datetime
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from dyadlink.config import Session, parse_session
from dyadlink.config.checks.references import site_named
from dyadlink.config.diagnostics.messages import SessionFileError, add_location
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
from dyadlink.text import dotted

# A site with the wrong key tries to connect for this long, so that the other operator learns of it.
TRY_FOR_S = 15.0
# Once refused, it stays for the peer's next attempts: the peer reports only the third.
AFTER_REFUSAL_S = 5.0
POLL_S = 0.1


@dataclass(frozen=True)
class RunOptions:
    """The session, this site's name and keys, and the command line's options.

    `session_text` is the session file, for the recording. With no `duration_s`, the site runs as
    long as its peers or its files. `calibrated` tells of the measured delays that are in `session`.
    Unless it `has_operator`, nobody sees its alarms, so it waits for no full disk without end.
    """

    session: Session
    session_text: str
    site: str
    keys: KeyPair
    output: Path
    duration_s: float | None
    calibrated: Calibrated | None = None
    has_operator: bool = True

    def calibrating(self, changes: Mapping[str, float]) -> "RunOptions":
        """Returns a copy with these keys of `[calibration]` changed."""
        settings = self.session.calibration.model_copy(update=changes)
        return replace(self, session=self.session.model_copy(update={"calibration": settings}))

    def with_measured_delays(self) -> "RunOptions":
        """Returns a copy with the delays of the calibration that the site names, if any."""
        session, calibrated = apply_calibration(self.session, self.site)
        return replace(self, session=session, calibrated=calibrated)


def prepare(
    path: Path, site: str, key_path: Path, output: Path | None, duration_s: float | None
) -> RunOptions:
    """Reads the session file and the key file. Raises DyadlinkError on a mistake in either."""
    text = read_text(path)
    session = parse_session(text, path)
    name = site_named(session, site, path)
    try:
        listed_keys(session)  # every site needs a valid one to run, though not to be replayed
    except SessionFileError as error:
        raise add_location(error, text, path) from None
    output = output or default_output(session.session.name)
    return RunOptions(with_warm_start(session), text, name, read_keys(key_path), output, duration_s)


def default_output(name: str) -> Path:
    """Returns a folder under `recordings`, named for the session and the time of day."""
    return Path("recordings") / f"{file_name(name)}_{datetime.datetime.now():%Y-%m-%d_%H%M%S}"


def require_listed_key(options: RunOptions, view: View, stop: threading.Event) -> None:
    """Raises DyadlinkError if the site's key is not the one that the session file lists for it.

    It first tries to connect for a while, so that the other operators are told of it too.
    """
    site = options.site
    if options.keys.public == listed_keys(options.session)[site]:
        return
    setting = dotted("sites", site, "public_key")
    text = f"Our key will be refused: it is not the one at {setting}."
    view.notify(Notice(Code.OUR_KEY_REFUSED, Severity.WARNING, text, site=site))
    if options.session.peers(site):
        _try_to_connect(options, stop)
    raise DyadlinkError(
        f"The key was refused, and nothing was recorded. Give --key the file made for {site}, or "
        f'set {setting} = "{options.keys.public}" in the session file at every site.'
    )


def _try_to_connect(options: RunOptions, stop: threading.Event) -> None:
    session = options.session
    site = options.site
    keys = options.keys
    # With another site's key we would be let in as that site.
    if keys.public in listed_keys(session).values():
        keys = new_keys()
    with ChannelTransport(session, site, keys, CORE_CHANNELS, Notices(site)) as transport:
        until_s = now() + TRY_FOR_S
        while now() < until_s and not stop.is_set():
            list(transport.receive(POLL_S))
            if transport.key_refused:
                until_s = min(until_s, now() + AFTER_REFUSAL_S)
