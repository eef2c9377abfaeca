"""`dyadlink rehearse`: a session file's protocol at one site, with simulated participants."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from dyadlink.config import Session, load_session, parse_session
from dyadlink.demo.two_sites import confined_folder
from dyadlink.protocol.describe import protocol_of
from dyadlink.site.options import RunOptions, default_output
from dyadlink.streaming.transport.keys import new_keys

SITE = "rehearsal"


@contextlib.contextmanager
def rehearsal(path: Path, output: Path | None, duration_s: float | None) -> Iterator[RunOptions]:
    """Yields the options of a site that runs the protocol of the session file at `path`.

    It opens none of that file's devices, and connects to none of its addresses.
    """
    real = load_session(path.absolute())
    protocol_of(real)  # raises if there is none
    keys = new_keys()
    text = tomli_w.dumps(_simulated_session(real, keys.public))
    output = output or default_output(f"{SITE}-{real.session.name}")
    with confined_folder():
        yield RunOptions(parse_session(text, path), text, SITE, keys, output, duration_s)


def _simulated_session(real: Session, public_key: str) -> dict[str, Any]:
    """Returns a session file's tables: the real protocol, with every participant at one site."""
    tables = real.model_dump(
        include={"session", "protocol", "stimuli"}, exclude_unset=True, exclude_none=True
    )
    for stimulus in tables.get("stimuli", {}).values():
        if "file" in stimulus:
            stimulus["file"] = str(stimulus["file"])
    amplifiers = {}
    participants = {}
    for number, name in enumerate(real.participants, 1):
        amplifier = f"eeg-{number}"
        amplifiers[amplifier] = {"driver": "simulated"}
        participants[name] = {"site": SITE, "amplifier": amplifier, "microphone": number}
    site = {
        "public_key": public_key,
        "audio": {"simulated": True},
        "markers": [],
        "amplifiers": amplifiers,
    }
    return tables | {"sites": {SITE: site}, "participants": participants}
