"""The types of value in a session file (names, paths, addresses, gains), read as people type them.

A validator's `ValueError` continues a sentence that begins with the key.
"""

import math
import os
import re
import unicodedata
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationInfo

from dyadlink.signals import GRID_SFREQ
from dyadlink.text import INVISIBLE, as_it_looks, fold, lookup, quote

# Names become parts of file names, and a file name holds 255 bytes.
MAX_NAME_LENGTH = 64
MIN_BAND_HZ = 0.1
# Resampling to the grid passes up to here; see analysis_online/preprocessing/resample_kernel.py.
MAX_BAND_HZ = 45.0
MAX_WINDOW_S = 60
MAX_GAIN_DB = 24.0
MAX_PORT = 65535
NTP_PORT = 123
MAX_NTP_SERVERS = 4

_HOST = r"(?:\[(?P<ipv6>[0-9a-fA-F:.]+)\]|(?P<name>[\w.-]+))"
HOST_AND_PORT = re.compile(rf"(?:tcp://)?{_HOST}:(?P<port>\d+)", re.ASCII | re.IGNORECASE)
HOST_AND_OPTIONAL_PORT = re.compile(rf"{_HOST}(?::(?P<port>\d{{1,5}}))?", re.ASCII)


class Address(NamedTuple):
    """A host (a name, or an IPv4 or IPv6 address) and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def is_off(value: object, words: tuple[str, ...] = ("off",)) -> bool:
    """Whether a value switches its key off: `false`, or one of the `words` in any letter case."""
    return value is False or (isinstance(value, str) and fold(value) in words)


def none_if_off(value: object) -> object:
    return None if is_off(value) else value


def as_list(value: object) -> list[object] | tuple[object, ...]:
    """Lets a single value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def as_list_or_empty_if_off(value: object) -> object:
    return [] if is_off(value) else as_list(value)


def session_folder(info: ValidationInfo) -> Path:
    """Returns the folder of the session file being read, from which relative paths count."""
    folder: Path = (info.context or {}).get("folder", Path())
    return folder


def typed_path(text: str, folder: Path) -> Path:
    """Returns the path that a user typed on any system. A relative one counts from `folder`."""
    # Explorer's "Copy as path" adds quotes of its own.
    unquoted = re.sub(r'^"(.+)"$', r"\1", text)
    path = folder / os.path.expanduser(unquoted.replace("\\", "/"))
    return _find_on_disk(path) or path


def _find_on_disk(path: Path) -> Path | None:
    """Returns the existing path that differs from this one only in letter case or accents.

    Windows and macOS ignore letter case, and a Mac can store accents in their other Unicode form.
    """
    if os.path.exists(path):
        return path
    found = Path(path.anchor)
    for part in path.relative_to(found).parts:
        try:
            name = part if os.path.exists(found / part) else lookup(part, os.listdir(found))
        except OSError:
            return None
        if name is None:
            return None
        found /= name
    return found


def read_path(text: object, info: ValidationInfo) -> Path:
    """Validates a path in the session file."""
    if not isinstance(text, str) or not text.strip():
        raise ValueError("must be a path in quotes.")
    # In double quotes, "data\new" loses its backslash and its n, and "\\server" one backslash.
    has_control_character = any(unicodedata.category(c) == "Cc" for c in text)
    if has_control_character or re.match(r"\\[^\\]", text):
        raise ValueError(
            f"is {quote(text)}, in which TOML took a backslash for an escape. "
            "Write the path with / or between 'single quotes'."
        )
    return typed_path(INVISIBLE.sub("", text).strip(), session_folder(info))


def _read_name(text: str) -> str:
    name = as_it_looks(text)
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"must have 1 to {MAX_NAME_LENGTH} characters. Choose another name.")
    if any(unicodedata.category(c) in ("Cc", "Cn") and c != "\t" for c in text):
        raise ValueError("has a control character in its name. Take it out.")
    return name


def _read_address(text: object) -> Address:
    match = HOST_AND_PORT.fullmatch(as_it_looks(text)) if isinstance(text, str) else None
    # The next port is used too, for audio.
    if not match or not 0 < int(match["port"]) < MAX_PORT:
        raise ValueError(
            f"is {quote(text)}. Write a host and a port below {MAX_PORT}, as in "
            '"lab.example.org:7400".'
        )
    return Address(match["ipv6"] or match["name"], int(match["port"]))


def _read_ntp_server(text: object) -> Address:
    given = as_it_looks(text) if isinstance(text, str) else ""
    is_bare_ipv6 = given.count(":") > 1 and not given.startswith("[")
    match = HOST_AND_OPTIONAL_PORT.fullmatch(f"[{given}]" if is_bare_ipv6 else given)
    if match:
        host = match["ipv6"] or match["name"]
        port = int(match["port"] or NTP_PORT)
        if 0 < port <= MAX_PORT:
            return Address(host.lower(), port)
    raise ValueError(
        f"holds {quote(text)}. Write a host, or a host and a port, as in "
        '"ntp.example.org" or "10.0.0.1:123".'
    )


def _check_band(edges_hz: tuple[float, float]) -> tuple[float, float]:
    low_hz, high_hz = edges_hz
    if not MIN_BAND_HZ <= low_hz < high_hz <= MAX_BAND_HZ:
        raise ValueError(
            f"is {list(edges_hz)}. Give the lower and then the upper edge, "
            f"between {MIN_BAND_HZ:g} and {MAX_BAND_HZ:g} Hz."
        )
    return edges_hz


def _check_whole_grid_samples(seconds: float) -> float:
    n_samples = seconds * GRID_SFREQ
    if n_samples % 1:
        nearest_s = max(1, round(n_samples)) / GRID_SFREQ
        raise ValueError(f"must be a multiple of 1/{GRID_SFREQ} s. The nearest is {nearest_s}.")
    return seconds


Name = Annotated[str, AfterValidator(_read_name)]
Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]
FilePath = Annotated[Path, PlainValidator(read_path)]
HostAndPort = Annotated[Address, PlainValidator(_read_address)]
NtpServers = Annotated[
    tuple[Annotated[Address, PlainValidator(_read_ntp_server)], ...],
    Field(max_length=MAX_NTP_SERVERS),
    BeforeValidator(as_list_or_empty_if_off),
    # A server that is named twice would be queried twice as often as it allows.
    AfterValidator(lambda servers: tuple(dict.fromkeys(servers))),
]
# The lower and upper edge in Hz.
Band = Annotated[tuple[float, float], AfterValidator(_check_band)]
GridSeconds = Annotated[
    float, Field(gt=0, le=MAX_WINDOW_S), AfterValidator(_check_whole_grid_samples)
]
# An audio interface's channels count from 1, as they do on its panel.
ChannelNumber = Annotated[int, Field(ge=1, le=256)]
OptionalChannelNumber = Annotated[ChannelNumber | None, BeforeValidator(none_if_off)]
ChannelNumbers = Annotated[tuple[ChannelNumber, ...], BeforeValidator(as_list_or_empty_if_off)]
# In dB. "off" is minus infinity.
Gain = Annotated[
    float,
    Field(le=MAX_GAIN_DB, allow_inf_nan=True),
    BeforeValidator(lambda value: -math.inf if is_off(value) else value),
]
