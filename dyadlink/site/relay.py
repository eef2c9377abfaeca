"""Runs a relay, and says who comes and goes."""

import threading
from collections.abc import Callable
from pathlib import Path

from dyadlink.config import parse_session
from dyadlink.config.loading import read_text
from dyadlink.config.mistakes import located
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notice, Notices
from dyadlink.site.priority import ahead_of_other_programs
from dyadlink.streaming.keys import read_keys, relay_key
from dyadlink.streaming.relay import Relay
from dyadlink.streaming.switchboard import KEEPALIVE_S, NO_RELAY_S
from dyadlink.sync.local import now


def run_relay(
    path: Path, key_path: Path, tell: Callable[[Notice], None], stop: threading.Event
) -> None:
    text = read_text(path)
    session, keys = parse_session(text, path), read_keys(key_path)
    if session.relay is None:
        raise DyadlinkError(
            f'{path} has no relay. Add a [relay] table with address = "host:7400" and '
            f'public_key = "{keys.public}", here and at every site.'
        )
    try:
        listed = relay_key(session)
    except DyadlinkError as error:
        raise located(error, text, path) from None
    if listed != keys.public:
        raise DyadlinkError(
            f"{key_path} is not the relay's key. Give --key the file made for it, or set "
            f'relay.public_key = "{keys.public}" here and at every site.'
        )
    notices, present, told_s = Notices(), set[str](), now()
    with Relay(session, keys, notices) as relay, ahead_of_other_programs():
        port = session.relay.address.port
        notices.info(
            Code.RELAY_STARTED, f"Relaying on TCP ports {port} and {port + 1}. Ctrl-C ends it."
        )
        while not stop.is_set():
            relay.step()
            if now() - told_s < KEEPALIVE_S:
                continue
            told_s, before = now(), present
            present = {site for site, at_s in relay.heard_s.items() if told_s - at_s < NO_RELAY_S}
            for site in sorted(present ^ before):
                if site in present:
                    text = f"Site {site} has connected."
                    notices.info(Code.RELAY_PEER_CONNECTED, text, subject=site)
                else:
                    notices.info(Code.RELAY_PEER_GONE, f"Site {site} has gone.", subject=site)
            for notice in notices.drain():
                tell(notice)
