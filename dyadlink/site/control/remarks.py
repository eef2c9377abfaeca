"""Tells an operator's remark from a marker that is typed in order to open or close a block.

Whatever reads markers takes "Block 2 is noisy" for the start of a block named "2 is noisy". So
such a text is told apart where it is typed, and recorded as a note.
"""

import re

from dyadlink.analysis_online.summary.blocks import BlockRules
from dyadlink.config import Session
from dyadlink.text import fold

# "block", a space, the block's name, and perhaps "end". Nobody writes a remark as "block/NAME".
_TYPED_BLOCK = re.compile(r"block[:_/]* (.+?)( end)?", re.IGNORECASE)
_PUNCTUATION = re.compile(r"[,:;!?]")
# As in "block eyes shut". A protocol marks its blocks itself, so there a second word is a remark.
MAX_NAME_WORDS = 2
MAX_NAME_WORDS_IN_PROTOCOL = 1


def is_remark(text: str, session: Session) -> bool:
    """Whether a typed text would act on the blocks, although it reads as a sentence."""
    named = session.analysis.blocks
    own_markers = {fold(one) for block in named.values() for one in (*block.start, *block.end)}
    boundary = BlockRules(named).boundary(0.0, text)
    if boundary is None or fold(text) in own_markers:
        return False
    if boundary.action:  # as in "protocol paused for a break"
        return True
    typed = _TYPED_BLOCK.fullmatch(" ".join(text.split()))
    if typed is None:
        return False
    name, _, _ = typed[1].partition("/")  # its tags follow
    n_words = len(name.split())
    max_words = MAX_NAME_WORDS_IN_PROTOCOL if session.protocol else MAX_NAME_WORDS
    return n_words > max_words or (n_words > 1 and bool(_PUNCTUATION.search(name)))


def describe_effect(text: str, session: Session) -> str:
    """Returns a sentence on what a marker does to the blocks, or "" if it does nothing."""
    boundary = BlockRules(session.analysis.blocks).boundary(0.0, text)
    if boundary is None:
        return ""
    if boundary.opens:
        return f'It ends any open block, and is the marker of block "{boundary.opens}".'
    return "It is the marker that ends a block."
