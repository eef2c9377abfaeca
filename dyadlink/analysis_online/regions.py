"""Regions of interest: which channels each one means, and means over them."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dyadlink.signals import Floats
from dyadlink.text import dotted, fold, quote

MAX_NAMED = 8


def find_regions(regions: Mapping[str, Sequence[str]], names: list[str]) -> dict[str, list[int]]:
    """The positions in `names` of each region's channels. A region with none is left out."""
    keys = [channel_key(name) for name in names]
    wanted = {region: set(map(channel_key, channels)) for region, channels in regions.items()}
    found = {r: [at for at, key in enumerate(keys) if key in own] for r, own in wanted.items()}
    return {region: positions for region, positions in found.items() if positions}


def region_notes(regions: Mapping[str, Sequence[str]], names: Mapping[str, list[str]]) -> list[str]:
    """Warnings, and not errors: a channel may be absent only because it is bad today."""
    known = {channel_key(name): name for own in names.values() for name in own}
    notes = []
    for region, channels in regions.items():
        table = dotted("analysis", "regions", region)
        if unknown := [channel for channel in channels if channel_key(channel) not in known]:
            listed = ", ".join(map(quote, unknown[:MAX_NAMED]))
            more = f" and {len(unknown) - MAX_NAMED} more" if len(unknown) > MAX_NAMED else ""
            nearest = difflib.get_close_matches(channel_key(unknown[0]), known, n=1)
            notes.append(
                f"{table} goes without {listed}{more}: no participant has a good channel of that "
                "name. Check the spelling"
                + (f"; the nearest is {quote(known[nearest[0]])}." if nearest else ".")
            )
        notes += [
            f"Participant {name} has no channel in {table}, and so no values for it. "
            "Add the names of their channels to it."
            for name, own in names.items()
            if len(unknown) < len(channels) and not find_regions({region: channels}, own)
        ]
    return notes


def membership(regions: Mapping[str, list[int]], n_channels: int) -> Floats:
    """(1 + regions, channels), with 1 where a channel belongs. Row 0 is the whole head."""
    members = np.zeros((1 + len(regions), n_channels), np.float32)
    members[0] = 1
    for row, positions in enumerate(regions.values(), 1):
        members[row, positions] = 1
    return members


def shuffled(n_channels: int) -> np.ndarray:
    """A fixed order that follows neither place nor type. NumPy never changes this generator."""
    return np.random.RandomState(0).permutation(n_channels)


def sample(members: Floats, of_head: int, of_region: int) -> tuple[np.ndarray, Floats]:
    """At most so many channels from each row of a membership, and the membership of those."""
    order = shuffled(members.shape[1])
    chosen = [order[:of_head], *(order[row[order] > 0][:of_region] for row in members[1:])]
    channels = np.array(list(dict.fromkeys(np.concatenate(chosen))))
    own = members[:, channels]
    # Regions must not tilt, or change at all, what is said of the whole head.
    own[0, of_head:] = 0
    return channels, own


@dataclass(frozen=True)
class RegionMeans:
    """A matrix of (bands, rows, columns) with NaN for what is unknown, and its means."""

    pairs: Floats
    channels: tuple[Floats, Floats]
    regions: Floats


def means(values: Floats, known: Floats | None, rows: Floats, columns: Floats) -> RegionMeans:
    """Takes `values` that are 0 where `known` is 0 (None for all 1), and two memberships."""
    by_column = rows @ values
    by_row = values @ columns[0]
    if known is None:
        counts = np.outer(rows.sum(axis=1), columns.sum(axis=1))
        channels = by_row / values.shape[2], by_column[:, 0] / values.shape[1]
        return RegionMeans(values, channels, by_column @ columns.T / counts)
    in_column = rows @ known
    with np.errstate(invalid="ignore"):
        channels = by_row / (known @ columns[0]), by_column[:, 0] / in_column[:, 0]
        return RegionMeans(
            values / known, channels, (by_column @ columns.T) / (in_column @ columns.T)
        )


def channel_key(name: str) -> str:
    """Neuromag's channels are "MEG 0113" in some files and "MEG0113" in others."""
    return fold(name).replace(" ", "")
