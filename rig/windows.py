"""Made-up windows in which every number encodes its own labels."""

import zlib

import numpy as np

from dyadlink.analysis_online.plan import LAGS_S, make_plan
from dyadlink.analysis_online.trf.by_condition import Speech
from dyadlink.analysis_online.window import EngineWindow, Scores
from dyadlink.signals import ENVELOPE, Channel, Signal


def layout_of(speakers=(), **channels):
    brains = {
        Signal("brain", name): tuple(Channel(channel, "eeg", "volts") for channel in own)
        for name, own in channels.items()
    }
    return brains | {Signal("spoken", name): ENVELOPE for name in speakers}


def planted(*names):
    """A number from 0 to 1 that belongs to these names, in this order."""
    return zlib.crc32(" ".join(names).encode()) % 10_000 / 10_000


def planted_window(analysis, layout, end_s, scale=1.0, speech=None):
    """A window whose every number is `planted` of its labels, times `scale`."""
    plan = make_plan(analysis, layout)
    names = {who: [c.name for c in layout[signal]] for who, signal in plan.brains.items()}

    def array(comparison, *axes):
        cells = np.stack(np.meshgrid(list(analysis.bands), *axes, indexing="ij"), axis=-1)
        return scale * np.apply_along_axis(lambda cell: planted(*comparison, *cell), -1, cells)

    channels = {}
    pairs = {}
    lags = {}
    for comparison in plan.comparisons:
        is_voice = comparison.measure == "brain_audio"
        rows = ["voice"] if is_voice else names[comparison.source]
        columns = names[comparison.target]
        ends = [(comparison.source, rows), (comparison.target, columns)]
        channels[comparison] = tuple(array(comparison, [who], own)[:, 0] for who, own in ends)
        pairs[comparison] = array(comparison, rows, columns)
        if is_voice:
            lags[comparison] = array(comparison, [str(lag_s) for lag_s in LAGS_S.tolist()])
    scores = [
        scale * np.array([planted(str(measure), *score) for measure in plan.measures])
        for score in ([], ["chance"], ["p"], ["left_out"])
    ]
    return EngineWindow(end_s, Scores(*scores), channels, pairs, lags, speech or Speech())
