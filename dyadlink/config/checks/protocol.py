"""Checks a protocol against the rest of its session file, and settles how names are spelled."""

from collections.abc import Iterable

from dyadlink.config.diagnostics.messages import SessionFileError
from dyadlink.config.protocol import MAX_PARTS, PRACTICE, WORDS, Protocol, ProtocolBlock, why_no_tag
from dyadlink.config.session import Session
from dyadlink.config.triggers import timecode_bit, why_unsendable
from dyadlink.text import dotted, fold, lookup, quote, suggest


def resolve_protocol(session: Session) -> Protocol | None:
    if (protocol := session.protocol) is None:
        return None
    for name in session.participants:
        if why := why_no_tag(name):
            raise SessionFileError(
                f"the name {quote(name)} {why}. With a protocol, choose another.",
                *("participants", name),
            )
    _check_once(protocol.blocks, "protocol", "blocks")
    blocks = {name: _block(session, name, block) for name, block in protocol.blocks.items()}
    n_parts = sum(
        block.repeat * len(list(block.parts(name, list(session.participants))))
        for name, block in blocks.items()
    )
    if n_parts > MAX_PARTS:
        raise SessionFileError(
            f"the protocol has {n_parts} blocks, with their turns and repeats. Keep to the limit "
            f"of {MAX_PARTS}.",
            "protocol",
        )
    known = [*WORDS, *(role for block in blocks.values() for role in block.roles.values())]
    names = _known(protocol.words, dict.fromkeys(known), "word of the page", "protocol", "words")
    _check_once(protocol.words, "protocol", "words")
    words = dict(zip(names, protocol.words.values(), strict=True))
    protocol = protocol.model_copy(update={"blocks": blocks, "words": words})
    _check_codes(session, protocol)
    return protocol


def _block(session: Session, name: str, block: ProtocolBlock) -> ProtocolBlock:
    place = ("protocol", "blocks", name)
    people = session.participants
    if fold(name) == PRACTICE and not block.practice:
        raise SessionFileError(
            f"{dotted(*place)} would count in the results. Add practice = true to it, or choose "
            "another name.",
            *place,
        )
    _check_once(block.speakers or (), *place, "speakers")
    _check_once(block.roles, *place, "roles")
    speakers = _known(block.speakers or (), people, "participant", *place, "speakers")
    cast = _known(block.roles, people, "participant", *place, "roles")
    return block.model_copy(
        update={
            "speakers": speakers or None,
            "roles": dict(zip(cast, block.roles.values(), strict=True)),
            "stimuli": _known(block.stimuli, session.stimuli, "stimulus", *place, "stimuli"),
        }
    )


def _known(names: Iterable[str], known: Iterable[str], what: str, *keys: str) -> tuple[str, ...]:
    found = []
    for name in names:
        if (spelled := lookup(name, known)) is None:
            raise SessionFileError(
                f"{dotted(*keys)} has {quote(name)}, which is no {what}. {suggest(name, known)}",
                *(*keys, name),
            )
        found.append(spelled)
    return tuple(found)


def _check_once(names: Iterable[str], *keys: str) -> None:
    seen = set()
    for name in names:
        if fold(name) in seen:
            raise SessionFileError(
                f"{dotted(*keys)} has {quote(name)} twice, letter case aside. Keep one.",
                *(*keys, name),
            )
        seen.add(fold(name))


def _check_codes(session: Session, protocol: Protocol) -> None:
    codes: list[tuple[int | None, tuple[str, ...]]] = [
        (code, ("protocol", "blocks", name, "code"))
        for name, block in protocol.blocks.items()
        for _, code in block.parts(name, list(session.participants))
    ]
    owners: dict[int, tuple[str, ...]] = {}
    for code, keys in [*codes, (protocol.end_code, ("protocol", "end_code"))]:
        if code is None:
            continue
        if (owner := owners.setdefault(code, keys)) != keys:
            raise SessionFileError(
                f"{dotted(*owner)} and {dotted(*keys)} both send the code {code}; a block with "
                "turns takes one code for each speaker. Give each its own.",
                *keys,
            )
        for name, site in session.sites.items():
            box = site.trigger_box
            if box and (why := why_unsendable(code, box.lines, timecode_bit(box, site.timecode))):
                raise SessionFileError(
                    f"{dotted(*keys)} sends {code}, which the box at {name} cannot: {why}. Choose "
                    "another code.",
                    *keys,
                )
