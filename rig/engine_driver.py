"""Short ways to put arrays through the grid and the engine."""

import collections
import itertools

import numpy as np

from dyadlink.analysis_online.engine import OnlineEngine
from dyadlink.config import Analysis
from dyadlink.signals import Block, Channel, Signal

A = Signal("brain", "a")
B = Signal("brain", "b")
VOICE_A = Signal("spoken", "a")
VOICE_B = Signal("spoken", "b")


def layout_of(data):
    return {
        signal: tuple(Channel(f"c{at}", "eeg", "volts") for at in range(len(rows)))
        for signal, rows in data.items()
    }


def engine_for(data, first_s=0.0, **settings):
    return OnlineEngine(Analysis(**settings), layout_of(data), first_s)


def part(data, start, stop):
    return {signal: rows[:, start:stop] for signal, rows in data.items()}


def run(data, **settings):
    """The engine after all the data, and its values as (windows, measures)."""
    engine = engine_for(data, **settings)
    return engine, np.array([window.scores.value for window in engine.push(data)])


def last_window(data, **settings):
    """With its pairs."""
    return collections.deque(engine_for(data, **settings).windows(data), maxlen=1)[0]


def cuts(length, most, seed):
    """Ranges that cover `length`, among them some that are empty or one sample long."""
    sizes = np.random.default_rng(seed).choice([0, 1, *range(2, most, most // 9)], length)
    edges = np.cumsum(sizes)
    return list(itertools.pairwise([0, *edges[edges < length], length]))


def gridded(resampler, data, times_s, ranges=None):
    """Every point that a `GridResampler` or an `Envelope` returns, as one block."""
    block = Block(np.atleast_2d(data), times_s)
    done = [p for a, b in ranges or [(0, len(block))] for p in resampler.push(block[a:b])]
    done += resampler.finish()
    return Block(np.hstack([p.data for p in done]), np.concatenate([p.times_s for p in done]))


def follower(envelope, lag, n_channels, noise, seed):
    """A brain that repeats the envelope `lag` grid points later."""
    rng = np.random.default_rng(seed)
    return np.roll(envelope, lag, axis=1) + noise * rng.normal(size=(n_channels, envelope.size))
