"""The cost of cleaning two participants' raw data and resampling them to the 128 Hz time grid.

    python -m benchmarks.cleaning

The peer is MNE doing the same offline, on the whole recording at once. Then, what each optional
measure adds to the engine, with its surrogate (chance) level, against HyPyP's value alone.
"""

import tempfile
import time
from pathlib import Path

import mne
import numpy as np
from hypyp.analyses import compute_sync
from threadpoolctl import threadpool_limits

import dyadlink
from dyadlink.acquisition.spatial_files import read_fitted_filters
from dyadlink.analysis_online.preprocessing.brain_pipeline import BrainGrid
from dyadlink.config import Analysis
from dyadlink.config.cleaning import Cleaning
from dyadlink.notices import Notices
from dyadlink.signals import GRID_SFREQ, Block, Layout, channels_of
from tests.analysis_online.connectivity.test_other_measures import IN_HYPYP

SECONDS = 20
TRIES = 3
# One iteration of a site's loop.
BLOCK_S = 0.02
SENSOR_ARRAYS = {
    "2 x 128 EEG, 1,024 Hz": (["eeg"] * 128, 1024),
    "2 x 306 MEG, 1,000 Hz": (["grad", "grad", "mag"] * 102, 1000),
}


def recording(types, sfreq):
    """Ten sources of artifacts over sensor noise."""
    rng = np.random.default_rng(0)
    sources = rng.laplace(size=(10, SECONDS * sfreq))
    data = rng.normal(size=(len(types), 10)) @ sources
    data += rng.normal(size=data.shape)
    data *= [[{"eeg": 1e-5, "mag": 1e-13, "grad": 1e-11}[kind]] for kind in types]
    return mne.io.RawArray(data, mne.create_info(len(types), sfreq, types))


def with_faults(raw):
    """One dead channel, and a pop in another one every quarter of a second."""
    data = raw.get_data()
    rng = np.random.default_rng(1)
    data[5] = 0
    for at in range(0, data.shape[1], round(raw.info["sfreq"] / 4)):
        row = rng.integers(6, len(data))
        data[row, at : at + 50] += 300 * data[row, :50].std()
    return mne.io.RawArray(data, raw.info)


def percent_of_a_core(work):
    """Returns the load for two participants: the least of `TRIES`."""
    seconds = []
    for _ in range(TRIES):
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    return 100 * 2 * min(seconds) / SECONDS


def ours(raw, cleaning):
    sfreq = raw.info["sfreq"]
    data = raw.get_data().astype(np.float32)
    source = Layout(sfreq, channels_of(raw.info))
    size = round(BLOCK_S * sfreq)
    whole = Block(data, raw.times)
    blocks = [whole[at : at + size] for at in range(0, len(whole), size)]
    blocks = [Block(block.data.copy(), block.times_s) for block in blocks]
    settings = ("p", cleaning, source, range(len(data)), [], Analysis())
    fitted = read_fitted_filters("p", cleaning)
    grids = [BrainGrid(*settings, Notices(), fitted) for _ in range(TRIES)]

    def work():
        grid = grids.pop()
        for block in blocks:
            grid.push(block)

    return percent_of_a_core(work)


def by_mne(raw, projectors, ica):
    def work():
        low = raw.copy().resample(GRID_SFREQ, method="polyphase").notch_filter(50)
        if "eeg" in low:
            low.set_eeg_reference()
        ica.apply(low.add_proj(projectors).apply_proj())

    return percent_of_a_core(work)


def update_ms(count, measures):
    """Returns the processor time of an update, once the surrogates have their history."""
    rng = np.random.default_rng(2)
    infos = {name: mne.create_info(count, GRID_SFREQ, "eeg") for name in "ab"}
    engine = dyadlink.Engine(infos, analysis={"measures": measures})
    for seconds in (24, 4):
        began = time.process_time()
        engine.push({name: rng.normal(size=(count, seconds * GRID_SFREQ)) for name in infos})
    return 1000 * (time.process_time() - began) / (8 * seconds)


def optional_measures(count):
    print(f"2 x {count} channels, 4 bands; ms an update: added by dyadlink | HyPyP (NumPy)")
    analytic = np.random.default_rng(3).normal(size=(2, 1, count, 4, 512, 2)) @ [1, 1j]
    without = update_ms(count, [])
    for name, in_hypyp in IN_HYPYP.items():
        began = time.process_time()
        compute_sync(analytic, in_hypyp)
        peer_ms = 1000 * (time.process_time() - began)
        print(f"{name}: {update_ms(count, name) - without:.1f} | {peer_ms:.0f}")


def main():
    mne.set_log_level("error")
    print("Per cent of a core: defaults | reference, SSP and ICA | the same with faults | MNE")
    for name, (types, sfreq) in SENSOR_ARRAYS.items():
        raw = recording(types, sfreq)
        projectors = mne.compute_proj_raw(raw, n_grad=2, n_mag=2, n_eeg=2)
        ica = mne.preprocessing.ICA(10, max_iter=20).fit(raw, decim=10)
        ica.exclude = [0, 1]
        with tempfile.TemporaryDirectory() as folder:
            files = {"projectors": Path(folder, "p-proj.fif"), "ica": Path(folder, "p-ica.fif")}
            mne.write_proj(files["projectors"], projectors)
            ica.save(files["ica"])
            full = Cleaning(reference="average" if "eeg" in types else "none", **files)
            percents = [ours(raw, Cleaning()), ours(raw, full), ours(with_faults(raw), full)]
        percents.append(by_mne(raw, projectors, ica))
        print(f"{name}: {' | '.join(f'{percent:.2f}' for percent in percents)}")
    optional_measures(128)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
