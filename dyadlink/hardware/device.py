"""The interface of a driver for a live amplifier. Third-party drivers implement it too."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

from dyadlink.signals import Floats, Layout

if TYPE_CHECKING:
    import mne


class DeviceMarker(NamedTuple):
    """One of a source's own markers. It becomes a session marker at the time of `sample`."""

    sample: float
    text: str


@dataclass(frozen=True)
class Reading:
    """What a device has delivered: `data` as (channels, samples) in SI units. The rest is optional.

    `times_s` is the device's timestamp for each sample, in the clock of `pylsl.local_clock` once
    `correction_s` is added. Without it, the last sample gets the time at which `poll` returned.
    A driver that knows of an earlier moment at which that sample was there gives it as `arrival_s`.

    `lost` counts the samples that are missing just before the first. They become a marked gap.

    The `sample` of each of the `markers` counts from this reading's first sample. It may lie before
    or after the reading, which may have no samples at all.

    Each of the `problems` is a sentence for the operator, with cause and remedy, on something that
    does not stop the data. It stays active for as long as each reading repeats it.
    """

    data: Floats
    times_s: Floats | None = None
    correction_s: float = 0.0
    lost: int = 0
    markers: Sequence[DeviceMarker] = ()
    problems: Sequence[str] = ()
    arrival_s: float | None = None


@runtime_checkable
class Device(Protocol):
    """One connection to an amplifier. A driver opens it, or raises a `DyadlinkError`.

    It need not reconnect. When `poll` raises a `DyadlinkError` or an `OSError`, a warning is
    shown, the device is closed, and the driver is reopened until it returns the same layout again.
    The time between is a marked gap.
    """

    layout: Layout

    def poll(self) -> Reading | None:
        """Returns whatever has arrived since the last call. It may wait up to about 0.1 s."""

    def close(self) -> None: ...


@runtime_checkable
class HasInfo(Protocol):
    """A device or a file that may know more about its sensors than a layout holds."""

    info: "mne.Info | None"


@runtime_checkable
class HasMarkers(Protocol):
    """A file with markers of its own. Their `sample` counts from its first sample."""

    markers: Sequence[DeviceMarker]
