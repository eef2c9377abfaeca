"""What a source made of its file or stream, which every command tells its user."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Pause(NamedTuple):
    """A pause or a gap in a file, `start_s` after its first sample.

    `length_s` is how long the gap is that stands for it, or None if the file does not say.
    """

    start_s: float
    length_s: float | None


@dataclass
class Interpretation:
    """The choices that were made in reading a source. Its problems are in its `remarks` instead.

    `typed_by_name` has the channels whose type was guessed from their names, as the layout spells
    them. `montage` is the name or path of the montage that gave the positions, and is empty if they
    are the source's own or there are none. Each of `passed_over` is a noun phrase on streams or
    markers that are not used, such as 'stream "Gaze" (no markers)'. Each of `guesses` is a noun
    phrase on anything else that was guessed, such as "the unit, microvolts".
    """

    typed_by_name: list[str] = field(default_factory=list)
    montage: str = ""
    is_montage_guessed: bool = False
    pauses: list[Pause] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
