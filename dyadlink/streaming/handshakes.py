"""Tells the operator whose key was refused, from what ZeroMQ reports of each handshake."""

from collections import Counter

import zmq

from dyadlink.config.relay import Listener
from dyadlink.notices import Notices
from dyadlink.streaming.admission import CUT_OFF

# One broken handshake can be a site that is just closing.
FAILED_HANDSHAKES = 3


class Handshakes:
    """`key` is where the session file should have our `public_key`."""

    def __init__(self, key: str, public_key: str, notices: Notices) -> None:
        self._line, self._notices = f'{key} = "{public_key}"', notices
        self._failures: Counter[str] = Counter()
        self.key_refused = False

    def judge_ours(self, listener: Listener, event: int, value: int) -> None:
        name = listener.name
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._failures[name] = 0
            self._notices.resolve(f"key at {name}")
        elif (event, value) == (zmq.EVENT_HANDSHAKE_FAILED_AUTH, CUT_OFF):
            self._notices.problem(
                f"key at {name}",
                f"This site sent far more than any session needs, so {name} has cut it off for a "
                "while. It goes on recording; if this recurs, start it again and report the error.",
            )
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self.key_refused = True
            self._notices.problem(
                f"key at {name}",
                f"Our key was refused by {name}. Its session file must have {self._line}.",
            )
        else:
            self._failures[name] += 1
            if self._failures[name] == FAILED_HANDSHAKES:
                self._notices.problem(
                    f"key at {name}",
                    f"The key of {name} was refused: what answers at {listener.address} does not "
                    "hold the one in the session file. Check the address, the public_key, and the "
                    f"--key given at {name}.",
                )

    def judge_a_callers(self, event: int, value: int) -> None:
        if event != zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            return
        if value == zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC:
            self.key_refused = True
            self._notices.warn(
                "Our key was refused by a caller that expects another. Every session file must "
                f"have {self._line}."
            )
