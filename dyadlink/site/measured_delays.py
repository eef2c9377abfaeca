"""Applies the delays that a calibration measured to a later session."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec

from dyadlink.config import Session
from dyadlink.config.amplifiers import Amplifier
from dyadlink.config.amplifiers_common import MAX_DELAY_MS
from dyadlink.config.sites import Site, SiteAudio
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError, refuse_newer
from dyadlink.recording.events import Calibrated
from dyadlink.text import dotted, quote

FORMAT = "dyadlink calibration"
FORMAT_VERSION = 1
# The settings of a device on which its delay depends.
AUDIO_KEYS = {"device", "output_device", "host_api", "block", "sfreq"}
AMPLIFIER_KEYS = {"driver", "name", "sfreq"}
# Of a wrong file's format, in a message.
MAX_QUOTED_CHARS = 40


class Delay(msgspec.Struct):
    """A measured delay, with the `delay_settings` of the device for which it holds."""

    ms: Annotated[float, msgspec.Meta(ge=-MAX_DELAY_MS, le=MAX_DELAY_MS)]
    device: dict[str, object]


class SiteDelays(msgspec.Struct):
    """One site's measured delays. `card` is its audio interface's unreported latency."""

    card: Delay | None = None
    amplifiers: dict[str, Delay] = {}


class _FileHeader(msgspec.Struct):
    """What every version of the file has. It is checked before the rest is read."""

    format: str
    format_version: int


class _CalibrationFile(msgspec.Struct):
    """The part of a calibration.json that a session needs. `delays` is by site."""

    measured_at: str
    verdict: str
    delays: dict[str, SiteDelays]


@dataclass(frozen=True)
class _MeasuredDevice:
    """A device for which a calibration has a delay. `is_stated` if the session file has one too."""

    title: str
    settings: SiteAudio | Amplifier
    delay: Delay
    is_stated: bool

    def summary(self) -> str:
        if self.is_stated:
            return f"{self.title} keeps the session file's own value"
        return f"{self.delay.ms:.2f} ms for {self.title}"


def delay_settings(device: SiteAudio | Amplifier) -> dict[str, object]:
    """Returns those of a device's settings for which a measured delay holds."""
    keys = AUDIO_KEYS if isinstance(device, SiteAudio) else AMPLIFIER_KEYS
    return device.model_dump(include=keys)


def apply_calibration(session: Session, site: str) -> tuple[Session, Calibrated | None]:
    """Returns the session with the delays of the site's `calibration`, and an event that says so.

    A delay that the session file states itself is kept. Raises DyadlinkError if the file has no
    delay for this site, or if a device's settings have changed since it was measured.
    """
    settings = session.sites[site]
    path = settings.calibration
    if path is None:
        return session, None
    key = dotted("sites", site, "calibration")
    stored, content = _read(path, key)
    delays = stored.delays.get(site, SiteDelays())
    interface = _measured_interface(settings, delays)
    amplifiers = _measured_amplifiers(settings, delays)
    devices = [device for device in (interface, *amplifiers.values()) if device]
    if not devices:
        raise DyadlinkError(
            f"{path} holds no delay for the devices at {site}. Calibrate with a loop-back cable, "
            f"a timecode or an audio copy, or take out {key}."
        )
    for device in devices:
        if not device.is_stated:
            _require_unchanged(device, path, key)

    unreported_ms = interface.delay.ms if interface and not interface.is_stated else None
    delays_ms = {name: one.delay.ms for name, one in amplifiers.items() if not one.is_stated}
    date = stored.measured_at[: len("YYYY-MM-DD")]
    summaries = "; ".join(device.summary() for device in devices)
    event = Calibrated(
        path.name,
        hashlib.sha256(path.read_bytes()).hexdigest(),
        stored.measured_at,
        stored.verdict,
        delays_ms,
        unreported_ms,
        f"From the calibration of {date} ({stored.verdict}): {summaries}.",
        content,
    )
    sites = session.sites | {site: _with_delays(settings, unreported_ms, delays_ms)}
    return session.model_copy(update={"sites": sites}), event


def _measured_interface(settings: Site, delays: SiteDelays) -> _MeasuredDevice | None:
    audio = settings.audio
    if delays.card is None or audio is None or audio.device is None:
        return None
    is_stated = "unreported_ms" in audio.model_fields_set
    return _MeasuredDevice("the audio interface", audio, delays.card, is_stated)


def _measured_amplifiers(settings: Site, delays: SiteDelays) -> dict[str, _MeasuredDevice]:
    measured = {}
    for name, amplifier in settings.amplifiers.items():
        if delay := delays.amplifiers.get(name):
            title = f"amplifier {quote(name)}"
            measured[name] = _MeasuredDevice(title, amplifier, delay, amplifier.has_known_delay)
    return measured


def _require_unchanged(device: _MeasuredDevice, path: Path, key: str) -> None:
    for setting, current in delay_settings(device.settings).items():
        measured_with = device.delay.device.get(setting)
        if measured_with != current:
            raise DyadlinkError(
                f"{path} was measured while {device.title} had {setting} = {quote(measured_with)}, "
                f"and now it is {quote(current)}. Calibrate again, or take out {key}."
            )


def _with_delays(settings: Site, unreported_ms: float | None, delays_ms: dict[str, float]) -> Site:
    audio = settings.audio
    if audio and unreported_ms is not None:
        audio = audio.model_copy(update={"unreported_ms": unreported_ms})
    amplifiers = dict(settings.amplifiers)
    for name, delay_ms in delays_ms.items():
        amplifiers[name] = amplifiers[name].model_copy(update={"delay_ms": delay_ms})
    return settings.model_copy(update={"audio": audio, "amplifiers": amplifiers})


def _read(path: Path, key: str) -> tuple[_CalibrationFile, str]:
    """Returns a calibration.json, decoded and as text. `key` is the setting that names it."""
    remedy = f"Set {key} to the calibration.json that `dyadlink calibrate` wrote."
    if not path.is_file():
        raise DyadlinkError(f"There is no file {path}. {remedy}")
    text = read_text(path)
    try:
        header = msgspec.json.decode(text, type=_FileHeader)
        if header.format != FORMAT:
            shown = quote(header.format[:MAX_QUOTED_CHARS])
            raise msgspec.ValidationError(f"its format is {shown}")
        refuse_newer(path, header.format_version, FORMAT_VERSION)
        stored = msgspec.json.decode(text, type=_CalibrationFile)
    except (msgspec.DecodeError, RecursionError) as error:
        raise DyadlinkError(f"{path} is not a calibration's result ({error}). {remedy}") from None
    return stored, text
