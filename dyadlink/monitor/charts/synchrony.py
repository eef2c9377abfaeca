"""The charts of synchrony: time courses, a verdict, channel pairs, and brains against voices."""

import math
from collections import Counter

import numpy as np

from dyadlink.analysis_online.summary.means import MARKER_WAIT_S
from dyadlink.monitor.charts.history import ChartMarker
from dyadlink.monitor.charts.inputs import ChartInputs, Json, rounded
from dyadlink.monitor.charts.messages import (
    SHOWN_SCORES,
    ChartSchema,
    ComparisonKey,
    Period,
    channels_per_cell,
)

# The most points and markers that a time course is drawn with.
MAX_POINTS = 400
MAX_MARKERS_SHOWN = 150
# A marker whose text occurs no more often than this is rare, like the start of a block.
MAX_RARE_COUNT = 3

# A band counts as above chance if this fraction of the windows that ended within the last window's
# length had p <= 0.05. A single window has that once in twenty by chance.
MIN_FRACTION_SIGNIFICANT = 0.75
# There is no verdict if the latest window is older than this.
MAX_VERDICT_AGE_S = 3.0
# Enough for a verdict to see every bin of the time courses.
MAX_VERDICT_POINTS = 1000


def outline(inputs: ChartInputs) -> Json:
    """Returns what a page needs in order to lay out its charts and its choices."""
    schema = inputs.schema
    brains = [
        {
            "name": name,
            "channels": [channel.name for channel in channels],
            "xy": rounded(inputs.heads[name].xy.T, 3),
            "has_positions": inputs.heads[name].has_positions,
            "merged": channels_per_cell(len(channels)),
        }
        for name, channels in schema.brains.items()
    ]
    return {
        "window_s": schema.window_s,
        "lately_s": schema.lately_s,
        "block_wait_s": MARKER_WAIT_S,
        "bands": [{"name": name, "hz": edges_hz} for name, edges_hz in schema.bands.items()],
        "links": schema.comparisons,
        "brains": brains,
        "speakers": schema.speakers,
        "lags_s": schema.lags_s,
        "trf_band": schema.trf_band,
    }


def time_courses(inputs: ChartInputs, comparison: ComparisonKey | None, seconds: float) -> Json:
    """Returns the scores, speech, markers and blocks of the last `seconds`, or with 0 of all.

    A score's time is the middle of its window, as in the report.
    """
    schema = inputs.schema
    courses = inputs.history.time_courses
    stop_s = inputs.now_s
    start_s = max(0.0, stop_s - seconds) if seconds else 0.0
    speech_times_s, speaking = courses.read(schema.speaker_columns, start_s, stop_s, MAX_POINTS)
    half_window_s = schema.window_s / 2
    first_end_s = start_s + half_window_s
    ends_s, _ = courses.read([], first_end_s, stop_s, MAX_POINTS)
    times_s = ends_s - half_window_s

    lines = []
    comparisons = _with_and_without_speech(schema, comparison) if comparison else []
    for one in comparisons:
        measure, _, _ = one
        _, means = courses.read(schema.columns(one), first_end_s, stop_s, MAX_POINTS)
        by_score = rounded(means).reshape(len(SHOWN_SCORES), len(schema.bands), len(times_s))
        lines.append({"measure": measure, **dict(zip(SHOWN_SCORES, by_score, strict=True))})

    markers = inputs.history.markers.between(start_s, stop_s)
    return {
        "start_s": start_s,
        "stop_s": stop_s,
        "times_s": times_s,
        "lines": lines,
        "speech_times_s": speech_times_s,
        "speaking": rounded(speaking, 2),
        "blocks": inputs.history.marked_blocks.spans_between(start_s, stop_s),
        "markers": _thinned(markers),
        "n_markers": len(markers),
    }


def verdict(inputs: ChartInputs, comparison: ComparisonKey) -> Json:
    """Returns, by measure, the bands that are above chance now, and whether that can be known."""
    verdicts = {}
    for one in _with_and_without_speech(inputs.schema, comparison):
        measure, _, _ = one
        verdicts[measure] = _verdict_on(inputs, one)
    return verdicts


def _verdict_on(inputs: ChartInputs, comparison: ComparisonKey) -> Json:
    schema = inputs.schema
    start_s = inputs.now_s - schema.window_s - MAX_VERDICT_AGE_S
    times_s, means = inputs.history.time_courses.read(
        schema.columns(comparison), start_s, inputs.now_s, MAX_VERDICT_POINTS
    )
    bin_s = float(np.diff(times_s).max(initial=schema.hop_s))
    is_current = len(times_s) and times_s[-1] + bin_s >= inputs.now_s - MAX_VERDICT_AGE_S
    if not is_current:
        return {"has_value": False, "has_chance": False, "above": []}

    last_window_length = means[:, times_s > times_s[-1] - schema.window_s]
    # Each is (bands, times).
    value, chance, significant = last_window_length.reshape(
        len(SHOWN_SCORES), len(schema.bands), -1
    )
    # An untested window counts as not significant, and the latest must have been tested.
    fractions = np.nan_to_num(significant).mean(axis=1)
    is_above = (fractions >= MIN_FRACTION_SIGNIFICANT) & np.isfinite(significant[:, -1])
    return {
        "has_value": bool(np.isfinite(value[:, -1]).any()),
        "has_chance": bool(np.isfinite(chance[:, -1]).any()),
        "above": [band for band, above in zip(schema.bands, is_above, strict=True) if above],
    }


def pairs(inputs: ChartInputs, comparison: ComparisonKey, band: int, period: Period) -> Json:
    """Returns the matrix of two participants' channel pairs in one band, and the strongest."""
    means = inputs.recent.means(comparison, period, inputs.now_s)
    if not means or means.matrix is None or means.strongest is None:
        return {}
    strongest = rounded(means.strongest[band])
    _, _, values = strongest.T
    has_value = np.isfinite(values)
    if not has_value.any():
        return {}
    return {
        "span_s": means.span_s,
        "chance": rounded(means.chance)[band],
        "matrix": rounded(means.matrix[band], 3),
        "strongest": strongest[has_value],
    }


def voices(inputs: ChartInputs, participants: list[str], band: int, period: Period) -> Json:
    """Returns how each of these participants' brains follows each of their voices, in one band.

    The partner's voice comes before their own.
    """
    of_partners = [
        (voice, brain) for brain in participants for voice in participants if voice != brain
    ]
    of_their_own = [(name, name) for name in participants]
    charts = []
    for voice, brain in of_partners + of_their_own:
        means = inputs.recent.means(("brain_audio", voice, brain), period, inputs.now_s)
        if not means or means.lags is None or not np.isfinite(means.channels[band]).any():
            continue
        head = inputs.heads[brain]
        values = means.channels[band]
        charts.append(
            {
                "voice": voice,
                "brain": brain,
                "span_s": means.span_s,
                "chance": rounded(means.chance)[band],
                "channels": rounded(values),
                "map": rounded(head.interpolate(values)) if head.has_map else None,
                "lags": rounded(means.lags[band]),
            }
        )
    return {"links": charts} if charts else {}


def _with_and_without_speech(schema: ChartSchema, comparison: ComparisonKey) -> list[ComparisonKey]:
    """Returns the comparisons that are drawn together with this one, itself included.

    The PLV between two brains is drawn before and after regressing out speech.
    """
    measure, source, target = comparison
    if measure not in ("interbrain", "interbrain_partial"):
        return [comparison]
    both = [("interbrain", source, target), ("interbrain_partial", source, target)]
    return [one for one in both if one in schema.comparisons]


def _thinned(markers: list[ChartMarker]) -> list[ChartMarker]:
    """Returns at most `MAX_MARKERS_SHOWN`. Rare and common markers each get half of that room."""
    if len(markers) <= MAX_MARKERS_SHOWN:
        return markers
    counts = Counter(marker.text for marker in markers)
    rare = [marker for marker in markers if counts[marker.text] <= MAX_RARE_COUNT]
    common = [marker for marker in markers if counts[marker.text] > MAX_RARE_COUNT]
    room = MAX_MARKERS_SHOWN // 2
    return sorted(_every_nth(rare, room) + _every_nth(common, room))


def _every_nth(markers: list[ChartMarker], most: int) -> list[ChartMarker]:
    step = max(1, math.ceil(len(markers) / most))
    return markers[::step]
