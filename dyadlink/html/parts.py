"""The parts of a page. All text is plain: the template escapes it.

Each part's `macro` names the macro in `page.html` that renders it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple, TypeAlias

# The colour of a verdict. The text always says the same, so that nothing depends on colour alone.
Tone = Literal["passed", "incomplete", "failed"]


@dataclass(frozen=True)
class Text:
    """A paragraph. A quiet one is grey."""

    macro: ClassVar[str] = "text"

    text: str
    is_quiet: bool = False


@dataclass(frozen=True)
class Table:
    """A table with a caption. One that has no rows is not shown.

    The first `n_labels` columns hold text, and the rest hold numbers. By default all hold text.
    Rows past `max_rows` are omitted, and the caption then says so.
    """

    macro: ClassVar[str] = "table"

    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_labels: int | None = None
    max_rows: int = 200


@dataclass(frozen=True)
class Column:
    """A column of a `GroupedTable`. Its width is fixed, so that a page's tables line up."""

    title: str
    width_percent: int
    is_number: bool = False


@dataclass(frozen=True)
class Cell:
    """A cell of a `GroupedTable`."""

    text: str
    style: Literal["plain", "quiet", "passed", "failed"] = "plain"


@dataclass(frozen=True)
class RowGroup:
    """Rows of a `GroupedTable` under a heading. `tooltip` shows when the pointer is on `title`."""

    title: str
    explanation: str
    tooltip: str
    rows: Sequence[Sequence[Cell]]


@dataclass(frozen=True)
class GroupedTable:
    """A table whose rows come in groups, each under a heading that explains them."""

    macro: ClassVar[str] = "grouped_table"

    columns: Sequence[Column]
    groups: Sequence[RowGroup]


@dataclass(frozen=True)
class Image:
    """A PNG image. Its caption is `title`, a full stop and `explanation`.

    `title` is also the text for screen readers.
    """

    macro: ClassVar[str] = "image"

    title: str
    png: bytes
    explanation: str = ""


class Drawing(NamedTuple):
    """One plot twice: in pixels for the page, and in vectors for a paper."""

    png: bytes
    pdf: bytes


@dataclass(frozen=True)
class PaperFigure:
    """An image that is also saved as a file. `name` is unique in its page, and fit for a file."""

    macro: ClassVar[str] = "paper_figure"

    name: str
    title: str
    drawing: Drawing
    explanation: str = ""

    @property
    def path(self) -> str:
        """Where its file is, from the page's folder."""
        return f"figures/{self.name}.pdf"


@dataclass(frozen=True)
class Listing:
    """A file's text, shown verbatim."""

    macro: ClassVar[str] = "listing"

    text: str


@dataclass(frozen=True)
class Collapsible:
    """Parts that are hidden until the reader clicks on `title`."""

    macro: ClassVar[str] = "collapsible"

    title: str
    parts: Sequence["Part"]


Part: TypeAlias = Text | Table | GroupedTable | Image | PaperFigure | Listing | Collapsible


@dataclass(frozen=True)
class Finding:
    """A line of the verdict. One with no `tone` only informs.

    `label` goes before it, in place of the tone's own. `details` are listed under it.
    """

    text: str
    tone: Tone | None = None
    label: str = ""
    details: Sequence[str] = ()


@dataclass
class Section:
    """A titled section. Its `findings` are shown in the verdict, at the top of the page."""

    title: str
    parts: list[Part] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class Page:
    """A whole report. `generator` names its format and version, for programs that read it.

    `findings` and then `lead` come straight after the verdict, before those of the sections.
    """

    title: str
    subtitle: str
    generator: str
    verdict: str
    tone: Tone
    sections: Sequence[Section]
    findings: Sequence[Finding] = ()
    lead: Sequence[Part] = ()


def paper_figures(parts: Iterable[Part]) -> Iterator[PaperFigure]:
    """Yields those among the parts, and within any that are collapsible."""
    for part in parts:
        if isinstance(part, PaperFigure):
            yield part
        elif isinstance(part, Collapsible):
            yield from paper_figures(part.parts)
