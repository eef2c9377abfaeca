"""What a recipe returns, and how its tables and files are written."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np
from numpy.typing import ArrayLike

from dyadlink.export.manifest import write_json
from dyadlink.html.parts import Section, paper_figures
from dyadlink.recording.amplifier_info import without_machine_id
from dyadlink.recording.disk.staging import staged
from dyadlink.results.tsv import format_row
from dyadlink.signals import GRID_SFREQ, Channel, Floats, to_info, with_ascii_names

# The lines of a TSV file, the header first. A table with no lines is not written.
TableLines: TypeAlias = list[str]

FORMAT_VERSION = 1
REPORT = "report.html"
SETTINGS = "analysis.json"
# Significant digits, since a p or a weight in tesla can be far below 1e-6.
NUMBER_FORMAT = ".7g"


@dataclass
class RecipeResults:
    """Everything that a recipe produces.

    `departures` say where it differs from its paper, and `limits` what these data cannot show.
    `tables` and `evokeds` are by their files' paths in the output folder. `sessions` are those
    whose data are in the results.
    """

    headline: str
    sections: list[Section]
    settings: dict[str, object]
    departures: list[str]
    limits: list[str]
    sessions: list[str]
    tables: dict[str, TableLines] = field(default_factory=dict)
    evokeds: dict[str, list[mne.Evoked]] = field(default_factory=dict)

    @property
    def figures(self) -> dict[str, bytes]:
        """The PDF of each figure in the sections, by its file's path."""
        parts = [part for section in self.sections for part in section.parts]
        return {figure.path: figure.drawing.pdf for figure in paper_figures(parts)}

    @property
    def output_names(self) -> list[str]:
        """The files and folders that the tables, evokeds and figures make in the output folder."""
        paths = [name for name, lines in self.tables.items() if lines]
        paths += [*self.evokeds, *self.figures]
        return list(dict.fromkeys(Path(path).parts[0] for path in paths))


def table(columns: Sequence[str], rows: Iterable[Iterable[object]]) -> TableLines:
    return [format_row(columns), *(format_row(row, NUMBER_FORMAT) for row in rows)]


def long_table(
    constants: Mapping[str, object],
    axes: Mapping[str, Sequence[object]],
    arrays: Mapping[str, ArrayLike],
) -> TableLines:
    """Returns arrays in long format, with a row for each element. All keys are column names.

    `axes` has the labels along each axis, and `arrays` broadcast to that shape. `constants` are the
    same in every row.
    """
    shape = tuple(len(labels) for labels in axes.values())
    columns = [np.broadcast_to(array, shape).ravel().tolist() for array in arrays.values()]
    elements = zip(itertools.product(*axes.values()), *columns, strict=True)
    rows = ([*constants.values(), *labels, *values] for labels, *values in elements)
    return table([*constants, *axes, *arrays], rows)


def concatenate_tables(tables: Iterable[TableLines]) -> TableLines:
    """Joins tables that have the same columns, under one header."""
    joined: TableLines = []
    for lines in tables:
        joined += lines[1:] if joined else lines
    return joined


def make_evoked(
    data: Floats, channels: tuple[Channel, ...], tmin_s: float, comment: str, nave: int = 1
) -> mne.Evoked:
    """Wraps (channels, times) at 128 Hz for MNE. A channel with NaN is zeroed, and marked bad."""
    info = with_ascii_names(to_info(channels, GRID_SFREQ))
    info["bads"] = [info.ch_names[pick] for pick in np.flatnonzero(np.isnan(data).any(axis=1))]
    info["description"] = f"dyadlink analysis, format_version {FORMAT_VERSION}"
    return mne.EvokedArray(np.nan_to_num(data), info, tmin_s, comment, nave, verbose="error")


def write_results(results: RecipeResults, page: bytes, description: object, output: Path) -> Path:
    """Writes every file, the report last. Returns the folder, which is `output` on a first run."""
    folder = _free_folder(output, [REPORT, SETTINGS, *results.tables, *results.output_names])
    with staged(folder, 2 * len(page), last=REPORT) as stage:
        for name, lines in results.tables.items():
            if lines:
                text = "\n".join(lines) + "\n"
                (stage / name).write_bytes(text.encode(errors="replace"))
        for name, evokeds in results.evokeds.items():
            path = stage / name
            path.parent.mkdir(exist_ok=True)
            mne.write_evokeds(path, evokeds, verbose="error")
            path.write_bytes(without_machine_id(path.read_bytes()))
        for name, pdf in results.figures.items():
            path = stage / name
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(pdf)
        write_json(stage / SETTINGS, description)
        (stage / REPORT).write_bytes(page)
    return folder


def _free_folder(output: Path, names: list[str]) -> Path:
    """Returns `output`, or `run-2` and so on within it, whichever first has none of these names."""
    folder = output
    number = 1
    while any((folder / name).exists() for name in names):
        number += 1
        folder = output / f"run-{number}"
    return folder
