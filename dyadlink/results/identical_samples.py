"""Warns of two participants whose EEG or MEG on the grid is the same.

Only here do all participants meet, whether they come from several sites, from files or from Python.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from dyadlink.assessment.duplicates import DuplicateFinder
from dyadlink.assessment.quality import SignalKind
from dyadlink.assessment.spectra import spectrum
from dyadlink.notices import Code, Notices
from dyadlink.signals import GRID_SFREQ, Floats, GridLayout, Signal

# Below this, drift fills the spectrum.
LOWEST_HZ = 2


class IdenticalSamplesWatch:
    """Gives a `DuplicateFinder` each second of the grid, and warns once of each pair it finds."""

    def __init__(self, layout: GridLayout, notices: Notices) -> None:
        self._notices = notices
        self._finder = DuplicateFinder()
        self._brains = [signal for signal in layout if signal.kind == "brain"]
        self._hops: dict[Signal, list[Floats]] = {signal: [] for signal in self._brains}
        self._n_waiting = 0  # samples of each signal
        self._n_seconds = 0

    def add(self, hop: Mapping[Signal, Floats]) -> None:
        """Takes the next (channels, samples) of every signal."""
        if len(self._brains) < 2:
            return
        for signal, hops in self._hops.items():
            hops.append(hop[signal].copy())
        self._n_waiting += hop[self._brains[0]].shape[1]
        if self._n_waiting >= GRID_SFREQ:
            self._compare()
            self._warn()

    def _compare(self) -> None:
        for signal, hops in self._hops.items():
            data = np.concatenate(hops, axis=1)[:, :GRID_SFREQ]
            hops.clear()
            data = data[np.isfinite(data).all(axis=1)]
            _, bins = spectrum(data[np.ptp(data, axis=1) > 0], GRID_SFREQ)
            magnitudes = abs(bins[:, LOWEST_HZ:])
            self._finder.add(SignalKind.BRAIN, signal.participant, self._n_seconds, magnitudes)
        self._n_waiting = 0
        self._n_seconds += 1

    def _warn(self) -> None:
        for one, other in itertools.combinations([s.participant for s in self._brains], 2):
            faults = self._finder.faults(SignalKind.BRAIN, one, self._n_seconds)
            if any(fault.other == other for fault in faults):
                self._notices.warning(
                    Code.SIGNALS_IDENTICAL,
                    f"The EEG or MEG of {one} has the same samples as that of {other}, so their "
                    "synchrony says nothing about two people.",
                    "Give each their own file, stream or channels.",
                    participant=one,
                    subject=other,
                )
