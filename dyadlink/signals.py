"""The types that every package passes around: channels, blocks of samples, and markers."""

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

# The rate, in Hz, of the time grid to which every signal is resampled for the analysis.
GRID_SFREQ = 128
# The limits for one amplifier.
MAX_CHANNELS = 1024
MAX_SFREQ = 20_000

MAX_MARKER_BYTES = 4096
# Far below a sample period, and above the rounding error of a sum of times.
TIME_TOLERANCE_S = 1e-7

BRAIN_TYPES = ("eeg", "mag", "grad")
# The unit of audio, whose samples lie between -1 and 1.
FULL_SCALE = "full scale"
# A marker with this before its fingerprint withdraws the one whose fingerprint is the rest.
WITHDRAWN = "withdrawn: "

Text: TypeAlias = Annotated[str, Meta(max_length=MAX_MARKER_BYTES)]
# Bounds also keep out NaN and infinity. Some computers count their clock from 1970.
Seconds: TypeAlias = Annotated[float, Meta(ge=-1e10, le=1e10)]


class Channel(Struct, frozen=True, omit_defaults=True):
    """One channel of a stream. `type`, `loc` and `coil_type` have MNE's meanings.

    `is_typed_by_name` says that `type` is a guess from the name, against what the source declared.
    `is_type_stated` says that the user gave a `type` other than the one that the name implies.
    `renamed_from` is the source's own name for a trigger channel, which tells whose it is.
    """

    name: Annotated[str, Meta(min_length=1, max_length=256)]
    type: Text
    unit: Text
    loc: Annotated[tuple[float, ...], Meta(max_length=12)] = ()
    coil_type: Annotated[int, Meta(ge=0, lt=2**31)] | None = None
    bad: bool = False
    is_typed_by_name: bool = False
    is_type_stated: bool = False
    renamed_from: Text = ""


class Layout(Struct, frozen=True):
    """A stream's channels, sampling rate and sample type.

    `sfreq` is the nominal sampling rate in Hz. The timestamps show the effective one.
    """

    sfreq: float
    channels: tuple[Channel, ...]
    dtype: Literal["float32", "float64"] = "float32"

    @property
    def stream_type(self) -> str:
        """The stream's type in LSL and XDF."""
        types = {channel.type for channel in self.channels}
        return "MEG" if types & {"mag", "grad"} else "EEG"


@dataclass(frozen=True)
class Block:
    """A chunk of samples: `data` as (channels, samples) in SI units, `times_s` as (samples,)."""

    data: Floats
    times_s: Floats

    def __len__(self) -> int:
        return len(self.times_s)

    def __getitem__(self, samples: slice) -> "Block":
        return Block(self.data[:, samples], self.times_s[samples])

    def channel(self, row: int) -> "Block":
        """Returns a block of one channel, as (1, samples)."""
        return Block(self.data[row : row + 1], self.times_s)

    def within(self, start_s: float, stop_s: float) -> tuple[int, int]:
        """Returns the range of the samples from `start_s` to just before `stop_s`."""
        edges_s = [start_s - TIME_TOLERANCE_S, stop_s - TIME_TOLERANCE_S]
        first, stop = np.searchsorted(self.times_s, edges_s)
        return int(first), int(stop)


def join(blocks: Sequence[Block]) -> Block:
    """Returns the blocks concatenated in time."""
    return Block(
        np.concatenate([block.data for block in blocks], axis=1),
        np.concatenate([block.times_s for block in blocks]),
    )


class _SampleSequence(Protocol):
    """Anything that has a length in samples and can be sliced, such as a `Block`."""

    def __len__(self) -> int: ...
    def __getitem__(self, samples: slice) -> Self: ...


_Samples = TypeVar("_Samples", bound=_SampleSequence)


def pop_samples(queue: deque[_Samples], count: int) -> list[_Samples]:
    """Removes and returns the first `count` samples of a queue, splitting a block if need be."""
    taken = []
    while count:
        block = queue.popleft()
        if len(block) > count:
            queue.appendleft(block[count:])
        taken.append(block[:count])
        count -= len(taken[-1])
    return taken


class Signal(Struct, frozen=True, array_like=True):
    """The name of a signal on the grid: a participant's EEG or MEG, or an audio envelope.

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
    """A chunk of one signal, resampled to the common time grid of `GRID_SFREQ` Hz.

    `data` is (channels, samples). The first sample is at `index / GRID_SFREQ` s of session time.
    """

    signal: Signal
    index: int
    data: Floats

    @property
    def stop(self) -> int:
        """The grid index after the last sample."""
        return self.index + int(self.data.shape[1])

    @property
    def times_s(self) -> Floats:
        return np.arange(self.index, self.stop) / GRID_SFREQ


class SessionMarker(Struct, frozen=True, tag="Marker"):
    """A text at a moment of session time, with the site and the stream that it came from.

    Two sites on one network can both read a lab's marker stream: `fingerprint` is then the same
    in both copies. It `is_guessed` if nobody listed its stream, whose type is not `Markers`.
    """

    time_s: Seconds
    text: Text
    site: Text
    source: Text
    fingerprint: Text = ""
    is_guessed: bool = False


def check_marker(text: str) -> None:
    """Raises if a marker's text is too long to record and send."""
    if len(text.encode()) > MAX_MARKER_BYTES:
        raise DyadlinkError(f"A marker holds {MAX_MARKER_BYTES} bytes at most. Shorten it.")


def channels_of(info: "mne.Info") -> tuple[Channel, ...]:
    """Returns the channels of an MNE recording."""
    return tuple(
        Channel(
            name=channel["ch_name"],
            type=kind,
            unit=si_unit(kind),
            loc=_known_location(channel["loc"]),
            coil_type=int(channel["coil_type"]),
            bad=channel["ch_name"] in info["bads"],
        )
        for channel, kind in zip(info["chs"], info.get_channel_types(), strict=True)
    )


def to_info(channels: tuple[Channel, ...], sfreq: float) -> "mne.Info":
    """Returns the `mne.Info` of these channels. A type that MNE does not know becomes misc."""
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
    """Returns `info` with escapes for what is not ASCII in its names, which FIF cannot hold."""
    import mne  # heavy

    non_ascii = [name for name in info["ch_names"] if not name.isascii()]
    if not non_ascii:
        return info
    escaped = {name: name.encode("ascii", "backslashreplace").decode() for name in non_ascii}
    renamed = info.copy()
    mne.rename_channels(renamed, escaped, verbose="error")
    return renamed


def si_unit(channel_type: str) -> str:
    """Returns the unit, spelled as in XDF, in which MNE holds this type of channel."""
    if channel_type in ("mag", "ref_meg"):
        return "tesla"
    if channel_type == "grad":
        return "tesla per metre"
    if channel_type in ("eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs", "bio"):
        return "volts"
    return "none"


def _known_location(loc: Floats) -> tuple[float, ...]:
    """Returns MNE's `loc` without NaN, or nothing if the position is NaN or all zero."""
    position = loc[:3]
    if not (np.isfinite(position).all() and position.any()):
        return ()
    return tuple(np.nan_to_num(loc).tolist())
