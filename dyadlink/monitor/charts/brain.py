"""What a page draws of one brain: its TRFs with their prediction, its traces and their quality."""

import warnings

import numpy as np

from dyadlink.monitor.charts.messages import TraceKind, unit_of
from dyadlink.monitor.charts.synchrony import Json, Moment, rounded
from dyadlink.signals import GRID_SFREQ, Floats

SHOWN_S = 5
QUALITY_S = 10
ROWS = 8
# A trace that lies back further than this has stopped, and is shown with the gap that follows it.
MAX_BEHIND_S = 3.0
# Rows are this many times a typical channel's RMS apart, rounded up to a round number.
ROW_RMS = 5.0


def responses(moment: Moment, name: str, channel: int | None) -> Json:
    """At one channel: by default, the one that has been predicted best while listening."""
    found = moment.present.responses(name, moment.now_s)
    if not found:
        return {}
    if channel is None:
        scored = (found.by_condition.get(condition) for condition in ("listening", "always"))
        r = next((one.r_by_channel for one in scored if one), np.zeros(1))
        channel = int(np.nan_to_num(r, nan=-1).argmax())
    stop_s = _stop_s(moment, name, "observed")
    kinds: tuple[TraceKind, ...] = ("observed", "predicted")
    traces = {kind: moment.present.traces(name, kind, stop_s, SHOWN_S) for kind in kinds}
    return {
        "channel": channel,
        "unit": unit_of(moment.outline.brains[name][channel])[0],
        "lags_s": found.lags_s,
        "trfs": {
            condition: {
                "weights": trf.weights[channel].astype(float),
                "r": rounded(trf.r_by_channel)[channel],
                "seconds": trf.seconds,
            }
            for condition, trf in found.by_condition.items()
        },
        "running_r": None if found.running_r is None else rounded(found.running_r)[channel],
        "start_s": stop_s - SHOWN_S,
        "stop_s": stop_s,
        **{kind: [] if x is None else rounded(x[channel], 3) for kind, x in traces.items()},
    }


def signals(moment: Moment, name: str, first: int) -> Json:
    """`ROWS` traces from channel `first` on, in rows' distances, and every channel's quality."""
    channels = moment.outline.brains[name]
    stop_s = _stop_s(moment, name, "cleaned")
    cleaned = moment.present.traces(name, "cleaned", stop_s, QUALITY_S)
    is_told = moment.present.is_told(name, stop_s, QUALITY_S)
    if cleaned is None or not is_told.any():
        return {}
    uncleaned = moment.present.traces(name, "uncleaned", stop_s, QUALITY_S)
    data = cleaned if uncleaned is None else uncleaned
    units = np.array([unit_of(channel)[0] for channel in channels])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a channel with no sample gives NaN
        rms = _rms(data)
        typical = {str(u): float(np.nanmedian(rms[(units == u) & (rms > 0)])) for u in set(units)}
        rows = slice(first, first + ROWS)
        shown = slice(-SHOWN_S * GRID_SFREQ, None)
        traces = data[rows, shown] - np.nanmedian(data[rows, shown], axis=1, keepdims=True)
    apart = {str(unit): _round_up(ROW_RMS * typical[unit]) for unit in units[rows]}
    return {
        "first": first,
        "start_s": stop_s - SHOWN_S,
        "stop_s": stop_s,
        "is_uncleaned": uncleaned is not None,
        "traces": rounded(traces / np.array([[apart[unit]] for unit in units[rows]], float), 2),
        "unused": [_runs(np.isnan(row) & is_told[shown]) for row in cleaned[rows, shown]],
        "apart": apart,
        "rms": rounded(rms, 1),
        "units": units.tolist(),
        "relative_rms": rounded(rms / np.array([typical[unit] for unit in units], float), 2),
        "left_out": rounded(np.isnan(cleaned[:, is_told]).mean(axis=1), 2),
        "quality_s": max(1, round(is_told.sum() / GRID_SFREQ)),
    }


def _stop_s(moment: Moment, name: str, kind: TraceKind) -> float:
    reached_s = min(moment.now_s, moment.present.reached_s(name, kind))
    stop_s = reached_s if moment.now_s - reached_s <= MAX_BEHIND_S else moment.now_s
    return round(stop_s * GRID_SFREQ) / GRID_SFREQ


def _rms(data: Floats) -> Floats:
    """About each second's own mean, so that an electrode's offset and drift do not count."""
    seconds = data.reshape(len(data), -1, GRID_SFREQ)
    return np.asarray(np.sqrt(np.nanmean(np.nanvar(seconds, axis=2), axis=1)))


def _round_up(value: float) -> float:
    if not value > 0:
        return 1.0
    decade = 10.0 ** np.floor(np.log10(value))
    return float(next(step * decade for step in (1, 2, 5, 10) if step * decade >= value))


def _runs(flags: Floats) -> list[list[int]]:
    """The first sample of each run, and the one after its last."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [[int(first), int(stop)] for first, stop in edges.reshape(-1, 2)]
