"""Opens an amplifier with the driver that the session file names."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

from dyadlink.config import Session
from dyadlink.config.amplifiers import FileAmplifier, LslAmplifier, SimulatedAmplifier, is_xdf
from dyadlink.config.channel_picks import delay_rows
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.file import SoundFile
from dyadlink.hardware.brainflow.driver import BrainflowBoard
from dyadlink.hardware.channels import apply_channel_keys
from dyadlink.hardware.device import Device
from dyadlink.hardware.entry_points import open_plugin
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.files.source import FileUse, SeekableSource, length_s
from dyadlink.hardware.files.xdf import XdfStream
from dyadlink.hardware.interpretation import Interpretation, describe_source
from dyadlink.hardware.limits import check_limits
from dyadlink.hardware.lsl.driver import LslDevice
from dyadlink.hardware.simulators.amplifier import SimulatedDevice
from dyadlink.hardware.tcp.actiview import Actiview
from dyadlink.hardware.tcp.fieldtrip import Fieldtrip
from dyadlink.hardware.tcp.rda import Rda
from dyadlink.notices import Code, Notices
from dyadlink.signals import BRAIN_TYPES, si_unit
from dyadlink.text import list_names, quote

# The drivers of live devices. Each takes its table from config/amplifiers.py, and an event that
# ends the search for the device.
DRIVERS: dict[str, Callable[[Any, threading.Event], Device]] = {
    "lsl": LslDevice,
    "brainflow": BrainflowBoard,
    "rda": Rda,
    "actiview": Actiview,
    "fieldtrip": Fieldtrip,
}
USUAL_UNITS = {"eeg": "uV", "mag": "fT", "grad": "fT/cm"}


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
    use: FileUse | None = None,
) -> Device | SeekableSource:
    """Returns a live device, or a file or simulation, with the session file's channel keys applied.

    Setting `stop` ends the search for a device. To reconnect, pass the lost device as `previous`.
    An XDF file is returned as it was recorded: acquisition/timestamped_file.py resamples it.
    By default a file's `use` is to play with the session's audio files.
    """
    max_sfreq = (use or FileUse()).max_sfreq
    with contextlib.ExitStack() as on_failure:
        try:
            source = _open(session, site, name, stop or threading.Event(), previous, use)
            if isinstance(source, Device):
                on_failure.callback(source.close)
            check_limits(len(source.layout.channels), source.layout.sfreq, max_sfreq)
            if isinstance(source, LslDevice):
                _refuse_shared_stream(source, session, site, name)
            source = apply_channel_keys(source, session.sites[site].amplifiers[name])
        except DyadlinkError as error:
            raise AmplifierError(name, site, str(error)) from None
        delay_rows(session, site, name, source.layout)  # raises if a channel is missing
        on_failure.pop_all()
    return source


def report_opening(source: Device | SeekableSource, site: str, name: str, notices: Notices) -> None:
    """Tells the operator what was read of a site's amplifier, and what may be wrong with it."""
    if text := source_description(source):
        subject = f"Amplifier {quote(name)} at {site}"
        notices.info(Code.AMPLIFIER_READ, f"{subject}: {text}", subject=name)
    for text in remarks(source, site, name):
        notices.warning(Code.AMPLIFIER_REMARK, text, subject=name)
    if (from_s := interpretation_of(source).unaligned_from_s) is not None:
        notices.warning(
            Code.AMPLIFIER_FILE_UNALIGNED,
            f"From {from_s:.1f} s on, the file of amplifier {quote(name)} at {site} may not be "
            "aligned with the other signals, since it does not say how long it was paused.",
            "Check that by a trigger or a sound that they share.",
            subject=name,
        )


def source_description(source: Device | SeekableSource) -> str:
    """Returns what was read of a source, or "" for a simulation, which is nobody's data."""
    if isinstance(source, SimulatedDevice):
        return ""
    return describe_source(source.layout, interpretation_of(source))


def interpretation_of(source: Device | SeekableSource) -> Interpretation:
    """Another package's driver has none of its own."""
    own = getattr(source, "interpretation", None)
    return own if isinstance(own, Interpretation) else Interpretation()


def remarks(source: Device | SeekableSource, site: str, name: str) -> list[str]:
    """Returns the `source_remarks` of a site's amplifier, each under its name."""
    return [f"Amplifier {quote(name)} at {site}: {text}" for text in source_remarks(source)]


def source_remarks(source: Device | SeekableSource, is_in_study: bool = False) -> list[str]:
    """Returns the sentences that the operator should see about a source that has been opened."""
    texts = list(getattr(source, "remarks", ()))
    without_unit = [
        channel
        for channel in source.layout.channels
        if channel.type in BRAIN_TYPES and channel.unit != si_unit(channel.type)
    ]
    if without_unit:
        names = list_names(channel.name for channel in without_unit)
        example = USUAL_UNITS[without_unit[0].type]
        where = (
            f"the column units, as {example}"
            if is_in_study
            else f'the amplifier\'s table, as in units = "{example}"'
        )
        texts.append(
            f"The unit of {names} is not known, so the numbers pass unchanged. Give it in {where}."
        )
    return texts


def _open(
    session: Session,
    site: str,
    name: str,
    stop: threading.Event,
    previous: object,
    use: FileUse | None,
) -> Device | SeekableSource:
    settings = session.sites[site].amplifiers[name]
    if isinstance(settings, SimulatedAmplifier):
        return SimulatedDevice(session, site, name)
    if isinstance(settings, FileAmplifier):
        return _open_file(session, settings, use or FileUse(_audio_length_s(session)))
    if isinstance(settings, LslAmplifier) and isinstance(previous, LslDevice):
        return LslDevice(settings, stop, previous.identity)
    open_driver = DRIVERS.get(settings.driver, open_plugin)
    return open_driver(settings, stop)


def _open_file(session: Session, settings: FileAmplifier, use: FileUse) -> SeekableSource:
    """Of several amplifiers that play one file, only the first plays its markers."""
    same_file = [
        amplifier
        for site in session.sites.values()
        for amplifier in site.amplifiers.values()
        if isinstance(amplifier, FileAmplifier) and amplifier.path == settings.path
    ]
    with_markers = same_file[0] is settings
    if is_xdf(settings.path):
        beside = [amplifier.stream for amplifier in same_file]
        return XdfStream(settings.path, settings.stream, with_markers, beside)
    return MneFile(settings.path, with_markers, use=use)


def _audio_length_s(session: Session) -> float | None:
    """Returns the length of the shortest audio file that this computer can read."""
    lengths_s = []
    for site in session.sites.values():
        if site.audio and site.audio.file:
            with contextlib.suppress(DyadlinkError):  # the site that plays it reports that
                lengths_s.append(length_s(SoundFile(site.audio.file)))
    return min(lengths_s, default=None)


def _refuse_shared_stream(device: LslDevice, session: Session, site: str, name: str) -> None:
    """Two tables with different keys must not both record one participant's stream."""
    amplifiers = session.sites[site].amplifiers
    for other_name, other in amplifiers.items():
        if not isinstance(other, LslAmplifier) or other.device == amplifiers[name].device:
            continue
        if device.identity.stream.fits(other.keys):
            raise DyadlinkError(
                f"Its LSL stream also has the keys of amplifier {quote(other_name)}. Give each "
                "keys that only its own stream has."
            )
