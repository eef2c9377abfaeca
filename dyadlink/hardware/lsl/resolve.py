"""Tells LSL streams apart, live or in a file: which one a table means, and how to list them."""

import socket
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pylsl

from dyadlink.config.amplifiers import STREAM_KEYS
from dyadlink.text import fold, quote

# Marks our own streams, so that a site does not take them back in.
SOURCE_ID_PREFIX = "dyadlink:"
MAX_LISTED = 16


@dataclass(frozen=True)
class LslStream:
    name: str
    type: str
    source_id: str
    host: str
    uid: str
    n_channels: int
    sfreq: float
    is_text: bool

    @property
    def is_regular(self) -> bool:
        return self.sfreq > 0 and self.n_channels > 0 and not self.is_text

    @property
    def content(self) -> str:
        count = f"{self.n_channels} channel{'s' * (self.n_channels != 1)}"
        held = f"{count} at {self.sfreq:g} Hz" if self.is_regular else "events"
        return f"{quote(self.type)[1:-1] or 'no type'}, {held}"

    def fits(self, keys: Mapping[str, str]) -> bool:
        # They are compared here, not in an LSL query, where a quote in a name would be syntax.
        if self.source_id.startswith(SOURCE_ID_PREFIX) and keys.keys() <= {"type", "host"}:
            return False
        return all(
            _computer(self.host) == _computer(wanted)
            if key == "host"
            else fold(getattr(self, key)) == fold(wanted)
            for key, wanted in keys.items()
        )


def stream_of(info: pylsl.StreamInfo) -> LslStream:
    texts = map(text_of, (info.name, info.type, info.source_id, info.hostname, info.uid))
    name, kind, source_id, host, uid = texts
    is_text = info.channel_format() == pylsl.cf_string
    count = info.channel_count()
    sfreq = info.nominal_srate()
    return LslStream(name, kind, source_id, host, uid, count, sfreq, is_text)


def text_of(read: Callable[[], str]) -> str:
    """Programs for Windows may write in its Western code page, on which pylsl fails."""
    try:
        return read()
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", "replace")


def candidates(streams: Sequence[LslStream], keys: Mapping[str, str]) -> list[LslStream]:
    """Those that fit. Events, and another letter case, count only if there is nothing better."""
    found = [stream for stream in streams if stream.fits(keys)]
    found = [stream for stream in found if stream.is_regular] or found
    return [s for s in found if all(getattr(s, key) == keys[key] for key in keys)] or found


def own_keys(stream: LslStream, streams: Sequence[LslStream]) -> dict[str, str]:
    """Few keys that pick this stream alone."""
    keys: dict[str, str] = {}
    for key in STREAM_KEYS:
        value = getattr(stream, key)
        rest = [other for other in streams if getattr(other, key) == value]
        if value.strip() and (not keys or len(rest) < len(streams)):
            keys[key] = value
            streams = rest
    return keys


def as_toml(keys: Mapping[str, str]) -> str:
    return ", ".join(f"{key} = {quote(value)}" for key, value in keys.items())


def listing(streams: Sequence[LslStream]) -> str:
    return few(sorted(f"{as_toml(own_keys(s, streams))} ({s.content})" for s in streams))


def few(entries: Sequence[str]) -> str:
    more = f"; and {len(entries) - MAX_LISTED} more" if len(entries) > MAX_LISTED else ""
    return "; ".join(entries[:MAX_LISTED]) + more or "none at all"


def _computer(host: str) -> str:
    """LSL gives a host's own name, which may or may not have its domain."""
    host = socket.gethostname() if fold(host) in ("localhost", "127.0.0.1") else host
    return fold(host).partition(".")[0]
