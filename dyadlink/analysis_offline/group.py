"""The channels on which a study's participants are compared."""

from collections import Counter
from collections.abc import Collection
from typing import Self

import numpy as np

from dyadlink.analysis_offline.jobs import Workers
from dyadlink.signals import Channel, Floats
from dyadlink.text import fold


def _key(channel: Channel) -> str:
    """Neuromag writes both MEG 0111 and MEG0111."""
    return fold(channel.name).replace(" ", "")


class CommonChannels:
    """Those that at least a third of the people have, by name. Who lacks one has NaN there."""

    def __init__(self, everyones: Collection[tuple[Channel, ...]]) -> None:
        counts = Counter(_key(channel) for own in everyones for channel in own)
        # One that has a position stands for all of its name, in the order of the fullest cap.
        listed = [c for own in sorted(everyones, key=len, reverse=True) for c in own]
        placed = {_key(c): c for c in reversed(listed) if c.loc}
        kept = {_key(c): c for c in listed if 3 * counts[_key(c)] >= len(everyones)}
        self.all = tuple(placed.get(key, channel) for key, channel in kept.items())
        self.names = [channel.name for channel in self.all]
        self._places = {key: at for at, key in enumerate(kept)}

    @classmethod
    def of(cls, everyones: dict[str, list[tuple[Channel, ...]]], workers: Workers) -> Self:
        """Takes the caps of each session or person, and takes out those who have none of these."""
        workers.require(everyones)
        channels = cls([cap for caps in everyones.values() for cap in caps])
        for name, caps in list(everyones.items()):
            if not all(any(_key(channel) in channels._places for channel in cap) for cap in caps):
                del everyones[name]
                workers.exclude(name, "Its channels' names are not the others'. Rename them.")
        workers.require(everyones)
        return channels

    def __len__(self) -> int:
        return len(self.all)

    def arrange(self, values: Floats, own: tuple[Channel, ...], axis: int = -1) -> Floats:
        """Takes values by one person's channels along `axis`."""
        places = np.array([self._places.get(_key(channel), -1) for channel in own])
        values = np.moveaxis(values, axis, 0)
        arranged = np.full((len(self), *values.shape[1:]), np.nan, np.float32)
        arranged[places[places >= 0]] = values[places >= 0]
        return np.moveaxis(arranged, 0, axis)
