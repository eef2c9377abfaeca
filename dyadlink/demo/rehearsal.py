"""A session file's protocol at one site on this computer, with simulated people."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import tomli_w

from dyadlink.config import load_session, parse_session
from dyadlink.demo.two_sites import confined_folder
from dyadlink.protocol.describe import protocol_of
from dyadlink.site.options import RunOptions, default_output
from dyadlink.streaming.transport.keys import new_keys

SITE = "rehearsal"


@contextlib.contextmanager
def rehearsal(path: Path, output: Path | None, duration_s: float | None) -> Iterator[RunOptions]:
    """It opens none of the file's devices, and calls none of its addresses."""
    real = load_session(path.absolute())
    keys = new_keys()
    protocol_of(real)
    tables = real.model_dump(
        include={"session", "protocol", "stimuli"}, exclude_unset=True, exclude_none=True
    )
    for stimulus in tables.get("stimuli", {}).values():
        stimulus |= {"file": str(stimulus["file"])} if "file" in stimulus else {}
    people = {name: str(number) for number, name in enumerate(real.participants, 1)}
    amplifiers = {f"eeg-{number}": {"driver": "simulated"} for number in people.values()}
    site = {"public_key": keys.public, "audio": {"simulated": True}, "markers": []}
    tables["sites"] = {SITE: site | {"amplifiers": amplifiers}}
    tables["participants"] = {
        name: {"site": SITE, "amplifier": f"eeg-{number}", "microphone": int(number)}
        for name, number in people.items()
    }
    text = tomli_w.dumps(tables)
    output = output or default_output(f"{SITE}-{real.session.name}")
    with confined_folder():
        yield RunOptions(parse_session(text, path), text, SITE, keys, output, duration_s)
