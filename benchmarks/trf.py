"""The TRFs' cost, against mTRFpy, and the voice activity detector's accuracy.

    python -m benchmarks.trf [mel] [load] [speech] [--data DIR]

Times are CPU time on one BLAS thread.
"""

import argparse
import itertools
import os
import time
from pathlib import Path

import mtrf
import numpy as np
from scipy import signal
from threadpoolctl import threadpool_limits

from dyadlink.analysis_online.preprocessing.filters import trf_sections
from dyadlink.analysis_online.speech.envelope import Envelope
from dyadlink.analysis_online.trf.design import LagMatrix, lag_basis
from dyadlink.analysis_online.trf.model import BATCH_SAMPLES, StreamingTrf
from dyadlink.config import Analysis
from dyadlink.signals import Block, Signal
from rig import talking
from rig.engine_driver import VOICE_A, VOICE_B, A, B

HOP = 16


def timed(work, *arguments):
    began_s = time.process_time()
    work(*arguments)
    return time.process_time() - began_s


def mel(_):
    """What it costs to bring a TRF up to date after 2 s more, 6 minutes in."""
    _, data = talking.simulated(360, n_channels=128, mel=True, rendered=True)
    sound, brain = (
        signal.sosfilt(trf_sections((1, 8)), rows - rows[:, :1])
        for rows in (data[VOICE_B][1:].astype(float), data[A].astype(float))
    )
    model = StreamingTrf((128, 16, 77), basis=lag_basis(Analysis().trf))
    lagged = LagMatrix(16, 77, HOP)
    for _ in range(5):  # mTRFpy, too, takes silence to come first
        lagged.push(np.zeros((16, HOP)))

    def advance(start):
        for at in range(start, start + BATCH_SAMPLES, HOP):
            model.push(lagged.push(sound[:, at : at + HOP]), brain[:, at : at + HOP].T)
        list(model.update())

    ours_s = np.mean([timed(advance, at) for at in range(0, sound.shape[1], BATCH_SAMPLES)][-28:])
    # mTRFpy multiplies its regulariser, and its weights, by the rate.
    peer = mtrf.TRF()
    ours = model.current
    fit = (sound.T.copy(), brain.T.copy(), 128, 1 / 128, 77 / 128, ours.alpha / 128)
    peer_s = min(timed(peer.train, *fit) for _ in range(2))
    theirs = peer.weights.transpose(2, 0, 1) / 128
    exact_s = timed(model.result)
    exact = model.result()
    live, final = (abs(trf.weights - theirs).max() / abs(theirs).max() for trf in (ours, exact))
    print(
        f"Mel TRF, 1,232 features, 128 channels, 6 minutes in: {1000 * ours_s:.1f} ms to predict, "
        f"score and learn 2 s, try regularisers and solve. mTRFpy refits with one regulariser in "
        f"{peer_s:.2f} s: {peer_s / ours_s:.0f} times as long. Its weights differ by {live:.1g} "
        f"of the largest, and by {final:.1g} from our exact solve, which takes "
        f"{1000 * exact_s:.0f} ms."
    )


def audio_load(with_mel, seconds=20):
    """Returns the fraction of a core for four tracks at 48 kHz: what two people say and hear."""
    sound = np.random.default_rng(0).normal(0, 0.1, (1, seconds * 48_000)).astype(np.float32)
    whole = Block(sound, np.arange(sound.shape[1]) / 48_000)
    envelope = Envelope(VOICE_A, 48_000, HOP, with_mel)
    blocks = [whole[at : at + 960] for at in range(0, len(whole), 960)]
    return 4 * timed(lambda: [envelope.push(block) for block in blocks]) / seconds


def load(_, seconds=64):
    _, data = talking.simulated(seconds, n_channels=306, mel=True, rendered=True)
    data |= {Signal("heard", "a"): data[VOICE_B], Signal("heard", "b"): data[VOICE_A]}
    for with_mel, n_channels in itertools.product((False, True), (128, 306)):
        given = data | {brain: data[brain][:n_channels] for brain in (A, B)}
        condition_trfs = talking.condition_trfs_for(given, Analysis(trf={"mel": with_mel}))
        hops_s = np.array([timed(condition_trfs.push, hop) for hop in talking.hops(given)])
        mel_remark = ", with mel" if with_mel else ""
        print(
            f"2 x {n_channels} channels{mel_remark}: {hops_s.sum() / seconds:.1%} of "
            f"a core for speech and TRFs, and {audio_load(with_mel):.1%} for four tracks. A hop "
            f"takes {1000 * np.percentile(hops_s, 99):.1f} ms at the 99th percentile, and "
            f"{1000 * hops_s.max():.1f} ms at most."
        )


def speech(folder):
    print(f"Speech against no speech: {talking.agreement_with_labels(folder):.1%} as labelled")
    voices = talking.readers(folder)
    for crosstalk_db, reverberation_s in [(-15, 0), (-15, 0.4), (-15, 0.7), (-10, 0.4)]:
        found = talking.detect(*talking.one_room(voices, crosstalk_db, reverberation_s))
        alone, together = talking.told_apart(voices, found)
        print(
            f"Crosstalk at {crosstalk_db} dB, reverberation of {reverberation_s} s: correct in "
            f"{alone:.1%} of frames with one reader, and in {together:.1%} with both"
        )


def main():
    parts = {part.__name__: part for part in (mel, load, speech)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--data", default=os.environ.get("DYADLINK_TEST_DATA", "data"))
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.parts or parts:
            parts[name](Path(arguments.data))


if __name__ == "__main__":
    main()
