"""Checks `[protocol]` against the rest of its session file, and resolves the names in it."""

from collections.abc import Iterable

from dyadlink.config.diagnostics.messages import SessionFileError, error_at
from dyadlink.config.protocol import MAX_PARTS, PRACTICE, WORDS, Protocol, ProtocolBlock, why_no_tag
from dyadlink.config.session import Session
from dyadlink.config.triggers import timecode_bit, why_unsendable
from dyadlink.text import dotted, fold, lookup, quote, suggest


def resolve_protocol(session: Session) -> Protocol | None:
    """Returns the protocol with every reference spelled as the thing that it names."""
    protocol = session.protocol
    if protocol is None:
        return None
    _check_participant_names(session)
    _check_unique(protocol.blocks, ("protocol", "blocks"))
    blocks = {name: _resolve_block(session, name, block) for name, block in protocol.blocks.items()}
    _check_length(session, blocks)
    words = _resolve_words(protocol.words, blocks)
    protocol = protocol.model_copy(update={"blocks": blocks, "words": words})
    _check_codes(session, protocol)
    return protocol


def _check_participant_names(session: Session) -> None:
    """Each becomes a tag in the blocks' markers."""
    for name in session.participants:
        if reason := why_no_tag(name):
            raise SessionFileError(
                f"the name {quote(name)} {reason}. With a protocol, choose another.",
                *("participants", name),
            )


def _check_length(session: Session, blocks: dict[str, ProtocolBlock]) -> None:
    n_parts = 0
    for name, block in blocks.items():
        n_parts += block.repeat * len(list(block.parts(name, list(session.participants))))
    if n_parts > MAX_PARTS:
        raise SessionFileError(
            f"the protocol has {n_parts} blocks, with their turns and repeats. Keep to the limit "
            f"of {MAX_PARTS}.",
            "protocol",
        )


def _resolve_block(session: Session, name: str, block: ProtocolBlock) -> ProtocolBlock:
    table = ("protocol", "blocks", name)
    if fold(name) == PRACTICE and not block.practice:
        raise error_at(
            table, "would count in the results. Add practice = true to it, or choose another name."
        )
    _check_unique(block.speakers or (), (*table, "speakers"))
    _check_unique(block.roles, (*table, "roles"))
    people = session.participants
    speakers = _resolve_all(block.speakers or (), people, "participant", (*table, "speakers"))
    role_holders = _resolve_all(block.roles, people, "participant", (*table, "roles"))
    roles = dict(zip(role_holders, block.roles.values(), strict=True))
    stimuli = _resolve_all(block.stimuli, session.stimuli, "stimulus", (*table, "stimuli"))
    return block.model_copy(
        update={"speakers": speakers or None, "roles": roles, "stimuli": stimuli}
    )


def _resolve_words(words: dict[str, str], blocks: dict[str, ProtocolBlock]) -> dict[str, str]:
    """A key of `words` is one of the participant page's own texts, or a role in some block."""
    keys = ("protocol", "words")
    known = dict.fromkeys(WORDS)
    for block in blocks.values():
        known |= dict.fromkeys(block.roles.values())
    names = _resolve_all(words, known, "word of the page", keys)
    _check_unique(words, keys)
    return dict(zip(names, words.values(), strict=True))


def _resolve_all(
    names: Iterable[str], known: Iterable[str], what: str, keys: tuple[str, ...]
) -> tuple[str, ...]:
    """Returns the known spelling of each name at `keys`. Each should be a `what`."""
    resolved = []
    for name in names:
        found = lookup(name, known)
        if found is None:
            raise SessionFileError(
                f"{dotted(*keys)} has {quote(name)}, which is no {what}. {suggest(name, known)}",
                *keys,
                name,
            )
        resolved.append(found)
    return tuple(resolved)


def _check_unique(names: Iterable[str], keys: tuple[str, ...]) -> None:
    seen = set()
    for name in names:
        if fold(name) in seen:
            raise SessionFileError(
                f"{dotted(*keys)} has {quote(name)} twice, letter case aside. Keep one.",
                *keys,
                name,
            )
        seen.add(fold(name))


def _check_codes(session: Session, protocol: Protocol) -> None:
    """Each trigger code must have one meaning, and every site's box must be able to send it."""
    codes: list[tuple[int | None, tuple[str, ...]]] = []
    for name, block in protocol.blocks.items():
        for _, code in block.parts(name, list(session.participants)):
            codes.append((code, ("protocol", "blocks", name, "code")))
    codes.append((protocol.end_code, ("protocol", "end_code")))
    first_places: dict[int, tuple[str, ...]] = {}
    for code, keys in codes:
        if code is None:
            continue
        first = first_places.setdefault(code, keys)
        if first != keys:
            raise SessionFileError(
                f"{dotted(*first)} and {dotted(*keys)} both send the code {code}; a block with "
                "turns takes one code for each speaker. Give each its own.",
                *keys,
            )
        _check_sendable(session, code, keys)


def _check_sendable(session: Session, code: int, keys: tuple[str, ...]) -> None:
    for name, site in session.sites.items():
        box = site.trigger_box
        if box is None:
            continue
        if reason := why_unsendable(code, box.lines, timecode_bit(box, site.timecode)):
            raise error_at(
                keys,
                f"sends {code}, which the box at {name} cannot: {reason}. Choose another code.",
            )
