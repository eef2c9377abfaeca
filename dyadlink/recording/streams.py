"""What a recording holds besides plain XDF. docs/outputs.md describes it for users."""

from collections.abc import Mapping
from typing import Literal

import msgspec

from dyadlink.signals import Block, Channel, Layout, Signal

FORMAT_VERSION = 1

Xml = Mapping[str, "str | float | Xml | list[Xml]"]


class Stream(msgspec.Struct, frozen=True):
    """One stream of the XDF file. With no `layout` it holds texts.

    `clock` is the clock of its stamps; the file's offsets take either to session time.
    """

    name: str
    type: str
    layout: Layout | None = None
    clock: Literal["local", "session"] = "session"
    signal: Signal | None = None

    @property
    def channel_format(self) -> str:
        if self.layout is None:
            return "string"
        return "double64" if self.layout.dtype == "float64" else "float32"

    def check(self, block: Block) -> None:
        """Refuses a block that would be written as other channels or other samples."""
        shape = (len(self.layout.channels) if self.layout else 0, len(block))
        if block.data.shape != shape:
            raise ValueError(f'"{self.name}" must be given as {shape}, not {block.data.shape}.')

    def header(self) -> Xml:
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
                # The stamps are fitted already, and pyxdf's own dejittering would close up gaps.
                "synchronization": {"can_drop_samples": "true"},
                "dyadlink": msgspec.json.encode(self).decode(),
            },
        }


def numbers_stream(name: str, stream_type: str, units: dict[str, str], local: bool) -> Stream:
    """A stream of measurements that come at no regular rate."""
    channels = tuple(Channel(label, "misc", unit) for label, unit in units.items())
    return Stream(
        name, stream_type, Layout(0, channels, "float64"), "local" if local else "session"
    )


def _describe(channel: Channel) -> Xml:
    kind = {"mag": "MEG", "grad": "MEG"}.get(channel.type, channel.type.upper())
    described: dict[str, str | Xml] = {"label": channel.name, "type": kind, "unit": channel.unit}
    if channel.loc:
        millimetres = [1000 * metres for metres in channel.loc[:3]]
        described["location"] = dict(zip("XYZ", millimetres, strict=False))
    return described
