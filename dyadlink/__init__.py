"""Two labs, two brains, one clock. docs/api.md describes the names that are exported here."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dyadlink.api.engine import Engine, replay, run_engine
    from dyadlink.api.recording import Marker, Recording, read_recording
    from dyadlink.api.results import Results, Synchrony, Trf, Window
    from dyadlink.api.session import load_session
    from dyadlink.config import Session
    from dyadlink.errors import DyadlinkError
    from dyadlink.hardware.device import Device, DeviceMarker, Reading
    from dyadlink.signals import Channel, Layout

__all__ = [
    "Channel",
    "Device",
    "DeviceMarker",
    "DyadlinkError",
    "Engine",
    "Layout",
    "Marker",
    "Reading",
    "Recording",
    "Results",
    "Session",
    "Synchrony",
    "Trf",
    "Window",
    "load_session",
    "read_recording",
    "replay",
    "run_engine",
]

# Every process of a site imports this package, so each name is imported when it is first used.
# That takes only the standard library, so that `dyadlink doctor` runs in a broken installation.
_HOMES = {
    "config": ("Session",),
    "errors": ("DyadlinkError",),
    "hardware.device": ("Device", "DeviceMarker", "Reading"),
    "signals": ("Channel", "Layout"),
    "api.engine": ("Engine", "replay", "run_engine"),
    "api.recording": ("Marker", "Recording", "read_recording"),
    "api.results": ("Results", "Synchrony", "Trf", "Window"),
    "api.session": ("load_session",),
}

if not TYPE_CHECKING:  # or a type checker would let every misspelled name pass

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
