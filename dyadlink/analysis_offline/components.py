"""Finds the independent components that are the eyes, the heart or muscle."""

import mne
import numpy as np
from scipy.stats import kurtosis

from dyadlink.signals import BRAIN_TYPES
from dyadlink.text import lookup

MAX_COMPONENTS = 25
MIN_COMPONENTS = 4
# The usual rule asks for 20 samples for each weight of the unmixing matrix.
SAMPLES_A_WEIGHT = 20
MAX_ITERATIONS = 100
# With an electrode that is meant for the artifact, and with one on the forehead.
MIN_CORRELATION = 0.5
MIN_FOREHEAD_CORRELATION = 0.7
FOREHEAD = ("Fp1", "Fp2", "Fpz")
# Blinks are spikes, and brain activity on the forehead is not.
MIN_BLINK_KURTOSIS = 3.0
# MNE's 0.5 also takes focal brain sources on sparse caps.
MIN_MUSCLE_SCORE = 0.8
# Over fewer beats, every component's phase looks locked to them. A heart has three dimensions.
MIN_HEARTBEATS_S = 60
MAX_CARDIAC = 3
KINDS = {"eog": "ocular", "ecg": "cardiac", "emg": "muscle"}


def find_artifacts(
    sample: mne.io.BaseRaw, seed: int, counts: dict[str, int], notes: list[str]
) -> mne.preprocessing.ICA | None:
    """Gives an ICA that leaves them out. Fills `counts` by kind, and adds to `notes`."""
    types = dict(zip(sample.ch_names, sample.get_channel_types(), strict=True))
    good = {name: kind for name, kind in types.items() if name not in sample.info["bads"]}
    picks = [name for name, kind in good.items() if kind in BRAIN_TYPES]
    data = sample.get_data(picks)
    sizes = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(data)))
    rank = (sizes > 1e-6 * sizes[-1]).sum()
    most = (data.shape[1] / SAMPLES_A_WEIGHT) ** 0.5
    if (n_components := int(min(MAX_COMPONENTS, rank, most))) < MIN_COMPONENTS:
        notes.append("There are too few channels or samples for ICA.")
        return None
    ica = mne.preprocessing.ICA(
        n_components, method="picard", max_iter=MAX_ITERATIONS, random_state=seed
    )
    # Neighbouring samples say much the same, so 64 a second will do if that leaves enough.
    spare = data.shape[1] // (SAMPLES_A_WEIGHT * n_components**2)
    ica.fit(sample, picks, decim=max(1, min(spare, round(sample.info["sfreq"] / 64))))
    sources = ica.get_sources(sample).get_data()

    def alike(name: str, least: float) -> set[int]:
        r = np.corrcoef(sample.get_data([name]), sources)[0, 1:]
        return set(np.flatnonzero(abs(r) > least).tolist())

    found: dict[str, set[int]] = {kind: set() for kind in KINDS.values()}
    for name, kind in good.items():
        if kind in KINDS:
            found[KINDS[kind]] |= alike(name, MIN_CORRELATION)
    spiky = set(np.flatnonzero(kurtosis(sources, axis=1) > MIN_BLINK_KURTOSIS).tolist())
    forehead = list(filter(None, (lookup(name, good) for name in FOREHEAD)))
    for name in forehead:
        found["ocular"] |= alike(name, MIN_FOREHEAD_CORRELATION) & spiky
    if not forehead and "eog" not in good.values():
        notes.append("With no EOG, Fp1 or Fp2, ocular components could not be told.")
    if not {"ecg", "mag", "grad"} & {*good.values()}:
        notes.append("With no ECG, cardiac components could not be told.")
    elif sample.duration < MIN_HEARTBEATS_S:
        notes.append("There are too few heartbeats to tell cardiac components by.")
    else:
        try:
            found["cardiac"] |= set(ica.find_bads_ecg(sample, method="ctps")[0][:MAX_CARDIAC])
        except (RuntimeError, ValueError):
            notes.append("No heartbeat was found.")
    found["muscle"] |= set(ica.find_bads_muscle(sample, threshold=MIN_MUSCLE_SCORE)[0])
    for kind, components in found.items():
        new = sorted(components - {*ica.exclude})
        counts[kind] = len(new)
        ica.exclude = ica.exclude + new
    return ica
