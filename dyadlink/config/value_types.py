"""The kinds of value in a session file, read the way that people type them."""

import math
import os
import re
import unicodedata
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
)

from dyadlink.signals import GRID_SFREQ
from dyadlink.text import INVISIBLE, as_it_looks, fold, lookup, quote

# Names become parts of file names, and a file name holds 255 bytes.
MAX_NAME_LENGTH = 64
# The grid passes up to here; see analysis_online/preprocessing/resample_kernel.py.
MAX_BAND_HZ = 45.0
MAX_WINDOW_S = 60
NTP_PORT = 123
MAX_NTP_SERVERS = 4


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _name(text: str) -> str:
    if not 0 < len(as_it_looks(text)) <= MAX_NAME_LENGTH:
        raise ValueError(f"must have 1 to {MAX_NAME_LENGTH} characters. Choose another name.")
    if any(unicodedata.category(c) in ("Cc", "Cn") and c != "\t" for c in text):
        raise ValueError("has a control character in its name. Take it out.")
    return as_it_looks(text)


def _typed(text: str) -> str:
    # "\\server" loses a backslash, and "data\new" both that and its n.
    if any(unicodedata.category(c) == "Cc" for c in text) or re.match(r"\\[^\\]", text):
        raise ValueError(
            f"is {quote(text)}, in which TOML took a backslash for an escape. "
            "Write the path with / or between 'single quotes'."
        )
    return INVISIBLE.sub("", text).strip()


def _path(text: object, info: ValidationInfo) -> Path:
    if not isinstance(text, str) or not text.strip():
        raise ValueError("must be a path in quotes.")
    return typed_path(_typed(text), (info.context or {}).get("folder", Path()))


def typed_path(text: str, folder: Path) -> Path:
    """A path as it is typed on any system, from `folder`."""
    # Explorer's "Copy as path" adds quotes of its own.
    typed = re.sub(r'^"(.+)"$', r"\1", text)
    path = folder / os.path.expanduser(typed.replace("\\", "/"))
    return _on_disk(path) or path


def _on_disk(path: Path) -> Path | None:
    """Windows and macOS ignore letter case, and a Mac can have accents in their other form."""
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


def _address(text: object) -> Address:
    form = r"(?:tcp://)?(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d+)"
    match = re.fullmatch(form, as_it_looks(text), re.A | re.I) if isinstance(text, str) else None
    if not match or not 0 < int(match[3]) < 65535:
        raise ValueError(
            f'is {quote(text)}. Write a host and a port below 65535, as in "lab.example.org:7400".'
        )
    return Address(match[1] or match[2], int(match[3]))


def _ntp_server(text: object) -> Address:
    given = as_it_looks(text) if isinstance(text, str) else ""
    if given.count(":") > 1 and not given.startswith("["):
        given = f"[{given}]"
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+))(?::(\d{1,5}))?", given, re.A)
    if not match or not 0 < int(match[3] or NTP_PORT) <= 65535:
        raise ValueError(
            f"holds {quote(text)}. Write a host, or a host and a port, as in "
            '"ntp.example.org" or "10.0.0.1:123".'
        )
    return Address((match[1] or match[2]).lower(), int(match[3] or NTP_PORT))


def _band(edges: tuple[float, float]) -> tuple[float, float]:
    if not 0.1 <= edges[0] < edges[1] <= MAX_BAND_HZ:
        raise ValueError(
            f"is {list(edges)}. Give the lower and then the upper edge, "
            f"between 0.1 and {MAX_BAND_HZ:g} Hz."
        )
    return edges


def _on_grid(seconds: float) -> float:
    if (seconds * GRID_SFREQ) % 1:
        nearest = max(1, round(seconds * GRID_SFREQ)) / GRID_SFREQ
        raise ValueError(f"must be a multiple of 1/{GRID_SFREQ} s. The nearest is {nearest}.")
    return seconds


def _off(value: object, off: object) -> object:
    return off if value is False or (isinstance(value, str) and fold(value) == "off") else value


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Name = Annotated[str, AfterValidator(_name)]
FilePath = Annotated[Path, PlainValidator(_path)]
HostAndPort = Annotated[Address, PlainValidator(_address)]
NtpServers = Annotated[
    tuple[Annotated[Address, PlainValidator(_ntp_server)], ...],
    Field(max_length=MAX_NTP_SERVERS),
    BeforeValidator(lambda value: _listed(_off(value, []))),
    # A server that is named twice would be asked twice as often as it allows.
    AfterValidator(lambda servers: tuple(dict.fromkeys(servers))),
]
Band = Annotated[tuple[float, float], AfterValidator(_band)]
GridSeconds = Annotated[float, Field(gt=0, le=MAX_WINDOW_S), AfterValidator(_on_grid)]
Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]
# Sound card channels count from 1, as they do on its panel.
ChannelNumber = Annotated[int, Field(ge=1, le=256)]
OptionalChannelNumber = Annotated[
    ChannelNumber | None, BeforeValidator(lambda value: _off(value, None))
]
ChannelNumbers = Annotated[
    tuple[ChannelNumber, ...], BeforeValidator(lambda value: _listed(_off(value, [])))
]
MAX_GAIN_DB = 24.0
Gain = Annotated[
    float,
    Field(le=MAX_GAIN_DB, allow_inf_nan=True),
    BeforeValidator(lambda value: _off(value, -math.inf)),
]
