"""The phase-locking value over a sliding window, as a running sum."""

import numpy as np

from dyadlink.signals import Floats, Phasors

# A PLV over less than this share of the window would be mostly chance.
MIN_SHARE = 0.5
# Adding and subtracting leaves rounding behind; summing the window anew clears it.
REFRESH_HOPS = 1024


def unit_phasors(analytic: Phasors) -> Phasors:
    """exp(i phase), and zero where there is no amplitude and so no phase."""
    size = np.abs(analytic)
    return np.asarray(analytic / np.where(size > np.finfo(size.dtype).tiny, size, np.inf))


class RunningPlv:
    """PLV between every channel of one side and every channel of the other, in every band.

    Each side comes a hop at a time as unit phasors of shape (bands, channels, hop). A channel
    that is zero for a hop is left out of that hop.
    """

    def __init__(self, n_bands: int, n_rows: int, n_columns: int, hop: int, hops: int) -> None:
        self._hop, self._hops = hop, hops
        self._rows = np.zeros((hops, n_bands, n_rows, hop), dtype=complex)
        self._columns = np.zeros((hops, n_bands, hop, n_columns), dtype=complex)
        self._rows_used = np.zeros((n_bands, n_rows, hops))
        self._columns_used = np.zeros((n_bands, hops, n_columns))
        self._sum = np.zeros((n_bands, n_rows, n_columns), dtype=complex)
        self._count = 0

    def push(self, rows: Phasors, columns: Phasors) -> None:
        slot = self._count % self._hops
        columns = columns.conj().swapaxes(1, 2)
        # One product adds the newest hop and takes away the oldest.
        self._sum += np.concatenate([rows, -self._rows[slot]], axis=2) @ np.concatenate(
            [columns, self._columns[slot]], axis=1
        )
        self._rows[slot], self._columns[slot] = rows, columns
        self._rows_used[:, :, slot] = rows.any(axis=2)
        self._columns_used[:, slot] = columns.any(axis=1)
        self._count += 1
        if self._count % REFRESH_HOPS == 0:
            self._sum = np.einsum("hbrt,hbtc->brc", self._rows, self._columns, optimize=True)

    def matrix(self) -> Floats:
        """(bands, rows, columns) for the latest window; NaN where too little of it is left."""
        if self._rows_used.all() and self._columns_used.all():
            return np.asarray(np.abs(self._sum) / (self._hops * self._hop))
        hops = self._rows_used @ self._columns_used
        samples = np.where(hops >= MIN_SHARE * self._hops, hops * self._hop, np.nan)
        return np.asarray(np.abs(self._sum) / samples)
