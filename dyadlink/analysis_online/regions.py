"""Regions of interest: which channels each one has, and averages across them."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dyadlink.signals import Floats
from dyadlink.text import dotted, fold, join_names, quote

# A warning lists at most this many channels by name.
MAX_NAMED = 8


def channel_key(name: str) -> str:
    """Returns a channel's name without letter case and spaces, for matching.

    MEGIN's software writes "MEG 0113" or "MEG0113", depending on its version.
    """
    return fold(name).replace(" ", "")


def find_regions(regions: Mapping[str, Sequence[str]], names: list[str]) -> dict[str, list[int]]:
    """Returns the positions in `names` of each region's channels. An empty region is omitted."""
    keys = [channel_key(name) for name in names]
    found = {}
    for region, channels in regions.items():
        wanted = {channel_key(channel) for channel in channels}
        positions = [at for at, key in enumerate(keys) if key in wanted]
        if positions:
            found[region] = positions
    return found


def region_notes(
    regions: Mapping[str, Sequence[str]], ch_names: Mapping[str, list[str]]
) -> list[str]:
    """Returns warnings about regions that do not fit the participants' `ch_names`.

    They are not errors, because a channel may be absent only because it is bad today.
    """
    known = {channel_key(name): name for names in ch_names.values() for name in names}
    notes = []
    for region, channels in regions.items():
        setting = dotted("analysis", "regions", region)
        unknown = [channel for channel in channels if channel_key(channel) not in known]
        if unknown:
            notes.append(_unknown_channels_note(setting, unknown, known))
        if len(unknown) == len(channels):
            continue
        for participant, names in ch_names.items():
            if not find_regions({region: channels}, names):
                notes.append(
                    f"Participant {participant} has no channel in {setting}, and so no values for "
                    "it. Add the names of their channels to it."
                )
    return notes


def _unknown_channels_note(setting: str, unknown: list[str], known: Mapping[str, str]) -> str:
    names = join_names(map(quote, unknown), MAX_NAMED)
    remedy = "Check the spelling"
    nearest = difflib.get_close_matches(channel_key(unknown[0]), known, n=1)
    if nearest:
        remedy += f"; the nearest is {quote(known[nearest[0]])}"
    return (
        f"{setting} goes without {names}: no participant has a good channel of that name. {remedy}."
    )


def make_region_mask(regions: Mapping[str, list[int]], n_channels: int) -> Floats:
    """Returns a region mask: (1 + regions, channels), with 1 where a channel belongs, else 0.

    Row 0 is all channels. So wherever an array has an axis of regions, index 0 is the whole sensor
    array, and the named regions follow.
    """
    mask = np.zeros((1 + len(regions), n_channels), np.float32)
    mask[0] = 1
    for row, positions in enumerate(regions.values(), start=1):
        mask[row, positions] = 1
    return mask


def averaging_matrix(region_mask: Floats) -> Floats:
    """Returns (regions, channels) weights that average across each region's channels."""
    return np.asarray(region_mask / region_mask.sum(axis=1, keepdims=True))


def count_pairs(source_mask: Floats, target_mask: Floats) -> Floats:
    """Returns the number of channel pairs, as (source's regions, target's regions)."""
    return np.outer(source_mask.sum(axis=1), target_mask.sum(axis=1))


@dataclass(frozen=True)
class RegionMeans:
    """A measure for every pair of channels, and its averages. What has no value is NaN."""

    pairs: Floats  # (bands, source's channels, target's channels)
    source_channels: Floats  # (bands, source's channels), averaged across the target's
    target_channels: Floats  # (bands, target's channels), averaged across the source's
    regions: Floats  # (bands, source's regions, target's regions)


def region_means(
    values: Floats, usable: Floats | None, source_mask: Floats, target_mask: Floats
) -> RegionMeans:
    """Averages (bands, source's channels, target's channels) across the usable pairs.

    `usable` has the shape of `values`, with 1 for a pair that has a value; elsewhere both are 0.
    None means that all pairs are usable, which is quicker.
    """
    _, n_source, n_target = values.shape
    all_targets = target_mask[0]
    sums_by_target = source_mask @ values  # (bands, source's regions, target's channels)
    sums_by_source = values @ all_targets  # (bands, source's channels)
    sums_by_region = sums_by_target @ target_mask.T
    if usable is None:
        return RegionMeans(
            pairs=values,
            source_channels=sums_by_source / n_target,
            target_channels=sums_by_target[:, 0] / n_source,
            regions=sums_by_region / count_pairs(source_mask, target_mask),
        )
    counts_by_target = source_mask @ usable
    with np.errstate(invalid="ignore"):  # 0 / 0 is the NaN that is wanted
        return RegionMeans(
            pairs=values / usable,
            source_channels=sums_by_source / (usable @ all_targets),
            target_channels=sums_by_target[:, 0] / counts_by_target[:, 0],
            regions=sums_by_region / (counts_by_target @ target_mask.T),
        )
