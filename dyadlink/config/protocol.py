"""The keys of `[protocol]`, and how a marker spells a block. docs/protocols.md explains both."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dyadlink.config.table import ConfigTable, WrongKeyError
from dyadlink.config.triggers import Code
from dyadlink.config.value_types import Name, Names
from dyadlink.text import fold, lookup, quote

MAX_BLOCKS = 200
# Each turn and each repeat counts.
MAX_PARTS = 1000
MAX_BLOCK_S = 4 * 3600.0
MAX_SEED = 10**9 - 1

SPEAKER = "speaker"
LISTENER = "listener"
REST = "rest"
# Everyone's role in each kind of block, unless they speak in it.
ROLES = {"turns": LISTENER, "dialogue": "talker", "rest": REST, "listen": LISTENER}
# All that the participant's page says by itself.
WORDS = {
    SPEAKER: "Your turn to speak",
    LISTENER: "Listen",
    "talker": "Talk together",
    REST: "Stay silent and still",
    "next": "Next",
    "practice": "Practice",
    "waiting": "We will begin shortly",
    "paused": "A short break",
    "finished": "That is all. Thank you!",
    "lost": "Please wait for the experimenter",
}
PRACTICE = "practice"

# The source of a protocol's markers, and the words by which an export knows them.
SOURCE = "protocol"
BLOCK_END = "block/end"
MOVED = {"start": "started", "pause": "paused", "resume": "resumed", "skip": "skipped on"}
OUT_OF_STEP = "protocol out of step at "
IN_STEP = "protocol in step at "


class Label(NamedTuple):
    """A block with everyone's role. Its marker has the form that MNE splits into tags."""

    name: str
    is_practice: bool
    roles: dict[str, str]

    @property
    def marker(self) -> str:
        roles = (f"{name}={role}" for name, role in self.roles.items())
        return "/".join(["block", self.name, *[PRACTICE] * self.is_practice, *roles])

    @property
    def cast(self) -> str:
        return ", ".join(f"{name} {role}" for name, role in self.roles.items())

    def __str__(self) -> str:
        speakers = (f"{name} speaks" for name, role in self.roles.items() if role == SPEAKER)
        return ", ".join([self.name, *[PRACTICE] * self.is_practice, *speakers])

    @classmethod
    def read(cls, text: str) -> Self:
        """From what follows "block" in a marker."""
        name, *tags = (tag.strip() for tag in text.split("/"))
        pairs = (tag.partition("=") for tag in tags)
        roles = {who.strip(): role.strip() for who, _, role in pairs if role}
        return cls(name, PRACTICE in map(fold, tags), roles)


def why_no_tag(name: str) -> str | None:
    """A clause on why a name cannot stand in a block's marker, if it cannot."""
    if re.search(r"[/=\t]|\s\s", name):
        return 'has "/", "=" or two spaces in a row, which its markers cannot hold'
    if fold(name) == "end":
        return "is kept for the marker that ends a block"
    return None


def _tag(name: str) -> str:
    if why := why_no_tag(name):
        raise ValueError(f"is {quote(name)}, which {why}. Choose another name.")
    return name


def _role(name: str) -> str:
    if usual := lookup(name, [SPEAKER, *ROLES.values()]):
        return usual
    # It stands last in the marker, and chooses a word of the page.
    if re.fullmatch(r".*[ _:]end", name, re.IGNORECASE) or lookup(name, WORDS):
        raise ValueError(f"is {quote(name)}, which means something else here. Choose another role.")
    return name


def _shown(text: str) -> str:
    if any(unicodedata.category(c) == "Cc" and c not in "\n\t" for c in text):
        raise ValueError("holds a control character. Write it between 'single quotes'.")
    if len(text) > 1000:
        raise ValueError(f"has {len(text)} characters. Keep to the limit of 1000.")
    return text.strip()


def _lines(value: object) -> object:
    """Questions come as a list, or as the lines of one text. An empty one is nothing."""
    given = value.split("\n") if isinstance(value, str) else value
    if not isinstance(given, list | tuple):
        return given
    return [line for line in given if not isinstance(line, str) or line.strip()]


Tag = Annotated[Name, AfterValidator(_tag)]
Shown = Annotated[str, AfterValidator(_shown)]
Gap = Annotated[float, Field(ge=0, le=3600)]
BoxCode = Annotated[Code, Field(ge=1, lt=2**16)]


class ProtocolBlock(ConfigTable):
    """`duration_s` is that of each turn, if it has turns."""

    kind: Literal["turns", "dialogue", "rest", "listen"]
    duration_s: Annotated[float, Field(ge=0.1, le=MAX_BLOCK_S)]
    title: Shown = ""
    text: Shown = ""
    questions: Annotated[tuple[Shown, ...], Field(max_length=12), BeforeValidator(_lines)] = ()
    speakers: Annotated[Names, Field(min_length=1)] | None = None
    shuffle_speakers: bool = True
    roles: dict[str, Annotated[Tag, AfterValidator(_role)]] = Field(default_factory=dict)
    stimuli: Annotated[Names, Field(max_length=1000)] = ()
    every_s: Annotated[float, Field(ge=0.05, le=MAX_BLOCK_S)] | None = None
    shuffle: bool = False
    repeat: Annotated[int, Field(ge=1, le=MAX_PARTS)] = 1
    practice: bool = False
    wait: bool = False
    gap_s: Gap | None = None
    code: BoxCode | None = None

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        for_turns = self.model_fields_set & {"speakers", "shuffle_speakers"}
        if for_turns and self.kind != "turns":
            key = min(for_turns)
            raise WrongKeyError(key, f'has {key}, which only kind = "turns" can have. Take it out.')
        if self.roles and self.kind == "turns":
            raise WrongKeyError("roles", "has roles, but turns bring their own. Use speakers.")
        if self.every_s and not self.stimuli:
            raise WrongKeyError("every_s", "has every_s but no stimuli. Name those to play.")
        if len(self.stimuli) > 1 and not self.every_s:
            raise WrongKeyError("stimuli", "has several stimuli. Add every_s to space them.")
        return self

    def parts(self, name: str, participants: list[str]) -> Iterator[tuple[Label, int | None]]:
        """One for each turn, in the file's order, with its trigger code."""
        roles = dict.fromkeys(participants, ROLES[self.kind]) | self.roles
        if self.kind != "turns":
            yield Label(name, self.practice, roles), self.code
            return
        for at, speaker in enumerate(self.speakers or participants):
            label = Label(name, self.practice, roles | {speaker: SPEAKER})
            yield label, self.code and self.code + at


class Protocol(ConfigTable):
    blocks: Annotated[dict[Tag, ProtocolBlock], Field(min_length=1, max_length=MAX_BLOCKS)]
    seed: Annotated[int, Field(ge=0, le=MAX_SEED)] | None = None
    start: Literal["automatic", "manual"] = "automatic"
    gap_s: Gap = 5.0
    countdown: Literal["seconds", "irregular", "off"] = "seconds"
    end_code: BoxCode | None = None
    words: dict[str, Shown] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _named_blocks(cls, table: object) -> object:
        blocks = table.get("blocks") if isinstance(table, dict) else None
        if isinstance(blocks, list) or (isinstance(blocks, dict) and "kind" in blocks):
            raise WrongKeyError(
                "blocks",
                "has a block with no name. Give each a heading such as [protocol.blocks.sports], "
                "in single brackets.",
            )
        return table

    def codes(self, participants: list[str]) -> dict[str, int]:
        """The trigger code of each marker that has one."""
        parts = (p for name, block in self.blocks.items() for p in block.parts(name, participants))
        codes = {label.marker: code for label, code in parts if code}
        return codes | ({BLOCK_END: self.end_code} if self.end_code else {})
