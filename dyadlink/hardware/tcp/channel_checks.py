"""Checks and tidies what a server says about its channels."""

from collections.abc import Iterable

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.limits import check_limits

MIN_SFREQ = 1.0
MAX_NAME = 240
# Room for a second of the largest MEG, or for a CTF header of 3 MB.
MAX_MESSAGE_BYTES = 32 << 20


def check_set_up(n_channels: int, sfreq: float) -> None:
    check_limits(n_channels, sfreq)
    if sfreq < MIN_SFREQ:
        raise DyadlinkError(f"It announces {sfreq:g} Hz. Set a rate of {MIN_SFREQ:g} Hz or more.")


def as_text(raw: bytes) -> str:
    """No protocol says how it encodes text, and one vendor's program uses both of these."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def unique_names(names: Iterable[str]) -> list[str]:
    """A channel with no name gets its number; the second "Cz", as of a second cap, is "Cz_2"."""
    printable = ["".join(filter(str.isprintable, name[:MAX_NAME])).strip() for name in names]
    given = [name or str(at) for at, name in enumerate(printable, start=1)]
    taken = set(given)
    unique = dict[str, None]()
    last = dict.fromkeys(given, 1)
    for name in given:
        new = name
        while new in unique or (new != name and new in taken):
            last[name] += 1
            new = f"{name}_{last[name]}"
        unique[new] = None
    return list(unique)


def marker_text(kind: str, value: str) -> str:
    """As MNE writes a BrainVision marker, as in "Stimulus/S  1"."""
    return f"{kind}/{value}" if kind and value else kind or value
