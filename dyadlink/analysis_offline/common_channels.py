"""The channels on which a study's participants are compared."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np

from dyadlink.analysis_offline.jobs import Workers
from dyadlink.signals import Channel, Floats
from dyadlink.text import fold

# One participant's channels.
Cap: TypeAlias = tuple[Channel, ...]

# A channel is common if at least one cap in this many has it.
ONE_CAP_IN = 3
NO_MATCH = "Its channel names match none of the others'. Rename them."


class CommonChannels:
    """The channels that at least a third of the caps have, matched by name.

    They are in the order of the largest cap, and have a position if any cap gives one.
    """

    def __init__(self, caps: Collection[Cap]) -> None:
        every_channel = [channel for cap in sorted(caps, key=len, reverse=True) for channel in cap]
        counts = Counter(map(_key, every_channel))
        common: dict[str, Channel] = {}
        for channel in every_channel:
            key = _key(channel)
            has_position = key in common and bool(common[key].loc)
            if ONE_CAP_IN * counts[key] >= len(caps) and not has_position:
                common[key] = channel
        self.all = tuple(common.values())
        self.names = [channel.name for channel in self.all]
        self._index_of = {key: index for index, key in enumerate(common)}

    def __len__(self) -> int:
        return len(self.all)

    def overlaps(self, cap: Cap) -> bool:
        return any(_key(channel) in self._index_of for channel in cap)

    def arrange(self, values: Floats, cap: Cap, axis: int = -1) -> Floats:
        """Rearranges values from one cap's channels, along `axis`, to the common channels.

        A channel that the cap lacks gets NaN.
        """
        indices = np.array([self._index_of.get(_key(channel), -1) for channel in cap])
        is_common = indices >= 0
        by_channel = np.moveaxis(values, axis, 0)
        arranged = np.full((len(self), *by_channel.shape[1:]), np.nan, np.float32)
        arranged[indices[is_common]] = by_channel[is_common]
        return np.moveaxis(arranged, 0, axis)


def find_common_channels(
    caps: Mapping[str, list[Cap]], workers: Workers
) -> tuple[CommonChannels, list[str]]:
    """Returns the common channels, and the sessions or participants that have some of them.

    `caps` are by the name of a session or participant. The others are reported as left out.
    """
    workers.require_any(caps)
    channels = CommonChannels([cap for own_caps in caps.values() for cap in own_caps])
    included = []
    for name, own_caps in caps.items():
        if all(channels.overlaps(cap) for cap in own_caps):
            included.append(name)
        else:
            workers.exclude(name, NO_MATCH)
    workers.require_any(included)
    return channels, included


def _key(channel: Channel) -> str:
    """Ignores spaces, since Neuromag writes both MEG 0111 and MEG0111."""
    return fold(channel.name).replace(" ", "")
