"""The settings on which sites must agree. Paths, devices and addresses are each site's own."""

import json
import zlib
from collections.abc import Mapping

from dyadlink.config.protocol import Protocol
from dyadlink.config.session import Session
from dyadlink.text import dotted, quote


def agreed_settings(session: Session) -> dict[str, str]:
    """Returns each setting's value as text, by its key or a phrase for it.

    Sites send this to each other, so keys and values must stay the same from version to version.
    """
    settings: dict[str, object] = {
        "session.name": session.session.name,
        "session.start": session.session.start,
        "the order of sites": list(session.sites),
        "the order of participants": list(session.participants),
        "experimenters": list(session.experimenters),
    }
    for name, participant in session.participants.items():
        settings[dotted("participants", name, "site")] = participant.site
        settings[dotted("participants", name, "amplifier")] = participant.amplifier
    for site in session.sites:
        settings[dotted("sites", site, "share")] = session.sites[site].share
        settings[f"the microphones at {site}"] = list(session.microphones(site))
        settings[f"the listeners at {site}"] = list(session.earphones(site))
    for name, stimulus in session.stimuli.items():
        settings[dotted("stimuli", name)] = stimulus.model_dump(exclude={"file"})
    for table in ("analysis", "audio", "simulation"):
        for key, value in getattr(session, table).model_dump().items():
            settings[dotted(table, key)] = value
    if session.protocol:
        settings |= _protocol_settings(session.protocol)
    return {key: quote(value) for key, value in settings.items()}


def _protocol_settings(protocol: Protocol) -> dict[str, object]:
    """Each site has its own `words`. A block's texts can be long, so they go as a checksum."""
    settings: dict[str, object] = {"the order of protocol.blocks": list(protocol.blocks)}
    for key, value in protocol.model_dump(exclude={"blocks", "words"}).items():
        settings[dotted("protocol", key)] = value
    for name, block in protocol.blocks.items():
        table = dotted("protocol", "blocks", name)
        settings[f"{table}.duration_s"] = block.duration_s
        other_keys = json.dumps(block.model_dump(exclude={"duration_s"}), sort_keys=True)
        settings[f"the checksum of the other keys of {table}"] = zlib.crc32(other_keys.encode())
    return settings


def differences(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    """Returns a phrase for each setting that differs."""
    return [
        f"{key} is {ours.get(key, 'absent')} here and {theirs.get(key, 'absent')} there"
        for key in {**ours, **theirs}
        if ours.get(key) != theirs.get(key)
    ]
