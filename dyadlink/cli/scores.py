"""Formats the latest window's scores, each against its surrogate (chance) level.

Nothing here counts or accumulates significant windows: they overlap, and are not independent.
"""

import math

from rich import box
from rich.console import RenderableType
from rich.table import Column, Table
from rich.text import Text

from dyadlink.analysis_online.plan import Measure
from dyadlink.analysis_online.summary.means import is_significant
from dyadlink.analysis_online.window import Scores
from dyadlink.cli.terminal import plain
from dyadlink.monitor.status import LatestScores

# With the sites above them, more would not fit a terminal.
MAX_ROWS = 12
LEGEND = (
    "Value/chance; * is p <= 0.05 for this one window and band, which one in twenty reaches "
    "by chance. Windows overlap: a star that stays is one finding, not many."
)
PARTIAL = "speech regressed out"
# The measures that a log line shows, with their titles.
IN_THE_LOG = {"interbrain": "interbrain PLV/chance", "interbrain_partial": PARTIAL}


def draw(latest: LatestScores) -> list[RenderableType]:
    """The scores for the panel: a table of measures by band, and the TRFs' accuracy."""
    if latest.is_stale:
        return [Text(f"No live values: the last is {latest.age_s:.0f} s old.", "bold red")]
    parts: list[RenderableType] = []
    if latest.scores:
        state = f" (mostly: {latest.state})" if latest.state else ""
        about = f"A window that ended {latest.age_s:.2f} s ago{state}. {LEGEND}"
        parts += [_table(latest), Text(plain(about), "dim")]
    return parts + [Text(plain(phrase)) for phrase in _trf_phrases(latest)]


def phrases(latest: LatestScores) -> list[str]:
    """The scores for a log line, which has room for the first pair alone."""
    if latest.is_stale:
        return [f"no live values: the last is {latest.age_s:.0f} s old"]
    found = []
    first = next(iter(latest.scores), None)
    pair = (first.source, first.target) if first else ()
    for kind, title in IN_THE_LOG.items():
        cells = [
            f"{measure.band} {_cell(score)}"
            for measure, score in latest.scores.items()
            if measure.comparison == (kind, *pair) and not measure.is_regional
        ]
        if cells:
            found.append(f"{title} {', '.join(cells)}")
    if found:
        found[-1] += f" (one window, {latest.age_s:.2f} s old)"
    return found + _trf_phrases(latest)


def _table(latest: LatestScores) -> Table:
    rows: dict[Measure, list[Scores[float]]] = {}
    for measure, score in latest.scores.items():
        rows.setdefault(measure._replace(band=""), []).append(score)
    bands = dict.fromkeys(measure.band for measure in latest.scores)
    columns = (Column(Text(plain(band)), no_wrap=True) for band in bands)
    table = Table("PLV/chance", *columns, box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0))
    for measure, scores in list(rows.items())[:MAX_ROWS]:
        cells = (Text(_cell(s), "bold" if is_significant(s.p) else "") for s in scores)
        table.add_row(Text(plain(_name(measure))), *cells)
    if len(rows) > MAX_ROWS:
        table.add_row(f"and {len(rows) - MAX_ROWS} more, on LSL")
    return table


def _name(measure: Measure) -> str:
    source = f"{measure.source} {measure.source_region}".strip()
    target = f"{measure.target} {measure.target_region}".strip()
    if measure.measure == "brain_audio":
        return f"{target} with {source}'s voice"
    suffixes = {"interbrain": "", "interbrain_partial": f", {PARTIAL}"}
    return f"{source} with {target}" + suffixes.get(measure.measure, f", {measure.measure}")


def _cell(score: Scores[float]) -> str:
    if math.isnan(score.value):
        return "n/a"
    chance = "?" if math.isnan(score.chance) else f"{score.chance:.2f}"
    star = "*" if is_significant(score.p) else ""
    return f"{score.value:.2f}/{chance}{star}"


def _trf_phrases(latest: LatestScores) -> list[str]:
    """Each running TRF accuracy, and its difference between listening and speaking."""
    # A path is the name of a quantity, and then the participant.
    known = {path: value for path, value in latest.dialogue.items() if not math.isnan(value)}
    running = [f"{path[1]} {r:.3f}" for path, r in known.items() if path[0] == "running_r"]
    contrasts = [
        f"{path[1]} {value:+.3f} (SE {known.get(('suppression_se', path[1]), math.nan):.3f})"
        for path, value in known.items()
        if path[0] == "suppression"
    ]
    titled = {"TRF r": running, "r listening minus speaking": contrasts}
    return [f"{title} {', '.join(cells)}" for title, cells in titled.items() if cells]
