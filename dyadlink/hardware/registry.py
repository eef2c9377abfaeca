"""Opens an amplifier with the driver that the session file names."""

import threading
from collections.abc import Callable
from typing import Any

from dyadlink.config import Session, amplifiers
from dyadlink.config.amplifiers import is_xdf
from dyadlink.config.channel_picks import delay_rows
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.brainflow.driver import BrainflowBoard
from dyadlink.hardware.channels import corrected, span
from dyadlink.hardware.device import Device, HasMarkers
from dyadlink.hardware.entry_points import open_plugin
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.files.source import SeekableSource
from dyadlink.hardware.files.xdf import XdfStream
from dyadlink.hardware.limits import check_limits
from dyadlink.hardware.lsl.driver import LslDevice
from dyadlink.hardware.simulators.amplifier import SimulatedDevice
from dyadlink.hardware.tcp.actiview import Actiview
from dyadlink.hardware.tcp.fieldtrip import Fieldtrip
from dyadlink.hardware.tcp.rda import Rda
from dyadlink.signals import BRAIN_TYPES, si_unit
from dyadlink.text import quote

# Each takes its table from config/amplifiers.py, and an event that ends the search for a device.
DRIVERS: dict[str, Callable[[Any, threading.Event], Device | SeekableSource]] = {
    "lsl": LslDevice,
    "file": lambda file, _: (
        XdfStream(file.path, file.stream) if is_xdf(file.path) else MneFile(file.path)
    ),
    "brainflow": BrainflowBoard,
    "rda": Rda,
    "actiview": Actiview,
    "fieldtrip": Fieldtrip,
}


class AmplifierError(DyadlinkError):
    """An amplifier cannot be opened. `cause` is the text without the amplifier's name and site."""

    def __init__(self, amplifier: str, site: str, cause: str) -> None:
        super().__init__(amplifier, site, cause)
        self.amplifier = amplifier
        self.site = site
        self.cause = cause

    def __str__(self) -> str:
        return f"Amplifier {quote(self.amplifier)} at {self.site}: {self.cause}"


def open_amplifier(
    session: Session,
    site: str,
    name: str,
    stop: threading.Event | None = None,
    previous: Device | SeekableSource | None = None,
) -> Device | SeekableSource:
    """`stop` ends the search for a device. `previous` is what this gave before a device was lost.

    What an XDF file gives is played through `acquisition.timestamped_file.apply_file_timestamps`.
    """
    source = None
    try:
        try:
            source = _open(session, site, name, stop or threading.Event(), previous)
            check_limits(len(source.layout.channels), source.layout.sfreq)
            _share_with_none(source, session, site, name)
            source = corrected(source, session.sites[site].amplifiers[name])
        except DyadlinkError as error:
            raise AmplifierError(name, site, str(error)) from None
        delay_rows(session, site, name, source.layout)
    except BaseException:
        if isinstance(source, Device):
            source.close()
        raise
    return source


def remarks(source: Device | SeekableSource, site: str, name: str) -> list[str]:
    """What the operator should know about a source that has been opened."""
    texts = list(getattr(source, "remarks", ()))
    brain = [channel for channel in source.layout.channels if channel.type in BRAIN_TYPES]
    if unknown := [channel for channel in brain if channel.unit != si_unit(channel.type)]:
        example = {"eeg": "uV", "mag": "fT", "grad": "fT/cm"}[unknown[0].type]
        texts.append(
            f"The unit of {span(unknown)} is not known, so the numbers pass unchanged. Give it in "
            f'the amplifier\'s table, as in units = "{example}".'
        )
    return [f"Amplifier {quote(name)} at {site}: {text}" for text in texts]


def _open(
    session: Session, site: str, name: str, stop: threading.Event, previous: object
) -> Device | SeekableSource:
    settings = session.sites[site].amplifiers[name]
    if settings.driver == "simulated":
        return SimulatedDevice(session, site, name)
    if isinstance(settings, amplifiers.LslAmplifier) and isinstance(previous, LslDevice):
        return LslDevice(settings, stop, previous.identity)
    return DRIVERS.get(settings.driver, open_plugin)(settings, stop)


def _share_with_none(
    source: Device | SeekableSource, session: Session, site: str, name: str
) -> None:
    """Other keys must not give one head to two amplifiers, nor one file its markers twice."""
    settings = session.sites[site].amplifiers[name]
    if isinstance(source, LslDevice):
        for other, table in session.sites[site].amplifiers.items():
            if not isinstance(table, amplifiers.LslAmplifier) or table.device == settings.device:
                continue
            if source.identity.stream.fits(table.keys):
                raise DyadlinkError(
                    f"Its LSL stream also has the keys of amplifier {quote(other)}. Give each "
                    "keys that only its own stream has."
                )
    if isinstance(settings, amplifiers.FileAmplifier) and isinstance(source, HasMarkers):
        tables = (table for one in session.sites.values() for table in one.amplifiers.values())
        if next(t for t in tables if getattr(t, "path", None) == settings.path) is not settings:
            source.markers = ()
