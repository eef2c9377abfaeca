"""Opens one amplifier from the keys of its table, as a site does."""

import json
from pathlib import Path

from dyadlink.acquisition.timestamped_file import apply_file_timestamps
from dyadlink.config import parse_session
from dyadlink.hardware.registry import open_amplifier

# The channels of the vendors' files that MNE calls EEG, though they are not.
NOT_EEG = dict.fromkeys(("EXG1", "EXG5", "EXG8", "Ergo-Left", "Ergo-Right"), "misc")
NOT_EEG |= dict.fromkeys(("REOG", "LEOG", "IEOG"), "eog")


def true_types(raw):
    declared = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    return [NOT_EEG.get(name, kind) for name, kind in declared]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(one)}" for key, one in value.items()) + "}"
    return json.dumps(value, default=str, ensure_ascii=False)


def session_of(folder=Path(), **tables):
    """One site, at which each amplifier has a participant of its name."""
    participants = {name: {"site": "lab", "amplifier": name} for name in tables}
    text = f'session.name = "x"\nsites.lab.amplifiers = {toml(tables)}\n'
    return parse_session(f"{text}participants = {toml(participants)}", folder / "s.toml")


def open_keys(stop=None, previous=None, folder=Path(), **keys):
    session = session_of(folder, eeg=keys)
    return apply_file_timestamps(open_amplifier(session, "lab", "eeg", stop, previous))
