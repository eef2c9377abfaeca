"""The charts of one participant: their TRFs with the prediction, their traces and their quality."""

import math
import warnings

import numpy as np

from dyadlink.monitor.charts.inputs import ChartInputs, Json, rounded
from dyadlink.monitor.charts.messages import TraceKind, TrfCharts, display_unit
from dyadlink.signals import GRID_SFREQ, Flags, Floats

# The length of the traces that are drawn, and the time over which signal quality is measured.
SHOWN_S = 5
QUALITY_S = 10
# How many channels' traces are drawn at a time.
N_TRACES = 8
# A trace that lags by more than this has stopped, and is drawn with the gap that follows it.
MAX_LAG_S = 3.0
# Traces are drawn this many times a typical channel's RMS apart, rounded up to 1, 2 or 5 x 10^n.
SPACING_IN_RMS = 5.0


def trfs(inputs: ChartInputs, name: str, channel: int | None) -> Json:
    """Returns one channel's TRFs, with its observed and predicted signal.

    By default it is the channel that has been predicted best.
    """
    charts = inputs.recent.trfs(name, inputs.now_s)
    if not charts:
        return {}
    if channel is None:
        channel = _best_channel(charts)
    stop_s = _trace_stop_s(inputs, name, "observed")

    def trace(kind: TraceKind) -> Floats | list[float]:
        data = inputs.recent.traces(name, kind, stop_s, SHOWN_S)
        return [] if data is None else rounded(data[channel], 3)

    return {
        "channel": channel,
        "unit": display_unit(inputs.schema.brains[name][channel]).name,
        "lags_s": charts.lags_s,
        "trfs": {
            condition: {
                "weights": trf.weights[channel].astype(float),
                "r": rounded(trf.r_by_channel)[channel],
                "seconds": trf.seconds,
            }
            for condition, trf in charts.by_condition.items()
        },
        "running_r": None if charts.running_r is None else rounded(charts.running_r)[channel],
        "start_s": stop_s - SHOWN_S,
        "stop_s": stop_s,
        "observed": trace("observed"),
        "predicted": trace("predicted"),
    }


def _best_channel(charts: TrfCharts) -> int:
    """Returns the channel with the highest r while listening, or else across all data."""
    trf = charts.by_condition.get("listening") or charts.by_condition.get("always")
    if trf is None:
        return 0
    return int(np.nan_to_num(trf.r_by_channel, nan=-1).argmax())


def signals(inputs: ChartInputs, name: str, first: int) -> Json:
    """Returns `N_TRACES` traces from channel `first` on, and the quality of every channel.

    The traces are in units of their spacing, which `apart` gives for each display unit. They show
    the data before cleaning if this site has them, as it has for its own participants. Those do
    not need the engine, but `left_out` does, and is NaN while nothing comes from it.
    """
    recent = inputs.recent
    is_uncleaned = math.isfinite(recent.trace_end_s(name, "uncleaned"))
    kind: TraceKind = "uncleaned" if is_uncleaned else "cleaned"
    stop_s = _trace_stop_s(inputs, name, kind)
    data = recent.traces(name, kind, stop_s, QUALITY_S)  # (channels, samples)
    is_received = recent.is_received(name, stop_s, QUALITY_S)
    if data is None or not (is_received.any() or np.isfinite(data).any()):
        return {}
    is_rejected = np.zeros(data.shape, bool)
    if (cleaned := recent.traces(name, "cleaned", stop_s, QUALITY_S)) is not None:
        is_rejected = np.isnan(cleaned) & is_received
    units = [display_unit(channel).name for channel in inputs.schema.brains[name]]
    rows = slice(first, first + N_TRACES)
    samples = slice(-SHOWN_S * GRID_SFREQ, None)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a channel with no sample gives NaN
        rms = _rms(data)
        typical_rms = _typical_rms(rms, units)
        left_out = is_rejected[:, is_received].mean(axis=1)
        shown = data[rows, samples]
        centred = shown - np.nanmedian(shown, axis=1, keepdims=True)
    spacing = {unit: _round_up(SPACING_IN_RMS * typical_rms[unit]) for unit in units[rows]}
    row_spacings = np.array([[spacing[unit]] for unit in units[rows]])
    return {
        "first": first,
        "start_s": stop_s - SHOWN_S,
        "stop_s": stop_s,
        "is_uncleaned": is_uncleaned,
        "traces": rounded(centred / row_spacings, 2),
        "unused": [_runs(flags) for flags in is_rejected[rows, samples]],
        "apart": spacing,
        "rms": rounded(rms, 1),
        "units": units,
        "relative_rms": rounded(rms / np.array([typical_rms[unit] for unit in units]), 2),
        "left_out": rounded(left_out, 2),
        "quality_s": max(1, round(is_received.sum() / GRID_SFREQ)),
    }


def _trace_stop_s(inputs: ChartInputs, name: str, kind: TraceKind) -> float:
    """Returns the time on the grid at which a trace's chart ends."""
    stop_s = min(inputs.now_s, inputs.recent.trace_end_s(name, kind))
    if inputs.now_s - stop_s > MAX_LAG_S:
        stop_s = inputs.now_s
    return round(stop_s * GRID_SFREQ) / GRID_SFREQ


def _rms(data: Floats) -> Floats:
    """Returns each channel's RMS about each second's mean, which ignores offset and drift."""
    by_second = data.reshape(len(data), -1, GRID_SFREQ)
    variances = np.nanvar(by_second, axis=2)
    return np.asarray(np.sqrt(np.nanmean(variances, axis=1)))


def _typical_rms(rms: Floats, units: list[str]) -> dict[str, float]:
    """Returns, for each unit, the median RMS of its channels that are not flat."""
    channel_units = np.array(units)
    return {
        unit: float(np.nanmedian(rms[(channel_units == unit) & (rms > 0)])) for unit in set(units)
    }


def _round_up(value: float) -> float:
    """Rounds up to 1, 2 or 5 times a power of ten. Zero and NaN give 1."""
    if not value > 0:
        return 1.0
    decade = 10.0 ** np.floor(np.log10(value))
    return float(next(step * decade for step in (1, 2, 5, 10) if step * decade >= value))


def _runs(flags: Flags) -> list[list[int]]:
    """Returns [first, stop] of each run of true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [[int(first), int(stop)] for first, stop in edges.reshape(-1, 2)]
