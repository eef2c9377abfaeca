"""Tells LSL streams apart, live or in a file: which one some keys mean, and how to list them."""

import socket
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pylsl

from dyadlink.config.amplifiers import STREAM_KEYS
from dyadlink.text import fold, quote

# Marks our own streams, so that a site does not read them back in.
SOURCE_ID_PREFIX = "dyadlink:"
MAX_LISTED = 16
INTEGER_FORMATS = (pylsl.cf_int8, pylsl.cf_int16, pylsl.cf_int32, pylsl.cf_int64)


@dataclass(frozen=True)
class LslStream:
    """The header of an LSL stream. `sfreq` is its nominal sampling rate, and 0 for events."""

    name: str
    type: str
    source_id: str
    host: str
    uid: str
    n_channels: int
    sfreq: float
    is_text: bool
    is_integer: bool = False

    @property
    def is_ours(self) -> bool:
        """Whether dyadlink published it."""
        return self.source_id.startswith(SOURCE_ID_PREFIX)

    @property
    def is_regular(self) -> bool:
        """Whether it carries numbers at a regular rate, as an amplifier's stream does."""
        return self.sfreq > 0 and self.n_channels > 0 and not self.is_text

    @property
    def content(self) -> str:
        """What it carries, as in "EEG, 32 channels at 500 Hz"."""
        kind = quote(self.type)[1:-1] or "no type"  # escaped, but without the quotes
        channels = f"{self.n_channels} {'channel' if self.n_channels == 1 else 'channels'}"
        if self.is_regular:
            return f"{kind}, {channels} at {self.sfreq:g} Hz"
        if self.is_text or self.n_channels == 1:
            return f"{kind}, events"
        return f"{kind}, {channels} with no sampling rate"

    def fits(self, keys: Mapping[str, str]) -> bool:
        """Whether it has these properties. One of our own fits only keys that name it."""
        if self.is_ours and keys.keys() <= {"type", "host"}:
            return False
        # They are compared here, not in an LSL query, where a quote in a name would be syntax.
        return all(self._has(key, wanted) for key, wanted in keys.items())

    def _has(self, key: str, wanted: str) -> bool:
        if key == "host":
            return _short_host_name(self.host) == _short_host_name(wanted)
        return fold(getattr(self, key)) == fold(wanted)


def stream_of(info: pylsl.StreamInfo) -> LslStream:
    """Returns the header of a stream that pylsl has found."""
    return LslStream(
        name=text_of(info.name),
        type=text_of(info.type),
        source_id=text_of(info.source_id),
        host=text_of(info.hostname),
        uid=text_of(info.uid),
        n_channels=info.channel_count(),
        sfreq=info.nominal_srate(),
        is_text=info.channel_format() == pylsl.cf_string,
        is_integer=info.channel_format() in INTEGER_FORMATS,
    )


def text_of(read: Callable[[], str]) -> str:
    """Calls one of pylsl's getters, which fail on the Western code page of Windows software."""
    try:
        return read()
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", "replace")


def candidates(streams: Sequence[LslStream], keys: Mapping[str, str]) -> list[LslStream]:
    """Returns the streams that fit. It prefers regular ones, and then the exact spelling."""
    fitting = [stream for stream in streams if stream.fits(keys)]
    usable = [stream for stream in fitting if stream.is_regular] or fitting
    exact = [stream for stream in usable if all(getattr(stream, key) == keys[key] for key in keys)]
    return exact or usable


def own_keys(stream: LslStream, streams: Sequence[LslStream]) -> dict[str, str]:
    """Returns keys that pick only this stream: its first, and each later one that narrows it."""
    keys: dict[str, str] = {}
    remaining = streams
    for key in STREAM_KEYS:
        value = getattr(stream, key)
        alike = [other for other in remaining if getattr(other, key) == value]
        if value.strip() and (not keys or len(alike) < len(remaining)):
            keys[key] = value
            remaining = alike
    return keys


def as_toml(keys: Mapping[str, str]) -> str:
    return ", ".join(f"{key} = {quote(value)}" for key, value in keys.items())


def list_streams(streams: Sequence[LslStream]) -> str:
    """Returns each stream's keys and content, for a message."""
    entries = [f"{as_toml(own_keys(stream, streams))} ({stream.content})" for stream in streams]
    return join_entries(sorted(entries))


def join_entries(entries: Sequence[str]) -> str:
    """Like `join_names`, with semicolons, for entries that have commas in them."""
    if not entries:
        return "none at all"
    text = "; ".join(entries[:MAX_LISTED])
    if len(entries) > MAX_LISTED:
        text += f"; and {len(entries) - MAX_LISTED} more"
    return text


def _short_host_name(host: str) -> str:
    """LSL reports a computer's own name, which may or may not include its domain."""
    if fold(host) in ("localhost", "127.0.0.1"):
        host = socket.gethostname()
    return fold(host).partition(".")[0]


def is_this_computer(hostname: str) -> bool:
    return fold(hostname) == fold(socket.gethostname())
