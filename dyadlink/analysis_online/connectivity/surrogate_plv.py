"""The mean PLV between one side's present window and each of the other side's past ones.

All pairs at all shifts would take more than a core for two MEG helmets, and neighbouring sensors
are so alike that most pairs add nothing. So a fixed sample of the past side's channels is dealt
into small groups, and each group meets a sample of the present side's. The unshifted window is
measured on the same pairs, so that the test stays fair. Up to 32 by 32 channels, they are all.
"""

import numpy as np

from dyadlink.analysis_online.connectivity.phasor_history import KEPT, PhasorHistory
from dyadlink.analysis_online.regions import shuffled
from dyadlink.signals import Floats

# For the whole head; and each group's partners from each region.
PAIRS = 1024
PARTNERS_IN_REGION = 6
_TINY = np.finfo(np.float32).tiny


class SurrogatePlv:
    """Follows `past` at every shift against `present` at none."""

    def __init__(self, past: PhasorHistory, present: PhasorHistory) -> None:
        self._past = past
        self._present = present
        self._partners, self._members = _choose_partners(past, present.members)
        n_bands, groups, _, width = past.ends.shape
        self._sums = np.zeros((n_bands, groups, 2 * self._partners.shape[1], width), np.float32)
        # Side by side with a past phasor's parts, these give the parts of its product with the
        # conjugate. The first pair only adds the newest hop; the second takes the oldest away too.
        turns = np.repeat([[[1, 0], [1j, 0]], [[1, -1], [1j, -1j]]], past.samples, axis=2)
        self._turns = turns.astype(np.complex64)[:, :, None]

    def step(self, age: int) -> None:
        """`age` counts the steps since the sums began, or last began again."""
        if age == 0:
            self._sums[:] = 0
        partners = self._present.newest.take(self._partners, axis=1)[:, :, None]
        parts = (partners * self._turns[int(age >= self._past.hops)]).view(np.float32)
        self._sums += parts.reshape(*self._sums.shape[:3], -1) @ self._past.ends

    def values(self) -> Floats:
        """What `chance.judge` takes, as (3, bands, past's regions, present's regions, shifts)."""
        past = self._past
        present = self._present
        n_bands, groups, n_shifts, size = past.weights.shape
        shape = (n_bands, len(present.members), n_shifts, len(past.members))
        parts = self._sums.reshape(n_bands, groups, 2, -1)
        sizes = np.einsum("bgpn,bgpn->bgn", parts, parts)
        sizes = np.sqrt(sizes, out=sizes).reshape(n_bands, groups, -1, n_shifts * size)
        weights = present.weight.take(self._partners, axis=1)[:, :, None] * self._members
        sizes = weights * sizes if weights.shape[3] == 1 else weights @ sizes
        sizes *= past.weights.reshape(n_bands, groups, 1, -1)
        total = (sizes.reshape(n_bands, groups, -1, size) @ past.grouped_members).sum(axis=1)
        partners = (weights > 0).sum(axis=3, dtype=np.float32).mT
        pairs = (partners @ past.counts.reshape(n_bands, groups, -1)).reshape(shape)
        # Masks that fall at the same time on both sides leave more than their shares suggest.
        overlap = present.presence[:, 0] @ past.presence.reshape(n_bands, -1, past.hops).mT
        overlap = overlap.reshape(shape) / past.hops
        # A mean over far fewer pairs is of other channels, and says little about these.
        overlap[(overlap == 0) | (2 * pairs <= pairs[:, :, :1])] = np.nan
        mask = past.shares[:, None] * present.shares[:, 0, :, None, None]
        alike = present.rhythms[:, 0] @ past.rhythms.reshape(n_bands, -1, past.rhythms.shape[3]).mT
        share = overlap * mask
        full = past.hops * past.samples * past.unit**2
        plv = total.reshape(shape) / (overlap * np.sqrt(mask) * pairs * full)
        spread = np.sqrt(np.maximum(alike.reshape(shape), _TINY) / share)
        return np.array([plv, spread, share]).transpose(0, 1, 4, 2, 3)


def _choose_partners(past: PhasorHistory, members: Floats) -> tuple[np.ndarray, Floats]:
    """Each group's partners, and as (groups, regions, partners) the means that they count in."""
    groups = len(past.grouped_members)
    order = shuffled(members.shape[1])
    most = max(KEPT, PAIRS // min(KEPT, past.members.shape[1]))
    if len(order) <= most:
        return np.tile(np.arange(len(order)), (groups, 1)), members[None]
    partners = []
    regions = []
    for region, belongs in enumerate(members):
        own = order[belongs[order] > 0]
        count = min(len(own), PARTNERS_IN_REGION if region else most)
        partners.append(np.resize(own, (groups, count)))
        regions += [region] * count
    return np.hstack(partners), np.eye(len(members), dtype=np.float32)[None, :, regions]
