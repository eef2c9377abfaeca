"""Describes a stream of a recording, and makes its XDF header. docs/outputs.md lists them."""

from collections.abc import Mapping
from typing import Literal

import msgspec

from dyadlink.signals import Block, Channel, Layout, Signal

FORMAT_VERSION = 1

# A timestamp in seconds, and a text.
TextSample = tuple[float, str]
# Elements by their name. A list repeats the element.
Xml = Mapping[str, "str | float | Xml | list[Xml]"]


class Stream(msgspec.Struct, frozen=True):
    """One stream of the XDF file. With no `layout` it holds texts.

    `clock` is the clock of its timestamps; the file's clock offsets convert either to session
    time. `signal` says whose data a `Grid` stream holds.
    """

    name: str
    type: str
    layout: Layout | None = None
    clock: Literal["local", "session"] = "session"
    signal: Signal | None = None

    @property
    def channel_format(self) -> str:
        """XDF's name for the type of its values."""
        if self.layout is None:
            return "string"
        return "double64" if self.layout.dtype == "float64" else "float32"

    def check(self, block: Block) -> None:
        """Refuses a block that would be written as other channels or other samples."""
        n_channels = len(self.layout.channels) if self.layout else 0
        shape = (n_channels, len(block))
        if block.data.shape != shape:
            raise ValueError(f'"{self.name}" must be given as {shape}, not {block.data.shape}.')

    def header(self) -> Xml:
        """The content of its stream header chunk."""
        channels = self.layout.channels if self.layout else (Channel("text", "misc", "none"),)
        described: list[Xml] = [_describe(channel) for channel in channels]
        return {
            "name": self.name,
            "type": self.type,
            "channel_count": len(channels),
            "nominal_srate": self.layout.sfreq if self.layout else 0,
            "channel_format": self.channel_format,
            "source_id": f"dyadlink:{self.name}",
            "desc": {
                "channels": {"channel": described},
                # The timestamps are fitted already, and pyxdf's dejittering would close gaps.
                # pyxdf reads this in any letter case. xdf-Matlab takes a lower-case "true" for
                # video, and searches for dropped frames in a time that is quadratic in the length.
                "synchronization": {"can_drop_samples": "True"},
                "dyadlink": msgspec.json.encode(self).decode(),
            },
        }


def numbers_stream(name: str, stream_type: str, units: dict[str, str], local: bool) -> Stream:
    """A stream of measurements that come at no regular rate. `units` go by channel name."""
    channels = tuple(Channel(label, "misc", unit) for label, unit in units.items())
    layout = Layout(0, channels, "float64")
    return Stream(name, stream_type, layout, clock="local" if local else "session")


def _describe(channel: Channel) -> Xml:
    kind = "MEG" if channel.type in ("mag", "grad") else channel.type.upper()
    described: dict[str, str | Xml] = {"label": channel.name, "type": kind, "unit": channel.unit}
    if channel.bad:
        described["status"] = "bad"
    if channel.loc:
        millimetres = [1000 * metres for metres in channel.loc[:3]]
        described["location"] = dict(zip("XYZ", millimetres, strict=False))
    return described
