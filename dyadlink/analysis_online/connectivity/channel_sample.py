"""Chooses the channels, and the pairs of channels, on which the surrogate test is computed.

All pairs at all shifts would take more than a core for two MEG helmets, and neighbouring sensors
are so alike that most pairs add nothing. So a fixed sample of the shifted signal's channels is
split into small groups, and each group is paired with its own sample of the other signal's
channels: its partners. Up to 32 by 32 channels, this is every pair.

The observed value is measured on the same pairs as its surrogates, so the test stays fair. The
value that is reported is of all pairs.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dyadlink.signals import Floats

# The channels of the shifted signal: of the whole sensor array, and of each region.
N_SHIFTED = 32
N_SHIFTED_PER_REGION = 8
# A group is one matrix product. Smaller groups reach more partners with as many pairs, but slowly.
GROUP_SIZE = 8
# The pairs between two whole sensor arrays, and a group's partners from each region.
N_PAIRS = 1024
N_PARTNERS_PER_REGION = 6


class ChannelSample(NamedTuple):
    """Some of a signal's channels."""

    channels: NDArray[np.int_]  # (sampled,): indices into all channels
    region_mask: Floats  # (regions, sampled)


class ChannelGroups(NamedTuple):
    """Some of a signal's channels, in groups of equal size."""

    channels: NDArray[np.int_]  # (groups, size): indices into all channels
    region_mask: Floats  # (groups, regions, size): the regions whose means each counts in


class ChannelPairs(NamedTuple):
    """Every channel of a group in `shifted` is paired with all of that group's `partners`."""

    shifted: ChannelGroups
    partners: ChannelGroups


def sample_channels(region_mask: Floats, n_of_all: int, n_per_region: int) -> ChannelSample:
    """Returns up to `n_of_all` channels of the whole array, and `n_per_region` of each region."""
    by_region = _shuffled_regions(region_mask)
    chosen = [by_region[0][:n_of_all]]
    chosen += [channels[:n_per_region] for channels in by_region[1:]]
    channels = np.array(list(dict.fromkeys(np.concatenate(chosen))))
    sampled_mask = region_mask[:, channels]
    # Naming regions must not change the result for the whole array, so their extra channels do not
    # count in it.
    sampled_mask[0, n_of_all:] = 0
    return ChannelSample(channels, sampled_mask)


def sample_shifted_channels(region_mask: Floats) -> ChannelSample:
    """Returns the channels of a signal that are shifted, and whose history is therefore kept."""
    return sample_channels(region_mask, N_SHIFTED, N_SHIFTED_PER_REGION)


def split_into_groups(sample: ChannelSample) -> ChannelGroups:
    """Splits a sample into groups. Spare places repeat channels, but count in no region."""
    n_regions, n_sampled = sample.region_mask.shape
    n_groups = math.ceil(n_sampled / GROUP_SIZE)
    size = min(GROUP_SIZE, n_sampled)
    n_spare = n_groups * size - n_sampled
    padded_mask = np.pad(sample.region_mask, [(0, 0), (0, n_spare)])
    grouped_mask = padded_mask.reshape(n_regions, n_groups, size).swapaxes(0, 1)
    return ChannelGroups(np.resize(sample.channels, (n_groups, size)), grouped_mask.copy())


def sample_channel_pairs(shifted_mask: Floats, other_mask: Floats) -> ChannelPairs:
    """Returns the pairs on which one signal is shifted against another, from their region masks.

    With n = min(`N_SHIFTED`, the shifted signal's channels), each group has `N_PAIRS` / n partners
    from the whole array, which makes `N_PAIRS` pairs. It has `N_PARTNERS_PER_REGION` more from
    each region. If the other signal has no more than `N_PAIRS` / n channels, all are partners of
    every group. Otherwise the groups take them in turn, so that as many as possible are used.
    """
    shifted = split_into_groups(sample_shifted_channels(shifted_mask))
    n_groups = len(shifted.channels)
    n_regions, n_other = other_mask.shape
    n_of_all = N_PAIRS // min(N_SHIFTED, shifted_mask.shape[1])

    if n_other <= n_of_all:
        partners = np.tile(np.arange(n_other), (n_groups, 1))
        partner_mask = other_mask
    else:
        blocks = []
        region_of_partner = []
        for region, channels in enumerate(_shuffled_regions(other_mask)):
            n_wanted = n_of_all if region == 0 else N_PARTNERS_PER_REGION
            n_partners = min(len(channels), n_wanted)
            blocks.append(np.resize(channels, (n_groups, n_partners)))
            region_of_partner += [region] * n_partners
        partners = np.hstack(blocks)
        partner_mask = np.eye(n_regions, dtype=np.float32)[:, region_of_partner]
    return ChannelPairs(shifted, ChannelGroups(partners, np.tile(partner_mask, (n_groups, 1, 1))))


def _shuffled_regions(region_mask: Floats) -> list[NDArray[np.int_]]:
    """Returns each region's channels, in a fixed order that follows neither place nor type."""
    # NumPy never changes this legacy generator, so every site and version takes the same sample.
    order = np.random.RandomState(0).permutation(region_mask.shape[1])
    return [order[belongs[order] > 0] for belongs in region_mask]
