"""Checks and tidies what acquisition software says about its channels and markers."""

from collections.abc import Iterable

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.limits import check_limits

MIN_SFREQ = 1.0
# It leaves room for a suffix within the 256 characters of a `Channel`'s name.
MAX_NAME_LENGTH = 240
# Room for a second of the largest MEG, or for a CTF header of 3 MB.
MAX_MESSAGE_BYTES = 32 << 20


def check_set_up(n_channels: int, sfreq: float) -> None:
    """Raises if a header announces a channel count or a sampling rate that cannot be used."""
    check_limits(n_channels, sfreq)
    if sfreq < MIN_SFREQ:
        raise DyadlinkError(f"It announces {sfreq:g} Hz. Set a rate of {MIN_SFREQ:g} Hz or more.")


def as_text(raw: bytes) -> str:
    """Decodes UTF-8 or else Windows-1252. No protocol says which, and one vendor uses both."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def unique_names(names: Iterable[str]) -> list[str]:
    """Returns printable names that all differ.

    A channel with no name gets its number. A second "Cz", as of a second cap, becomes "Cz_2".
    """
    given = [_printable(name) or str(number) for number, name in enumerate(names, start=1)]
    reserved = set(given)
    last_suffix: dict[str, int] = {}
    unique = []
    for name in given:
        new_name = name
        if name not in last_suffix:
            last_suffix[name] = 1
        else:
            while new_name in reserved:
                last_suffix[name] += 1
                new_name = f"{name}_{last_suffix[name]}"
            reserved.add(new_name)
        unique.append(new_name)
    return unique


def _printable(name: str) -> str:
    return "".join(filter(str.isprintable, name[:MAX_NAME_LENGTH])).strip()


def marker_text(kind: str, value: str) -> str:
    """Joins a marker's type and value as MNE does for BrainVision, as in "Stimulus/S  1"."""
    return f"{kind}/{value}" if kind and value else kind or value


def split_marker_text(text: str) -> tuple[str, str]:
    """Returns a type and a value that `marker_text` joins into this text again."""
    if text.startswith("/") or text.endswith("/"):
        return text, ""
    kind, _, value = text.partition("/")
    return kind, value
