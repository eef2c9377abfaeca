"""Carries the delays that a calibration measured into later sessions."""

import hashlib
from pathlib import Path
from typing import Annotated

import msgspec

from dyadlink.config import Session
from dyadlink.config.amplifiers import Amplifier
from dyadlink.config.amplifiers_common import MAX_DELAY_MS
from dyadlink.config.sites import SiteAudio
from dyadlink.config.text_files import read_text
from dyadlink.errors import DyadlinkError, refuse_newer
from dyadlink.recording.events import Calibrated
from dyadlink.text import dotted, quote

FORMAT = "dyadlink calibration"
FORMAT_VERSION = 1
CARD_KEYS = {"device", "output_device", "host_api", "block", "sfreq"}
AMPLIFIER_KEYS = {"driver", "name", "sfreq"}


class Delay(msgspec.Struct):
    """It holds only for the device, with the settings, that it was measured on."""

    ms: Annotated[float, msgspec.Meta(ge=-MAX_DELAY_MS, le=MAX_DELAY_MS)]
    device: dict[str, object]


class SiteDelays(msgspec.Struct):
    card: Delay | None = None
    amplifiers: dict[str, Delay] = {}


class _FileHeader(msgspec.Struct):
    format: str
    format_version: int


class _Stored(msgspec.Struct):
    measured_at: str
    verdict: str
    delays: dict[str, SiteDelays]


def describe(device: SiteAudio | Amplifier) -> dict[str, object]:
    return device.model_dump(include=CARD_KEYS if isinstance(device, SiteAudio) else AMPLIFIER_KEYS)


def apply_calibration(session: Session, site: str) -> tuple[Session, Calibrated | None]:
    """A delay that the session file gives itself is kept."""
    settings = session.sites[site]
    if (path := settings.calibration) is None:
        return session, None
    key = dotted("sites", site, "calibration")
    stored, content, sha256 = _read(path, key)
    delays = stored.delays.get(site, SiteDelays())
    said = []
    audio = settings.audio
    amplifiers = dict(settings.amplifiers)
    unreported_ms = None
    delays_ms = {}

    def check(delay: Delay, device: SiteAudio | Amplifier, what: str, is_given: bool) -> bool:
        if is_given:
            said.append(f"{what} keeps the session file's own figure")
            return False
        for setting, now in describe(device).items():
            if (then := delay.device.get(setting)) != now:
                raise DyadlinkError(
                    f"{path} was measured while {what} had {setting} = {quote(then)}, and now it "
                    f"is {quote(now)}. Calibrate again, or take out {key}."
                )
        said.append(f"{delay.ms:.2f} ms for {what}")
        return True

    if delays.card and audio and audio.device is not None:
        is_given = "unreported_ms" in audio.model_fields_set
        if check(delays.card, audio, "the sound card", is_given):
            unreported_ms = delays.card.ms
            audio = audio.model_copy(update={"unreported_ms": unreported_ms})
    for name, amplifier in settings.amplifiers.items():
        delay = delays.amplifiers.get(name)
        what = f"amplifier {quote(name)}"
        if delay and check(delay, amplifier, what, amplifier.has_known_delay):
            delays_ms[name] = delay.ms
            amplifiers[name] = amplifier.model_copy(update={"delay_ms": delay.ms})
    if not said:
        raise DyadlinkError(
            f"{path} holds no delay for the devices at {site}. Calibrate with a loop-back cable, "
            f"a timecode or an audio copy, or take out {key}."
        )
    text = f"From the calibration of {stored.measured_at[:10]} ({stored.verdict}): "
    text += f"{'; '.join(said)}."
    event = Calibrated(
        path.name,
        sha256,
        stored.measured_at,
        stored.verdict,
        delays_ms,
        unreported_ms,
        text,
        content,
    )
    settings = settings.model_copy(update={"audio": audio, "amplifiers": amplifiers})
    return session.model_copy(update={"sites": session.sites | {site: settings}}), event


def _read(path: Path, key: str) -> tuple[_Stored, str, str]:
    remedy = f"Set {key} to the calibration.json that `dyadlink calibrate` wrote."
    if not path.is_file():
        raise DyadlinkError(f"There is no file {path}. {remedy}")
    text = read_text(path)
    try:
        header = msgspec.json.decode(text, type=_FileHeader)
        if header.format != FORMAT:
            raise msgspec.ValidationError(f"its format is {quote(header.format[:40])}")
        refuse_newer(path, header.format_version, FORMAT_VERSION)
        stored = msgspec.json.decode(text, type=_Stored)
    except (msgspec.DecodeError, RecursionError) as error:
        raise DyadlinkError(f"{path} is not a calibration's result ({error}). {remedy}") from None
    return stored, text, hashlib.sha256(path.read_bytes()).hexdigest()
