"""Tells the operator whose key was refused, from what ZeroMQ reports of each handshake."""

from collections import Counter

import zmq

from dyadlink.config.relay import ListeningEnd
from dyadlink.notices import Code, Notices
from dyadlink.streaming.transport.auth import BLOCKED

# This many in a row are reported. One alone can be a site that is just closing.
FAILED_HANDSHAKES = 3
HANDSHAKE_ALARMS = (Code.CUT_OFF_BY_PEER, Code.OUR_KEY_REFUSED, Code.PEER_KEY_REFUSED)


class HandshakeReporter:
    """Turns failed handshakes into notices.

    `setting` is where the session file should have our `public_key`. `key_refused` becomes True
    when the other end has refused our key.
    """

    def __init__(self, setting: str, public_key: str, notices: Notices) -> None:
        self._toml_line = f'{setting} = "{public_key}"'
        self._notices = notices
        self._failures: Counter[str] = Counter()
        self.key_refused = False

    def handle_outgoing(self, listener: ListeningEnd, event: int, value: int) -> None:
        """Handles the end of our handshake with `listener`."""
        name = listener.name
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._failures[name] = 0
            for code in HANDSHAKE_ALARMS:
                self._notices.clear_alarm(code, subject=name)
        elif (event, value) == (zmq.EVENT_HANDSHAKE_FAILED_AUTH, BLOCKED):
            self._raise_alarm(
                Code.CUT_OFF_BY_PEER,
                f"This site sent far more than any session needs, so {name} has cut it off for a "
                "while.",
                "It goes on recording; if this recurs, start it again and report the error.",
                name,
            )
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self.key_refused = True
            self._raise_alarm(
                Code.OUR_KEY_REFUSED,
                f"Our key was refused by {name}.",
                f"Its session file must have {self._toml_line}.",
                name,
            )
        else:
            self._failures[name] += 1
            if self._failures[name] == FAILED_HANDSHAKES:
                self._raise_alarm(
                    Code.PEER_KEY_REFUSED,
                    f"The key of {name} was refused: what answers at {listener.address} does not "
                    "hold the one in the session file.",
                    f"Check the address, the public_key, and the --key given at {name}.",
                    name,
                )

    def handle_incoming(self, event: int, value: int) -> None:
        """Handles the end of a client's handshake with our listener."""
        if event != zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            return
        if value == zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC:
            self.key_refused = True
            self._notices.warning(
                Code.OUR_KEY_REFUSED,
                "Our key was refused by a site that connected and expects another.",
                f"Every session file must have {self._toml_line}.",
            )

    def _raise_alarm(self, code: Code, text: str, remedy: str, listener: str) -> None:
        """Only the first reason is reported, until a handshake with that listener succeeds."""
        for alarm in self._notices.active():
            if alarm.code in HANDSHAKE_ALARMS and alarm.subject == listener:
                return
        self._notices.raise_alarm(code, text, remedy, subject=listener)
