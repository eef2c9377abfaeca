"""A cross-validated TRF and its permutations, against mTRFpy and MNE's ReceptiveField.

    python -m benchmarks.encoding [--features envelope mel] [--alphas 32]

The data have the size of the paper's. Each program has one core, five folds and the same search for
alpha on an inner 80/20 split. MNE refits for each alpha, and mTRFpy keeps its covariances. With
fewer --alphas the peers try only so many, which favours them. One permutation is compared with one
fit and prediction for one fold.
"""

import argparse
import resource
import time

import mne
import numpy as np
from mne.decoding import ReceptiveField
from mtrf.matrices import covariance_matrices, lag_matrix, regularization_matrix
from mtrf.model import TRF
from scipy import signal
from threadpoolctl import threadpool_limits

from dyadlink.analysis_offline.suppression import encoding
from dyadlink.analysis_offline.suppression.encoding import ALPHAS, N_FOLDS, N_LAGS, EncodingDesign
from dyadlink.analysis_offline.suppression.permutations import PermutationTest

N_SAMPLES = 49_000
N_CHANNELS = 128
SFREQ = 128
FEATURES = {"envelope": 1, "mel": 16}
LAGS_S = (1 / SFREQ, N_LAGS / SFREQ)


def timed(work, *arguments):
    began_s = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began_s, result


def simulate(n_features):
    rng = np.random.default_rng(0)
    x = signal.lfilter([1], [1, -0.9], rng.normal(size=(n_features, N_SAMPLES + N_LAGS)))
    x = (x - x.min(axis=1, keepdims=True)) / np.ptp(x, axis=1, keepdims=True)
    y = 3 * np.roll(x[0], 16)[:, None] + rng.normal(size=(x.shape[1], N_CHANNELS))
    return x.T, y - y.mean(axis=0)


def mean_r(one, other):
    one = one - one.mean(axis=0)
    other = other - other.mean(axis=0)
    return np.mean((one * other).sum(0) / np.sqrt((one**2).sum(0) * (other**2).sum(0)))


def by_mne(x, y, alphas, new_x):
    for alpha in alphas:
        model = ReceptiveField(*LAGS_S, SFREQ, estimator=float(alpha), fit_intercept=True)
        yield model.fit(x, y).predict(new_x)


def by_mtrf(x, y, alphas, new_x):
    if len(alphas) == 1:
        model = TRF()
        model.train(x, y, SFREQ, *LAGS_S, alphas[0] / SFREQ, verbose=False)
        yield model.predict(new_x)[0]
        return
    # What its own search does, which offers no 80/20 split.
    lags = list(range(1, N_LAGS + 1))
    xx, xy = covariance_matrices([x], [y], lags, preload=False)
    rows = lag_matrix(new_x, lags)
    penalty = regularization_matrix(xx.shape[-1], np)
    for alpha in alphas:
        yield rows @ (np.linalg.inv(xx + alpha * penalty) @ xy)


def peer_cross_validation(predict, x, y, alphas):
    """Returns the mean r, and the mean time of one fold's last fit and prediction."""
    scores = []
    refits_s = []
    for test in np.array_split(np.arange(len(x)), N_FOLDS):
        train = np.setdiff1d(np.arange(len(x)), test)
        inner, held = np.split(train, [len(train) * 4 // 5])
        r = np.array([mean_r(p, y[held]) for p in predict(x[inner], y[inner], alphas, x[held])])
        alpha = alphas[r >= 0.99 * r.max()].max()
        refit_s, (predicted,) = timed(list, predict(x[train], y[train], [alpha], x[test]))
        scores.append(mean_r(predicted, y[test]))
        refits_s.append(refit_s)
    return np.mean(scores), np.mean(refits_s)


def ours(x, y, n_permutations):
    def fit():
        design = EncodingDesign(x.T, y[:, None], np.arange(N_LAGS, len(x)))
        return design, encoding.cross_validate(design)

    fit_s, (design, found) = timed(fit)
    factor_s, nulls = timed(PermutationTest, design, found.alphas[:, 0])
    rng = np.random.default_rng(0)
    each_s = [
        (factor_s + timed(draw, count, rng)[0]) / count / N_FOLDS
        for draw, count in zip((nulls.shuffled, nulls.shifted), n_permutations, strict=True)
    ]
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return fit_s, found.r.mean(), *each_s, peak_gb


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", choices=FEATURES, nargs="+", default=list(FEATURES))
    parser.add_argument("--alphas", type=int, default=len(ALPHAS), help="that the peers try")
    parser.add_argument("--shuffles", type=int, default=100)
    parser.add_argument("--shifts", type=int, default=500)
    options = parser.parse_args()
    alphas = ALPHAS[np.linspace(0, len(ALPHAS) - 1, options.alphas).round().astype(int)]
    data = {name: simulate(FEATURES[name]) for name in options.features}
    n_permutations = (options.shuffles, options.shifts)
    with threadpool_limits(1):
        # Before the peers, so that the peak of memory is ours.
        found = {name: ours(x, y, n_permutations) for name, (x, y) in data.items()}
        for name, (fit_s, r, shuffle_s, shift_s, peak_gb) in found.items():
            print(f"{name}: {fit_s:.2f} s, r = {r:.4f}, at most {peak_gb:.2f} GB", flush=True)
            print(
                f"  for one fold, a shuffle {1000 * shuffle_s:.2f} ms, a shift "
                f"{1000 * shift_s:.2f} ms"
            )
            for peer, predict in (("mTRFpy", by_mtrf), ("ReceptiveField", by_mne)):
                peer_s, (r, refit_s) = timed(peer_cross_validation, predict, *data[name], alphas)
                print(
                    f"  {peer}: {peer_s:.1f} s, r = {r:.4f}: {peer_s / fit_s:.1f} times ours; a "
                    f"refit {refit_s:.2f} s: {refit_s / shuffle_s:.0f} shuffles, "
                    f"{refit_s / shift_s:.0f} shifts",
                    flush=True,
                )


if __name__ == "__main__":
    mne.set_log_level("error")
    main()
