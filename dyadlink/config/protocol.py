"""The `[protocol]` table, and the text of the markers of its blocks: see docs/protocols.md."""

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
TALKER = "talker"
REST = "rest"
# Everyone's role in each kind of block, unless they speak in it.
ROLES = {"turns": LISTENER, "dialogue": TALKER, "rest": REST, "listen": LISTENER}
# The default texts of the participant's page, which `protocol.words` can replace.
WORDS = {
    SPEAKER: "Your turn to speak",
    LISTENER: "Listen",
    TALKER: "Talk together",
    REST: "Stay silent and still",
    "next": "Next",
    "practice": "Practice",
    "waiting": "We will begin shortly",
    "paused": "A short break",
    "finished": "That is all. Thank you!",
    "lost": "Please wait for the experimenter",
}
PRACTICE = "practice"
# Of a title, a text or a question, in characters.
MAX_TEXT_LENGTH = 1000

# The source of a protocol's markers, and the words by which an export recognises them.
SOURCE = "protocol"
BLOCK_END = "block/end"
MOVED = {
    "start": "started",
    "pause": "paused",
    "resume": "resumed",
    "skip": "skipped on",
    "repeat": "set back",
    "goto": "moved",
}
FINISHED = "protocol finished"
OUT_OF_STEP = "protocol out of step at "
IN_STEP = "protocol in step at "


class Label(NamedTuple):
    """An experimental block, or one turn of it, with each participant's role.

    Its marker is of the form "block/NAME/p1=speaker/p2=listener", which MNE splits into tags.
    """

    name: str
    is_practice: bool
    roles: dict[str, str]

    @property
    def marker(self) -> str:
        roles = [f"{name}={role}" for name, role in self.roles.items()]
        return "/".join(["block", *self._name_tags, *roles])

    @property
    def cast(self) -> str:
        """The roles in words, as in "p1 speaker, p2 listener"."""
        return ", ".join(f"{name} {role}" for name, role in self.roles.items())

    def __str__(self) -> str:
        speakers = [f"{name} speaks" for name, role in self.roles.items() if role == SPEAKER]
        return ", ".join([*self._name_tags, *speakers])

    @property
    def _name_tags(self) -> list[str]:
        return [self.name, PRACTICE] if self.is_practice else [self.name]

    @classmethod
    def read(cls, text: str) -> Self:
        """Parses what follows "block" in a marker."""
        name, *tags = (tag.strip() for tag in text.split("/"))
        is_practice = any(fold(tag) == PRACTICE for tag in tags)
        roles = {}
        for tag in tags:
            participant, _, role = tag.partition("=")
            if role:
                roles[participant.strip()] = role.strip()
        return cls(name, is_practice, roles)


def why_no_tag(name: str) -> str | None:
    """Returns a clause on why a name cannot be a tag in a block's marker, or None if it can."""
    if re.search(r"[/=\t]|\s\s", name):
        return 'has "/", "=" or two spaces in a row, which its markers cannot hold'
    if fold(name) == "end":
        return "is kept for the marker that ends a block"
    return None


def _check_tag(name: str) -> str:
    if reason := why_no_tag(name):
        raise ValueError(f"is {quote(name)}, which {reason}. Choose another name.")
    return name


def _read_role(name: str) -> str:
    if built_in := lookup(name, [SPEAKER, *ROLES.values()]):
        return built_in
    # A role comes last in the marker, where "end" would end a block. It also selects a page text.
    if re.fullmatch(r".*[ _:]end", name, re.IGNORECASE) or lookup(name, WORDS):
        raise ValueError(f"is {quote(name)}, which means something else here. Choose another role.")
    return name


def _read_page_text(text: str) -> str:
    if any(unicodedata.category(c) == "Cc" and c not in "\n\t" for c in text):
        raise ValueError("holds a control character. Write it between 'single quotes'.")
    if len(text) > MAX_TEXT_LENGTH:
        raise ValueError(f"has {len(text)} characters. Keep to the limit of {MAX_TEXT_LENGTH}.")
    return text.strip()


def _read_questions(value: object) -> object:
    """Questions come as a list, or as the lines of one text. Empty ones are dropped."""
    given = value.split("\n") if isinstance(value, str) else value
    if not isinstance(given, list | tuple):
        return given
    return [line for line in given if not isinstance(line, str) or line.strip()]


Tag = Annotated[Name, AfterValidator(_check_tag)]
PageText = Annotated[str, AfterValidator(_read_page_text)]
Gap = Annotated[float, Field(ge=0, le=3600)]
BoxCode = Annotated[Code, Field(ge=1, lt=2**16)]


class ProtocolBlock(ConfigTable):
    """A `[protocol.blocks.NAME]` table. If it has turns, `duration_s` is that of each turn."""

    kind: Literal["turns", "dialogue", "rest", "listen"]
    duration_s: Annotated[float, Field(ge=0.1, le=MAX_BLOCK_S)]
    title: PageText = ""
    text: PageText = ""
    questions: Annotated[
        tuple[PageText, ...], Field(max_length=12), BeforeValidator(_read_questions)
    ] = ()
    speakers: Annotated[Names, Field(min_length=1)] | None = None
    shuffle_speakers: bool = True
    roles: dict[str, Annotated[Tag, AfterValidator(_read_role)]] = Field(default_factory=dict)
    stimuli: Annotated[Names, Field(max_length=1000)] = ()
    every_s: Annotated[float, Field(ge=0.05, le=MAX_BLOCK_S)] | None = None
    shuffle: bool = False
    repeat: Annotated[int, Field(ge=1, le=MAX_PARTS)] = 1
    practice: bool = False
    wait: bool = False
    gap_s: Gap | None = None
    code: BoxCode | None = None

    @model_validator(mode="after")
    def _check_against_kind(self) -> Self:
        turn_keys = self.model_fields_set & {"speakers", "shuffle_speakers"}
        if turn_keys and self.kind != "turns":
            key = min(turn_keys)
            raise WrongKeyError(key, f'has {key}, which only kind = "turns" can have. Take it out.')
        if self.roles and self.kind == "turns":
            raise WrongKeyError("roles", "has roles, but turns bring their own. Use speakers.")
        if self.every_s and not self.stimuli:
            raise WrongKeyError("every_s", "has every_s but no stimuli. Name those to play.")
        if len(self.stimuli) > 1 and not self.every_s:
            raise WrongKeyError("stimuli", "has several stimuli. Add every_s to space them.")
        return self

    def parts(self, name: str, participants: list[str]) -> Iterator[tuple[Label, int | None]]:
        """Yields the label and trigger code of the block, or of each turn in the file's order."""
        roles = dict.fromkeys(participants, ROLES[self.kind]) | self.roles
        if self.kind != "turns":
            yield Label(name, self.practice, roles), self.code
            return
        for turn, speaker in enumerate(self.speakers or participants):
            label = Label(name, self.practice, roles | {speaker: SPEAKER})
            yield label, None if self.code is None else self.code + turn


class Protocol(ConfigTable):
    """The timed blocks of an experiment, in their order."""

    blocks: Annotated[dict[Tag, ProtocolBlock], Field(min_length=1, max_length=MAX_BLOCKS)]
    seed: Annotated[int, Field(ge=0, le=MAX_SEED)] | None = None
    start: Literal["automatic", "manual"] = "automatic"
    gap_s: Gap = 5.0
    countdown: Literal["seconds", "irregular", "off"] = "seconds"
    end_code: BoxCode | None = None
    words: dict[str, PageText] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _require_block_names(cls, table: object) -> object:
        blocks = table.get("blocks") if isinstance(table, dict) else None
        if isinstance(blocks, list) or (isinstance(blocks, dict) and "kind" in blocks):
            raise WrongKeyError(
                "blocks",
                "has a block with no name. Give each a heading such as [protocol.blocks.sports], "
                "in single brackets.",
            )
        return table

    def codes(self, participants: list[str]) -> dict[str, int]:
        """Returns the trigger code of each marker that has one, by its text."""
        codes = {}
        for name, block in self.blocks.items():
            for label, code in block.parts(name, participants):
                if code:
                    codes[label.marker] = code
        if self.end_code:
            codes[BLOCK_END] = self.end_code
        return codes
