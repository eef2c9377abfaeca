"""`dyadlink`, which also writes down every payload that reaches it from another site.

Run it as a script, with DYADLINK_TAP naming a folder. The audio process imports it too.
"""

import os
from pathlib import Path

import msgspec

from dyadlink.streaming.transport.channels import ChannelTransport


def read_tap(folder):
    """Each payload as (port kind, channel, bytes)."""
    rows = (row for path in folder.iterdir() for row in path.read_bytes().splitlines())
    return [msgspec.json.decode(row, type=tuple[int, int, bytes]) for row in rows]


def _tap(folder):
    receive = ChannelTransport.receive
    file = os.open(folder / str(os.getpid()), os.O_WRONLY | os.O_CREAT)

    def tapped(transport, timeout_s):
        for site, channel, payload in receive(transport, timeout_s):
            row = msgspec.json.encode((transport.port, channel, payload))
            os.write(file, row + b"\n")
            yield site, channel, payload

    ChannelTransport.receive = tapped


if __name__ in ("__main__", "__mp_main__"):
    _tap(Path(os.environ["DYADLINK_TAP"]))
if __name__ == "__main__":
    from dyadlink.cli import main

    main()
