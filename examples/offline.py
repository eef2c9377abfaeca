"""The engine on whole recordings: synchrony against its surrogate (chance) level, and a TRF.

The people are simulated, so this runs as it is. For your own, give `run_engine` what
`mne.io.read_raw` and `soundfile.read` return.
"""

import mne
import numpy as np

import dyadlink
from dyadlink.simulation import Coupling, Dyad

SECONDS = 60
SFREQ = 250
AUDIO_SFREQ = 16_000

dyad = Dyad(seed=0, n_people=2, coupling=Coupling((9, 12)))
brains = {}
voices = {}
for person, name in enumerate(["p1", "p2"]):
    brain = dyad.brain(person, sfreq=SFREQ, n_channels=16)
    info = mne.create_info(list(brain.ch_names), SFREQ, "eeg")
    brains[name] = mne.io.RawArray(brain.read(0, SECONDS * SFREQ), info, verbose="error")
    audio = dyad.voice(person, sfreq=AUDIO_SFREQ).read(0, SECONDS * AUDIO_SFREQ)
    voices[name] = (audio, AUDIO_SFREQ)

results = dyadlink.run_engine(brains, voices, cleaning={"p1": {"bad_channels": ["T7"]}})

for band in ("alpha", "beta"):
    plv = results.get("interbrain", "p1", "p2", band)
    tested = ~np.isnan(plv.p)  # the surrogates need some history
    print(
        f"{band}: PLV {plv.value[tested].mean():.2f}, chance {plv.chance[tested].mean():.2f}, "
        f"p <= 0.05 in {np.mean(plv.p[tested] <= 0.05):.0%} of windows"
    )

trf = results.trf("p2", "listening")
channel, latency_s = trf.evokeds[0].get_peak()
print(f"p2 follows the speech with r = {trf.r:.2f}, most at {channel}, {1000 * latency_s:.0f} ms")
