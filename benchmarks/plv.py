"""Processor time of one update of the PLV in four bands, against HyPyP's at its best.

    python -m benchmarks.plv [--sizes 27 128 306]

Both start from data at 128 Hz and end with every pair's PLV over 4 s. "Synchrony" is all that the
engine does but the TRFs: with two voices, the partial PLV, lags and every surrogate test.
"""

import argparse
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from dyadlink.analysis_online.connectivity.estimator import ConnectivityEstimator
from dyadlink.analysis_online.connectivity.plv import (
    REFRESH_HOPS,
    PhasorWindow,
    RunningPlv,
    unit_phasors,
)
from dyadlink.analysis_online.plan import make_plan
from dyadlink.analysis_online.preprocessing.filters import FilterBank
from dyadlink.config import Analysis
from rig.engine_driver import VOICE_A, VOICE_B, A, B, layout_of, part

ANALYSIS = Analysis()
HOP = ANALYSIS.hop
HOPS = ANALYSIS.window_hops
N_BANDS = len(ANALYSIS.bands)


def seconds_each(update, count, warm_up):
    with threadpool_limits(1):
        for at in range(warm_up):
            update(at)
        began_s = time.process_time()
        for at in range(warm_up, warm_up + count):
            update(at)
        return (time.process_time() - began_s) / count


def hypyp_seconds_per_update(n_channels):
    from hypyp.analyses import compute_freq_bands, compute_sync

    data = np.random.default_rng(0).normal(size=(2, 1, n_channels, HOPS * HOP))
    bands = {name: list(band) for name, band in ANALYSIS.bands.items()}

    def update(_):
        with warnings.catch_warnings():
            # Without numba it would fall back to NumPy, with only a warning.
            warnings.filterwarnings("error", message="(?is).*numba")
            analytic = compute_freq_bands(data, 128, bands)
            return compute_sync(analytic, "plv", optimization="numba")

    return seconds_each(update, count=max(3, 600 // n_channels), warm_up=1)


def plv_seconds_per_update(n_channels):
    hops = np.random.default_rng(0).normal(size=(64, 2 * n_channels, HOP))
    bank = FilterBank(ANALYSIS.bands.values(), HOP, np.ones(2 * n_channels, bool))
    windows = [PhasorWindow(N_BANDS, n_channels, HOP, HOPS) for _ in range(2)]
    plv = RunningPlv(*windows)

    def update(at):
        analytic, used = bank.push(hops[at % len(hops)])
        phasors = unit_phasors(analytic, used)
        for window, own in zip(windows, (slice(n_channels), slice(n_channels, None)), strict=True):
            window.push(phasors[:, own], used[:, own])
        plv.step(at)
        return plv.pair_values()

    return seconds_each(update, count=REFRESH_HOPS, warm_up=2 * HOPS)


def conversation(n_channels, seconds, seed=0):
    """Noise, of which a few channels lose a moment every 3 s, as they do to blinks."""
    rng = np.random.default_rng(seed)
    length = seconds * 128
    data = {who: rng.normal(size=(n_channels, length)) for who in (A, B)}
    data[A][: n_channels // 4, ::400] = data[B][: n_channels // 4, 100::400] = np.nan
    return data | {who: rng.random((1, length)) for who in (VOICE_A, VOICE_B)}


def synchrony_seconds_per_update(n_channels):
    data = conversation(n_channels, 40)
    synchrony = ConnectivityEstimator(
        ANALYSIS, layout_of(data), make_plan(ANALYSIS, layout_of(data))
    )
    return seconds_each(lambda at: synchrony.push(part(data, at * HOP, (at + 1) * HOP)), 200, 120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[27, 128, 306])
    options = parser.parse_args()
    for n_channels in options.sizes:
        peer = hypyp_seconds_per_update(n_channels)
        ours = plv_seconds_per_update(n_channels)
        whole = synchrony_seconds_per_update(n_channels)
        print(
            f"2 x {n_channels} channels: HyPyP {peer * 1e3:.0f} ms, PLV alone {ours * 1e3:.3f} ms "
            f"({peer / ours:.0f} times quicker), synchrony {whole * 1e3:.1f} ms "
            f"({whole / ANALYSIS.hop_s:.1%} of a core)",
            flush=True,
        )


if __name__ == "__main__":
    main()
