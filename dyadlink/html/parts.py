"""What a page is made of. All text is plain: the template escapes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

# The colours of a verdict. Words always say the same.
Tone = Literal["passed", "incomplete", "failed"]


@dataclass(frozen=True)
class Text:
    text: str
    is_quiet: bool = False


@dataclass(frozen=True)
class Table:
    """The first `n_labels` columns hold words, and the others numbers; by default all do words."""

    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_labels: int | None = None
    max_rows: int = 200


@dataclass(frozen=True)
class Image:
    caption: str
    png: bytes


@dataclass(frozen=True)
class Listing:
    """A file's text, as it is."""

    text: str


@dataclass(frozen=True)
class Collapsible:
    """Shown only on a click."""

    title: str
    parts: Sequence["Part"]


Part: TypeAlias = Text | Table | Image | Listing | Collapsible


@dataclass(frozen=True)
class Finding:
    """A line of the verdict. With no `tone` it informs, and does not judge."""

    text: str
    tone: Tone | None = None


@dataclass
class Section:
    """Its `findings` stand in the verdict, at the top of the page."""

    title: str
    parts: list[Part] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class Page:
    """`generator` names its format and version."""

    title: str
    subtitle: str
    generator: str
    verdict: str
    tone: Tone
    sections: Sequence[Section]
