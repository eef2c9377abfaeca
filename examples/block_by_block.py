"""The engine inside a program of your own, fed as the samples come. EEG is paired with MEG."""

import mne
import numpy as np

import dyadlink

infos = {"p1": mne.create_info(8, 500, "eeg"), "p2": mne.create_info(12, 1000, "mag")}
engine = dyadlink.Engine(infos, analysis={"hop_s": 1, "bands": {"alpha": [8, 13]}})

rng = np.random.default_rng(0)
for second in range(40):
    # Noise, and from 30 s on a source that both share. Chunks may have any length.
    strength = 2 if second >= 30 else 0
    shared = strength * rng.normal(size=500)
    eeg = 1e-5 * (rng.normal(size=(8, 500)) + shared)
    meg = 1e-13 * (rng.normal(size=(12, 1000)) + np.repeat(shared, 2))
    for window in engine.push({"p1": eeg, "p2": meg}):
        plv = window.get("interbrain", "p1", "p2", "alpha")
        print(
            f"{window.time_s:2.0f} s: PLV {plv.value:.2f}, chance {plv.chance:.2f}, p {plv.p:.2f}"
        )
