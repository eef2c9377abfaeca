"""How much of each block of a protocol has run, by the protocol's own markers."""

from collections.abc import Iterable

from dyadlink.analysis_online.summary.blocks import BlockRules, find_blocks, replaced_numbers
from dyadlink.assessment.facts import BlockProgress, TimeSpan
from dyadlink.assessment.spans import total_s
from dyadlink.config.protocol import BLOCK_END, FINISHED, MOVED, SPEAKER, TALKER
from dyadlink.protocol.schedule import ProtocolStep
from dyadlink.protocol.state import DIGITS

_ACTIONS = {action: f"protocol {word}" for action, word in MOVED.items()}
_JUMP = " to block "


def block_progress(
    steps: list[ProtocolStep], markers: Iterable[tuple[float, str]], until_s: float
) -> tuple[BlockProgress, ...]:
    """Returns every planned block. Of its runs that no repeat has replaced, the longest counts.

    `markers` are the protocol's, in order, each with its seconds from the session's start.
    """
    blocks = [step for step in steps if not step.is_gap]
    markers = list(markers)
    marked = find_blocks(markers, BlockRules({}), until_s)
    numbers = replaced_numbers(marked)
    replaced_starts_s = {block.start_s for block in marked if block.number in numbers}
    runs: list[list[list[TimeSpan]]] = [[] for _ in blocks]
    for index, spans in _tries(blocks, markers, until_s):
        runs[index].append(spans)
    return tuple(
        _progress(step, own, replaced_starts_s) for step, own in zip(blocks, runs, strict=True)
    )


def _progress(
    step: ProtocolStep, runs: list[list[TimeSpan]], replaced_starts_s: set[float]
) -> BlockProgress:
    replaced = [run for run in runs if run[0][0] in replaced_starts_s]
    counted = [run for run in runs if run not in replaced]
    ran = max(reversed(counted), key=total_s, default=[])
    return BlockProgress(
        step.number,
        str(step.label),
        step.duration_s,
        tuple(ran),
        step.label.is_practice,
        replaced=tuple(span for run in replaced for span in run),
        also_ran=tuple(span for run in counted if run is not ran for span in run),
        speakers=tuple(who for who, role in step.label.roles.items() if role in (SPEAKER, TALKER)),
    )


def _tries(
    blocks: list[ProtocolStep], markers: Iterable[tuple[float, str]], until_s: float
) -> list[tuple[int, list[TimeSpan]]]:
    """Returns each time that a block was begun: its index, and the spans between its pauses."""
    labels = [step.label.marker for step in blocks]
    tries: list[tuple[int, list[TimeSpan]]] = []
    next_index = 0
    has_jumped = False
    is_running = False
    is_paused_in_block = False
    for time_s, text in markers:
        if time_s >= until_s:
            break
        if text == BLOCK_END and is_running:
            _, spans = tries[-1]
            spans[-1] = (spans[-1][0], time_s)
            is_running = False
        elif text == FINISHED and not has_jumped:
            tries = _counted_from_the_end(labels, tries)
        elif text in labels:
            if not (is_paused_in_block and labels[tries[-1][0]] == text):
                index = labels.index(text, next_index if text in labels[next_index:] else 0)
                tries.append((index, []))
                next_index = index + 1
            tries[-1][1].append((time_s, until_s))
            is_running = True
            is_paused_in_block = False
        elif text.startswith(_ACTIONS["pause"]):
            # A pause ends the running block, by a marker of the same time.
            is_paused_in_block = bool(tries) and _was_cut(blocks, *tries[-1], time_s)
        elif text.startswith(tuple(_ACTIONS.values())) and not text.startswith(_ACTIONS["resume"]):
            is_paused_in_block = False
            _, jump, number = text.rpartition(_JUMP)
            if jump and number.isdecimal():
                next_index = int(number) - 1
                has_jumped = True
    return tries


def _counted_from_the_end(
    labels: list[str], tries: list[tuple[int, list[TimeSpan]]]
) -> list[tuple[int, list[TimeSpan]]]:
    """No marker says at which of several like blocks a protocol started, but its finish does."""
    first = len(labels) - len(tries)
    if first < 0 or [labels[index] for index, _ in tries] != labels[first:]:
        return tries
    return [(index, spans) for index, (_, spans) in enumerate(tries, first)]


def _was_cut(blocks: list[ProtocolStep], index: int, spans: list[TimeSpan], at_s: float) -> bool:
    """Whether a block ended at that time, with some of it still to run."""
    _, stop_s = spans[-1]
    return stop_s == at_s and round(blocks[index].duration_s - total_s(spans), DIGITS) > 0
