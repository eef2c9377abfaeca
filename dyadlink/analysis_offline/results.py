"""What a recipe gives, and how it is written."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import mne
import numpy as np
from numpy.typing import ArrayLike

from dyadlink.export.manifest import write_json
from dyadlink.html.parts import Section
from dyadlink.recording.amplifier_info import without_machine_id
from dyadlink.recording.disk.staging import staged
from dyadlink.results.tsv import format_row
from dyadlink.signals import GRID_SFREQ, Channel, Floats, to_info, with_ascii_names

FORMAT_VERSION = 1
REPORT = "report.html"
SETTINGS = "analysis.json"
# Significant digits, since a p or a weight in tesla can be far below 1e-6.
NUMBER_FORMAT = ".7g"


@dataclass
class RecipeResults:
    """`tables` and `evokeds` are by their files' names. `limits` say what the data cannot show."""

    headline: str
    sections: list[Section]
    settings: dict[str, object]
    departures: list[str]
    limits: list[str]
    tables: dict[str, list[str]] = field(default_factory=dict)
    evokeds: dict[str, list[mne.Evoked]] = field(default_factory=dict)


def table(columns: Sequence[str], rows: Iterable[Iterable[object]]) -> list[str]:
    return [format_row(columns), *(format_row(row, NUMBER_FORMAT) for row in rows)]


def crossed(
    fixed: Mapping[str, object],
    axes: Mapping[str, Sequence[object]],
    values: Mapping[str, ArrayLike],
) -> list[str]:
    """A table with a row for each combination along `axes`, to which `values` broadcast."""
    shape = tuple(map(len, axes.values()))
    columns = (np.broadcast_to(one, shape).ravel().tolist() for one in values.values())
    rows = zip(itertools.product(*axes.values()), *columns, strict=True)
    return table([*fixed, *axes, *values], ([*fixed.values(), *at, *rest] for at, *rest in rows))


def stacked(tables: Iterable[list[str]]) -> list[str]:
    """Tables of the same columns as one."""
    return [line for at, lines in enumerate(tables) for line in lines[bool(at) :]]


def evoked(
    data: Floats, channels: tuple[Channel, ...], first_s: float, comment: str, n_people: int = 1
) -> mne.Evoked:
    """Takes (channels, times). A channel with no values is zero, and marked bad."""
    info = with_ascii_names(to_info(channels, GRID_SFREQ))
    info["bads"] = [n for n, row in zip(info.ch_names, data, strict=True) if np.isnan(row).any()]
    info["description"] = f"dyadlink analysis, format_version {FORMAT_VERSION}"
    return mne.EvokedArray(np.nan_to_num(data), info, first_s, comment, n_people, verbose="error")


def write(results: RecipeResults, page: bytes, described: object, output: Path) -> Path:
    """Into `output`, or into `run-2` and so on within it after an earlier run. Gives the folder."""
    names = [REPORT, SETTINGS, *results.tables, *(Path(f).parts[0] for f in results.evokeds)]
    folders = itertools.chain([output], (output / f"run-{n}" for n in itertools.count(2)))
    folder = next(one for one in folders if not any((one / name).exists() for name in names))
    with staged(folder, 2 * len(page), last=REPORT) as stage:
        for name, lines in results.tables.items():
            if lines:
                (stage / name).write_bytes("\n".join([*lines, ""]).encode(errors="replace"))
        for name, evokeds in results.evokeds.items():
            (path := stage / name).parent.mkdir(exist_ok=True)
            mne.write_evokeds(path, evokeds, verbose="error")
            path.write_bytes(without_machine_id(path.read_bytes()))
        write_json(stage / SETTINGS, described)
        (stage / REPORT).write_bytes(page)
    return folder
