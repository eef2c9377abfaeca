"""What a page draws of synchrony: time courses, channel pairs, and brains against voices."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dyadlink.html.heads import Head
from dyadlink.monitor.charts.history import ChartMarker, MarkerHistory, TimeCourses
from dyadlink.monitor.charts.messages import SCORES, ChartSchema, Link, Over, merged
from dyadlink.monitor.charts.recent import RecentData
from dyadlink.signals import Floats

Json: TypeAlias = dict[str, Any]

MAX_POINTS = 400
MAX_MARKS_SHOWN = 150
# A band counts as above chance if this share of the windows that ended within the last window's
# length had p <= 0.05. A single window has that once in twenty by chance.
ABOVE_SHARE = 0.75
# How far the latest window may lie back for there to be a verdict.
MAX_VERDICT_AGE_S = 3.0


@dataclass(frozen=True)
class Moment:
    """All that there is to draw at `now_s`."""

    outline: ChartSchema
    heads: dict[str, Head]
    history: TimeCourses
    marks: MarkerHistory
    present: RecentData
    now_s: float


def rounded(values: Floats, digits: int = 4) -> Floats:
    """In double precision, which JSON spells with no more than these digits."""
    return np.round(np.asarray(values, float), digits)


def describe(outline: ChartSchema, heads: dict[str, Head]) -> Json:
    brains = [
        {
            "name": name,
            "channels": [channel.name for channel in channels],
            "xy": rounded(heads[name].xy.T, 3),
            "has_positions": heads[name].has_positions,
            "merged": merged(len(channels)),
        }
        for name, channels in outline.brains.items()
    ]
    return {
        "window_s": outline.window_s,
        "lately_s": outline.lately_s,
        "bands": [{"name": name, "hz": hz} for name, hz in outline.bands.items()],
        "links": outline.links,
        "brains": brains,
        "speakers": outline.speakers,
        "lags_s": outline.lags_s,
        "trf_band": outline.trf_band,
    }


def with_partial(outline: ChartSchema, link: Link) -> list[Link]:
    """PLV between brains comes with and without what speech explains."""
    if link[0] not in ("interbrain", "interbrain_partial"):
        return [link]
    both = [("interbrain", *link[1:]), ("interbrain_partial", *link[1:])]
    return [one for one in both if one in outline.links]


def courses(moment: Moment, link: Link | None, seconds: float) -> Json:
    """The last `seconds`, or with 0 the whole session."""
    outline = moment.outline
    stop_s = moment.now_s
    start_s = max(0.0, stop_s - seconds) if seconds else 0.0
    times_s, speaking = moment.history.read(outline.speaker_columns, start_s, stop_s, MAX_POINTS)
    lines = []
    for one in with_partial(outline, link) if link else []:
        means = moment.history.read(outline.columns(one), start_s, stop_s, MAX_POINTS)[1]
        by_score = rounded(means).reshape(len(SCORES), len(outline.bands), len(times_s))
        lines.append({"measure": one[0], **dict(zip(SCORES, by_score, strict=True))})
    marks = moment.marks.between(start_s, stop_s)
    return {
        "start_s": start_s,
        "stop_s": stop_s,
        "times_s": times_s,
        "lines": lines,
        "speaking": rounded(speaking, 2),
        "markers": _thinned(marks),
        "n_markers": len(marks),
    }


def verdict(moment: Moment, link: Link) -> Json:
    """For each measure: the bands that are above chance now, and whether that can be told."""
    outline = moment.outline
    found = {}
    for one in with_partial(outline, link):
        start_s = moment.now_s - outline.window_s - MAX_VERDICT_AGE_S
        times_s, means = moment.history.read(outline.columns(one), start_s, moment.now_s, 1000)
        step_s = float(np.diff(times_s).max(initial=outline.hop_s))
        if not len(times_s) or times_s[-1] + step_s < moment.now_s - MAX_VERDICT_AGE_S:
            found[one[0]] = {"has_value": False, "has_chance": False, "above": []}
            continue
        lately = means[:, times_s > times_s[-1] - outline.window_s]
        value, chance, above = lately.reshape(len(SCORES), len(outline.bands), -1)
        shares = np.nan_to_num(above).mean(axis=1) * np.isfinite(above[:, -1])
        found[one[0]] = {
            "has_value": bool(np.isfinite(value[:, -1]).any()),
            "has_chance": bool(np.isfinite(chance[:, -1]).any()),
            "above": [b for b, s in zip(outline.bands, shares, strict=True) if s >= ABOVE_SHARE],
        }
    return found


def pairs(moment: Moment, link: Link, band: int, over: Over) -> Json:
    means = moment.present.means(link, over, moment.now_s)
    if not means or means.matrix is None or means.strongest is None:
        return {}
    strongest = rounded(means.strongest[band])
    if not (known := np.isfinite(strongest[:, 2])).any():
        return {}
    return {
        "end_s": means.end_s,
        "chance": rounded(means.chance)[band],
        "matrix": rounded(means.matrix[band], 3),
        "strongest": strongest[known],
    }


def voices(moment: Moment, people: list[str], band: int, over: Over) -> Json:
    """Each of these people's brains against each of their voices, the partner's first."""
    links = [(source, target) for target in people for source in people]
    found = []
    for source, target in sorted(links, key=lambda link: link[0] == link[1]):
        means = moment.present.means(("brain_audio", source, target), over, moment.now_s)
        if means and means.lags is not None and np.isfinite(means.channels[band]).any():
            head = moment.heads[target]
            values = means.channels[band]
            found.append(
                {
                    "voice": source,
                    "brain": target,
                    "chance": rounded(means.chance)[band],
                    "channels": rounded(values),
                    "map": rounded(head.interpolate(values)) if head.has_map else None,
                    "lags": rounded(means.lags[band]),
                }
            )
    return {"links": found} if found else {}


def _thinned(marks: list[ChartMarker]) -> list[ChartMarker]:
    """Of too many, the rare ones all stay, and the common ones are spread evenly."""
    if len(marks) <= MAX_MARKS_SHOWN:
        return marks
    counts = Counter(mark.text for mark in marks)
    rare = [mark for mark in marks if counts[mark.text] <= 3]
    common = [mark for mark in marks if counts[mark.text] > 3]
    room = MAX_MARKS_SHOWN // 2
    return sorted(m for some in (rare, common) for m in some[:: -(-len(some) // room) or 1])
