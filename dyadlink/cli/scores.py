"""Shows the latest window, each value against its chance level.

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
from dyadlink.monitor.status import Latest

# With the sites above them, more would not fit a terminal.
MAX_ROWS = 12
KEY = (
    "Value/chance; * is p <= 0.05 for this one window and band, which one in twenty reaches "
    "by chance. Windows overlap: a star that stays is one finding, not many."
)
IN_THE_LOG = {"interbrain": "interbrain PLV/chance", "interbrain_partial": "without speech"}


def draw(latest: Latest) -> list[RenderableType]:
    if latest.is_stale:
        return [Text(_stale(latest).capitalize() + ".", "bold red")]
    parts: list[RenderableType] = []
    if latest.scores:
        state = f" (mostly: {latest.state})" if latest.state else ""
        about = f"A window that ended {latest.age_s:.2f} s ago{state}. {KEY}"
        parts += [_table(latest), Text(plain(about), "dim")]
    return parts + [Text(plain(phrase)) for phrase in _responses(latest)]


def phrases(latest: Latest) -> list[str]:
    """For a log line, which has room for the first pair alone."""
    if latest.is_stale:
        return [_stale(latest)]
    found = []
    first = next(iter(latest.scores), None)
    for kind, title in IN_THE_LOG.items():
        cells = [
            f"{measure.band} {_cell(score)}"
            for measure, score in latest.scores.items()
            if first and measure.comparison == (kind, *first[1:3]) and not measure.is_regional
        ]
        found += [f"{title} {', '.join(cells)}"] if cells else []
    if found:
        found[-1] += f" (one window, {latest.age_s:.2f} s old)"
    return found + _responses(latest)


def _stale(latest: Latest) -> str:
    return f"no live values: the last is {latest.age_s:.0f} s old"


def _table(latest: Latest) -> Table:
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
    how = {"interbrain": "", "interbrain_partial": ", without speech"}
    return f"{source} with {target}" + how.get(measure.measure, f", {measure.measure}")


def _cell(score: Scores[float]) -> str:
    if math.isnan(score.value):
        return "n/a"
    chance = "?" if math.isnan(score.chance) else f"{score.chance:.2f}"
    return f"{score.value:.2f}/{chance}{'*' if is_significant(score.p) else ''}"


def _responses(latest: Latest) -> list[str]:
    known = {path: value for path, value in latest.dialogue.items() if not math.isnan(value)}
    running = [f"{path[1]} {r:.3f}" for path, r in known.items() if path[0] == "running_r"]
    contrasts = [
        f"{path[1]} {value:+.3f} (SE {known.get(('suppression_se', path[1]), math.nan):.3f})"
        for path, value in known.items()
        if path[0] == "suppression"
    ]
    titled = {"TRF r": running, "r listening less speaking": contrasts}
    return [f"{title} {', '.join(cells)}" for title, cells in titled.items() if cells]
