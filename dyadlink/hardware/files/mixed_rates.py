"""Brings the channels of an EDF, BDF or GDF file to one rate, with no seam between two reads.

MNE resamples each piece that it reads by itself. That leaves an artefact at each seam, at the same
times in two people's files, which passes for synchrony.
"""

from collections.abc import Iterable
from itertools import pairwise

import mne
import numpy as np
from numpy.typing import NDArray

from dyadlink.hardware.files.edf import EdfRecords
from dyadlink.signals import Floats
from dyadlink.sinc import interpolator_for


class MixedRateReader:
    """Reads the channels of a Raw that is not preloaded from its file, at the played rate.

    Nothing is interpolated across `cuts`, which are the first samples after the file's pauses.
    """

    def __init__(self, raw: mne.io.BaseRaw, records: EdfRecords, cuts: Iterable[int]) -> None:
        self._records = records
        self._channels = np.asarray(raw._read_picks[0])  # (rows,)
        self._first = int(raw.first_samp)
        self._end = records.n_records * records.played_length
        self._cuts = sorted(self._first + cut for cut in cuts)

    def read(self, start: int, stop: int, is_trigger: NDArray[np.bool_]) -> Floats:
        """Returns (channels, samples) in SI units. `is_trigger` is (channels,)."""
        start += self._first
        stop += self._first
        data = np.zeros((len(self._channels), stop - start))
        lengths = self._records.lengths[self._channels]
        for segment in pairwise([0, *self._cuts, self._end]):
            samples = np.arange(max(start, segment[0]), min(stop, segment[1]))
            if not len(samples):
                continue
            columns = slice(samples[0] - start, samples[-1] + 1 - start)
            for length in np.unique(lengths[lengths > 0]).tolist():
                rows = lengths == length
                data[rows, columns] = self._resample(rows, length, samples, segment, is_trigger)
        return data

    def _resample(
        self,
        rows: NDArray[np.bool_],
        length: int,
        samples: NDArray[np.int64],
        segment: tuple[int, int],
        is_trigger: NDArray[np.bool_],
    ) -> Floats:
        """Returns (rows, samples), for rows that have `length` samples in a record."""
        played_length = self._records.played_length
        interpolate = interpolator_for(length / played_length)
        # These count the channels' own samples. `held` has one more, where the last sample ends.
        held = np.append(samples, samples[-1] + 1) * length // played_length
        wanted_start = int(held[0]) - interpolate.half_width
        wanted_stop = int(held[-1]) + interpolate.half_width + 2
        start = max(wanted_start, segment[0] * length // played_length)
        stop = min(wanted_stop, -(-segment[1] * length // played_length))

        first_record = start // length
        own = self._records.values(self._channels[rows], first_record, -(-stop // length))
        own = own[:, start - first_record * length :][:, : stop - start]
        if own.shape[1] < stop - start:
            raise ValueError("the file ends early")
        # Reflecting about the end's value continues an offset and a drift with no step.
        margins = ((0, 0), (start - wanted_start, wanted_stop - stop))
        own = np.pad(own, margins, "reflect", reflect_type="odd")
        data = interpolate(own, samples * length / played_length - wanted_start)
        # A code is held until the next, and a pulse between two samples is kept.
        codes = np.maximum.reduceat(own[is_trigger[rows]], held - wanted_start, axis=1)
        data[is_trigger[rows]] = codes[:, :-1]
        return data
