"""Finds the independent components that come from the eyes, the heart or muscle, by Picard ICA."""

from typing import NamedTuple

import mne
import numpy as np
from scipy.stats import kurtosis

from dyadlink.signals import BRAIN_TYPES, Floats
from dyadlink.text import lookup

MAX_COMPONENTS = 25
MIN_COMPONENTS = 4
# An eigenvalue under this fraction of the largest does not count towards the data's rank.
RANK_TOLERANCE = 1e-6
# The usual rule asks for 20 samples for each weight of the unmixing matrix.
SAMPLES_PER_WEIGHT = 20
# Neighbouring samples say much the same, so ICA is fitted at this rate if that leaves enough.
FIT_SFREQ = 64
MAX_ITERATIONS = 100
# A component's correlation with an electrode that is meant for the artifact, and with one on the
# forehead.
MIN_CORRELATION = 0.5
MIN_FOREHEAD_CORRELATION = 0.7
FOREHEAD = ("Fp1", "Fp2", "Fpz")
# Blinks are spikes, and brain activity on the forehead is not.
MIN_BLINK_KURTOSIS = 3.0
# MNE's default of 0.5 also takes focal brain sources on sparse caps.
MIN_MUSCLE_SCORE = 0.8
# Over fewer beats, every component's phase looks locked to them.
MIN_HEARTBEATS_S = 60
# The heart's field has three dimensions.
MAX_CARDIAC = 3


class Artifacts(NamedTuple):
    """The outcome of ICA. `ica.apply` removes the artifacts, and `counts` has them by kind.

    `notes` say what could not be looked for. `ica` is None if there was too little data.
    """

    ica: mne.preprocessing.ICA | None
    counts: dict[str, int]
    notes: list[str]


def find_artifacts(sample: mne.io.BaseRaw, seed: int) -> Artifacts:
    """Fits ICA to the good EEG and MEG channels, and marks the components to remove."""
    types = zip(sample.ch_names, sample.get_channel_types(), strict=True)
    good_types = {name: ch_type for name, ch_type in types if name not in sample.info["bads"]}
    picks = [name for name, ch_type in good_types.items() if ch_type in BRAIN_TYPES]
    ica = _fit_ica(sample, picks, seed)
    if ica is None:
        return Artifacts(None, {}, ["There are too few channels or samples for ICA."])
    classifier = _ComponentClassifier(ica, sample, good_types)
    by_kind = {
        "ocular": classifier.find_ocular(),
        "cardiac": classifier.find_cardiac(),
        "muscle": classifier.find_muscle(),
    }
    counts = {}
    for kind, components in by_kind.items():
        new = sorted(components - set(ica.exclude))  # each counts under its first kind
        counts[kind] = len(new)
        ica.exclude = ica.exclude + new
    return Artifacts(ica, counts, classifier.notes)


def _fit_ica(sample: mne.io.BaseRaw, picks: list[str], seed: int) -> mne.preprocessing.ICA | None:
    """Fits as many components as the data's rank and length allow. None if that is too few."""
    data = sample.get_data(picks)
    n_samples = data.shape[1]
    eigenvalues = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(data)))
    rank = (eigenvalues > RANK_TOLERANCE * eigenvalues[-1]).sum()
    n_components = int(min(MAX_COMPONENTS, rank, (n_samples / SAMPLES_PER_WEIGHT) ** 0.5))
    if n_components < MIN_COMPONENTS:
        return None
    ica = mne.preprocessing.ICA(
        n_components, method="picard", max_iter=MAX_ITERATIONS, random_state=seed
    )
    max_decimation = n_samples // (SAMPLES_PER_WEIGHT * n_components**2)
    decimation = min(max_decimation, round(sample.info["sfreq"] / FIT_SFREQ))
    ica.fit(sample, picks, decim=max(1, decimation))
    return ica


class _ComponentClassifier:
    """Finds the indices of each kind of component. `good_types` has the good channels' types."""

    def __init__(
        self, ica: mne.preprocessing.ICA, sample: mne.io.BaseRaw, good_types: dict[str, str]
    ) -> None:
        self._ica = ica
        self._sample = sample
        self._good_types = good_types
        self._sources: Floats = ica.get_sources(sample).get_data()  # (components, samples)
        self.notes: list[str] = []

    def find_ocular(self) -> set[int]:
        """Those that correlate with an EOG channel, or are spikes on the forehead."""
        found = self._correlated_with_type("eog")
        spiky = set(np.flatnonzero(kurtosis(self._sources, axis=1) > MIN_BLINK_KURTOSIS).tolist())
        forehead = [match for name in FOREHEAD if (match := lookup(name, self._good_types))]
        for name in forehead:
            found |= self._correlated_with(name, MIN_FOREHEAD_CORRELATION) & spiky
        if not forehead and "eog" not in self._good_types.values():
            self.notes.append("With no EOG, Fp1 or Fp2, ocular components could not be identified.")
        return found

    def find_cardiac(self) -> set[int]:
        """Those that correlate with an ECG channel, or are phase-locked to the heartbeat (CTPS)."""
        found = self._correlated_with_type("ecg")
        # MNE can derive a heartbeat from MEG.
        if {"ecg", "mag", "grad"}.isdisjoint(self._good_types.values()):
            self.notes.append("With no ECG, cardiac components could not be identified.")
        elif self._sample.duration < MIN_HEARTBEATS_S:
            self.notes.append("There are too few heartbeats to identify cardiac components.")
        else:
            try:
                locked, _ = self._ica.find_bads_ecg(self._sample, method="ctps")
            except (RuntimeError, ValueError):
                self.notes.append("No heartbeat was found.")
            else:
                found.update(locked[:MAX_CARDIAC])
        return found

    def find_muscle(self) -> set[int]:
        """Those that correlate with an EMG channel, or have the spectrum and map of muscle."""
        like_muscle, _ = self._ica.find_bads_muscle(self._sample, threshold=MIN_MUSCLE_SCORE)
        return self._correlated_with_type("emg") | set(like_muscle)

    def _correlated_with_type(self, wanted_type: str) -> set[int]:
        found = set()
        for name, ch_type in self._good_types.items():
            if ch_type == wanted_type:
                found |= self._correlated_with(name, MIN_CORRELATION)
        return found

    def _correlated_with(self, name: str, min_correlation: float) -> set[int]:
        r = np.corrcoef(self._sample.get_data([name]), self._sources)[0, 1:]
        return set(np.flatnonzero(abs(r) > min_correlation).tolist())
