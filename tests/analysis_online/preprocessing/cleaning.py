"""Planted channels, their way to the clean grid, and how far two grids differ."""

import numpy as np

from dyadlink.acquisition.spatial_files import read_fitted_filters
from dyadlink.analysis_online.preprocessing.brain_pipeline import BrainGrid
from dyadlink.config import Analysis
from dyadlink.config.cleaning import Cleaning
from dyadlink.notices import Notices
from dyadlink.signals import BRAIN_TYPES, Block, Channel, Layout, channels_of

SFREQ = 500


def cap(count, kind="eeg"):
    return tuple(Channel(f"E{at}", kind, "volts") for at in range(count))


def noise(seconds, count=8):
    """Of 10 µV, on offsets of tens of millivolts."""
    rng = np.random.default_rng(1)
    return 1e-5 * rng.normal(size=(count, seconds * SFREQ)) + 0.02 * rng.normal(size=(count, 1))


def clean(data, sfreq=SFREQ, channels=None, *, hop=16, ranges=None, notices=None, **settings):
    """The grid as (channels, points), from time 0."""
    channels = channels or cap(len(data))
    picks = [at for at, c in enumerate(channels) if c.type in BRAIN_TYPES and not c.bad]
    source = Layout(sfreq, channels)
    cleaning = Cleaning(**settings)
    analysis = Analysis(hop_s=hop / 128, window_s=3)
    fitted = read_fitted_filters("p1", cleaning)
    grid = BrainGrid("p1", cleaning, source, picks, [], analysis, notices or Notices(), fitted)
    block = Block(data, np.arange(data.shape[1]) / sfreq)
    done = [p for a, b in ranges or [(0, len(block))] for p in grid.push(block[a:b])]
    points = np.hstack([piece.data for piece in done + grid.finish()], dtype=float)
    return points[:, -done[0].index :]


def clean_raw(raw, **settings):
    data = raw.get_data()
    channels = channels_of(raw.info)
    return clean(data, raw.info["sfreq"], channels, **{"artifact_ratio": "off", **settings})


def error(ours, theirs):
    """In each channel's own standard deviation. Cleaning does not keep offsets."""
    return np.max(np.nanstd(ours - theirs, axis=1) / np.nanstd(theirs, axis=1))


def seconds_lost(grid):
    return np.isnan(grid).sum(axis=1) / 128
