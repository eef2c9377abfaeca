"""The few types that everything passes around."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from dyadlink.errors import DyadlinkError

if TYPE_CHECKING:
    import mne

Floats: TypeAlias = NDArray[np.floating[Any]]
Phasors: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Flags: TypeAlias = NDArray[np.bool_]

GRID_SFREQ = 128
MAX_CHANNELS = 1024
MAX_SFREQ = 20_000
MAX_MARKER_BYTES = 4096

BRAIN_TYPES = ("eeg", "mag", "grad")
FULL_SCALE = "full scale"
# A marker with this before its fingerprint takes back the one that has the rest.
WITHDRAWN = "withdrawn: "

Text: TypeAlias = Annotated[str, Meta(max_length=MAX_MARKER_BYTES)]
# Bounds also keep out NaN and infinity. Some computers count their clock from 1970.
Seconds: TypeAlias = Annotated[float, Meta(ge=-1e10, le=1e10)]


class Channel(Struct, frozen=True, omit_defaults=True):
    """One channel. `type`, `loc` and `coil_type` are MNE's."""

    name: Annotated[str, Meta(min_length=1, max_length=256)]
    type: Text
    unit: Text
    loc: Annotated[tuple[float, ...], Meta(max_length=12)] = ()
    coil_type: Annotated[int, Meta(ge=0, lt=2**31)] | None = None
    bad: bool = False


class Layout(Struct, frozen=True):
    """What a stream carries. `sfreq` is only its label: the stamps tell the true rate."""

    sfreq: float
    channels: tuple[Channel, ...]
    dtype: Literal["float32", "float64"] = "float32"

    @property
    def stream_type(self) -> str:
        types = {channel.type for channel in self.channels}
        return "MEG" if types & {"mag", "grad"} else "EEG"


@dataclass(frozen=True)
class Block:
    """Samples as (channels, samples) in SI units, with a time for each."""

    data: Floats
    times_s: Floats

    def __len__(self) -> int:
        return len(self.times_s)

    def __getitem__(self, samples: slice) -> "Block":
        return Block(self.data[:, samples], self.times_s[samples])

    def channel(self, row: int) -> "Block":
        return Block(self.data[row : row + 1], self.times_s)

    def within(self, start_s: float, stop_s: float) -> tuple[int, int]:
        """The range of samples from `start_s` to just before `stop_s`, forgiving rounding."""
        first, stop = np.searchsorted(self.times_s, [start_s - 1e-7, stop_s - 1e-7])
        return int(first), int(stop)


def join(blocks: Sequence[Block]) -> Block:
    """The blocks, one after the other."""
    return Block(
        np.concatenate([block.data for block in blocks], axis=1),
        np.concatenate([block.times_s for block in blocks]),
    )


class _SampleSequence(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, samples: slice) -> Self: ...


_Run = TypeVar("_Run", bound=_SampleSequence)


def pop_samples(queue: deque[_Run], count: int) -> list[_Run]:
    """Takes the first `count` samples off a queue of blocks, splitting the last if need be."""
    taken = []
    while count:
        run = queue.popleft()
        if len(run) > count:
            queue.appendleft(run[count:])
        taken.append(run[:count])
        count -= len(taken[-1])
    return taken


class Signal(Struct, frozen=True, array_like=True):
    """Names something on the grid: a participant's brain, or the envelope of a sound.

    `heard` is all that reached their ears or, with `voice`, that one voice as it reached them.
    """

    kind: Literal["brain", "spoken", "heard"]
    participant: Text
    voice: Text = ""

    def __str__(self) -> str:
        return f"{self.participant} {self.kind}" + (f" {self.voice}" if self.voice else "")


GridLayout: TypeAlias = dict[Signal, tuple[Channel, ...]]
ENVELOPE = (Channel("envelope", "misc", FULL_SCALE),)


@dataclass(frozen=True)
class GridBlock:
    """Samples as (channels, samples), the first at `index / GRID_SFREQ` s of session time."""

    signal: Signal
    index: int
    data: Floats

    @property
    def stop(self) -> int:
        return self.index + int(self.data.shape[1])

    @property
    def times_s(self) -> Floats:
        return np.arange(self.index, self.stop) / GRID_SFREQ


class SessionMarker(Struct, frozen=True, tag="Marker"):
    """A text at a moment of session time, with the site and the stream that it came from.

    Two sites on one network can both read a lab's marker stream: `fingerprint` is then the same
    in both copies.
    """

    time_s: Seconds
    text: Text
    site: Text
    source: Text
    fingerprint: Text = ""


def check_marker(text: str) -> None:
    if len(text.encode()) > MAX_MARKER_BYTES:
        raise DyadlinkError(f"A marker holds {MAX_MARKER_BYTES} bytes at most. Shorten it.")


def channels_of(info: "mne.Info") -> tuple[Channel, ...]:
    """The channels of an MNE recording."""
    return tuple(
        Channel(
            name=channel["ch_name"],
            type=kind,
            unit=si_unit(kind),
            loc=tuple(np.nan_to_num(channel["loc"]).tolist()) if _is_placed(channel["loc"]) else (),
            coil_type=int(channel["coil_type"]),
            bad=channel["ch_name"] in info["bads"],
        )
        for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True)
    )


def to_info(channels: tuple[Channel, ...], sfreq: float) -> "mne.Info":
    """The MNE description of these channels."""
    import mne  # heavy, and the audio process has no use for it

    known = mne.io.get_channel_type_constants()
    types = [channel.type if channel.type in known else "misc" for channel in channels]
    info = mne.create_info([c.name for c in channels], sfreq, types, verbose="error")
    for channel, entry in zip(channels, info["chs"], strict=True):
        entry["loc"][: len(channel.loc)] = channel.loc
        if channel.coil_type is not None:
            entry["coil_type"] = channel.coil_type
    return info


def with_ascii_names(info: "mne.Info") -> "mne.Info":
    """FIF holds no other names, so what is not ASCII in them is spelled out."""
    import mne  # heavy

    if others := [name for name in info["ch_names"] if not name.isascii()]:
        plain = {name: name.encode("ascii", "backslashreplace").decode() for name in others}
        mne.rename_channels(info := info.copy(), plain, verbose="error")
    return info


def si_unit(channel_type: str) -> str:
    """The unit, spelled out as XDF has it, in which MNE holds this type of channel."""
    if channel_type in ("mag", "ref_meg"):
        return "tesla"
    if channel_type == "grad":
        return "tesla per metre"
    if channel_type in ("eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs", "bio"):
        return "volts"
    return "none"


def _is_placed(loc: Floats) -> bool:
    return bool(np.isfinite(loc[:3]).all() and loc[:3].any())
