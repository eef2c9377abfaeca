"""The faults of the protocol: blocks that were skipped or ran again, and an early end."""

from dyadlink.assessment.facts import BlockProgress, SessionFacts
from dyadlink.assessment.faults import Fault, severity_of_loss, worst
from dyadlink.assessment.findings import DIGITS, FindingCode, SessionFinding
from dyadlink.assessment.spans import union
from dyadlink.notices import Severity
from dyadlink.text import counted, join_names, percent

# A session's end is rounded to a hop of the analysis, which can take this much from its last block.
TOLERANCE_S = 0.25
MAX_NAMED_BLOCKS = 6


def protocol_findings(facts: SessionFacts) -> list[SessionFinding]:
    """Returns a finding each on the blocks that were passed over, never reached or run again."""
    blocks = list(facts.blocks)
    n_begun = max((at + 1 for at, block in enumerate(blocks) if block.ran), default=0)
    n_passed = max(0, n_begun - 1)
    skipped = [block for block in blocks[:n_passed] if _lacks(block) and not block.is_practice]
    unfinished = [block for block in blocks[n_passed:] if _lacks(block) and facts.is_over]
    planned_s = sum(block.planned_s for block in blocks)
    findings = []
    if unfinished:
        findings.append(_unfinished(facts, unfinished, planned_s))
    if skipped:
        findings.append(_skipped(skipped, planned_s))
    if repeated := [block for block in blocks if block.replaced]:
        findings.append(_repeated(facts, repeated))
    if doubled := [block for block in blocks if block.also_ran and not block.is_practice]:
        findings.append(_ran_twice(facts, doubled))
    return findings


def _lacks(block: BlockProgress) -> bool:
    return not block.ran or block.ran_s < block.planned_s - TOLERANCE_S


def _unfinished(
    facts: SessionFacts, blocks: list[BlockProgress], planned_s: float
) -> SessionFinding:
    block = blocks[0]
    position = f"block {block.number} of {len(facts.blocks)} ({block.label})"
    end_s = max((stop_s for one in facts.blocks for _, stop_s in one.ran), default=None)
    if end_s is None:
        what = "The protocol was never started"
    else:
        what = f"The protocol ended {'in' if block.ran else 'before'} {position}, at {end_s:.1f} s"
    code = FindingCode.PROTOCOL_UNFINISHED
    return _finding(code, what, blocks, planned_s, end_s or 0.0, facts.seconds)


def _skipped(blocks: list[BlockProgress], planned_s: float) -> SessionFinding:
    what = f"The protocol skipped all or part of {_names(blocks)}"
    cuts_s = [block.ran[-1][1] for block in blocks if block.ran]
    start_s = min(cuts_s, default=None)
    end_s = max(cuts_s, default=None)
    return _finding(FindingCode.BLOCK_SKIPPED, what, blocks, planned_s, start_s, end_s)


def _repeated(facts: SessionFacts, blocks: list[BlockProgress]) -> SessionFinding:
    return Fault(
        FindingCode.BLOCK_REPEATED,
        f"The operator had {_names(blocks)} repeated. What that replaces ran",
        union(span for block in blocks for span in block.replaced),
        "The means across blocks and `analyze` leave it out.",
        most=Severity.INFO,
    ).finding(facts.seconds)


def _ran_twice(facts: SessionFacts, blocks: list[BlockProgress]) -> SessionFinding:
    return Fault(
        FindingCode.BLOCK_RAN_TWICE,
        f"After a jump back, {_names(blocks)} ran more than once, and so also",
        union(span for block in blocks for span in block.also_ran),
        "Every run counts, unless it is marked as bad.",
        most=Severity.WARNING,
    ).finding(facts.seconds)


def _names(blocks: list[BlockProgress]) -> str:
    return join_names((f"block {one.number} ({one.label})" for one in blocks), MAX_NAMED_BLOCKS)


def _finding(
    code: FindingCode,
    what: str,
    blocks: list[BlockProgress],
    planned_s: float,
    start_s: float | None,
    end_s: float | None,
) -> SessionFinding:
    lost_s = sum(block.planned_s - block.ran_s for block in blocks)
    lost = f"{lost_s:.1f} s of {counted(len(blocks), 'block')}"
    return SessionFinding(
        code,
        worst(Severity.WARNING, severity_of_loss(lost_s, planned_s)),
        f"{what}, so {lost} did not run ({percent(lost_s / planned_s)} of the protocol).",
        start=None if start_s is None else round(start_s, DIGITS),
        end=None if end_s is None else round(end_s, DIGITS),
        seconds=round(lost_s, DIGITS),
    )
