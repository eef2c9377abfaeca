"""What `analyze` prints of the checked sessions: what is alike once, and the warnings apart."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from msgspec import structs

from dyadlink.analysis_offline.checking import CheckedSession
from dyadlink.analysis_offline.verdicts import verdict_lines
from dyadlink.text import counted, join_names

# Fewer that are alike are printed in full.
MIN_ALIKE = 5
MAX_NAMED = 4


class _Statement(NamedTuple):
    """One participant's description, or one session's verdict, as `lines`."""

    session: str
    lines: list[str]


def routine_lines(checked: Mapping[str, CheckedSession]) -> Iterator[str]:
    """Yields what was read, and the verdicts that find no problem. The report has each in full."""
    alike: dict[str, list[_Statement]] = {}
    verdicts: dict[tuple[str, ...], list[_Statement]] = {}
    statements = []
    for name, (summary, _) in checked.items():
        for text in summary.descriptions:
            statement = _Statement(name, [f"{name}: {text}"])
            statements.append(statement)
            if text in summary.routine:
                alike.setdefault(summary.routine[text], []).append(statement)
        if summary.assessment and not summary.assessment.problems:
            statement = _Statement(name, verdict_lines(name, summary.assessment))
            statements.append(statement)
            verdicts.setdefault(tuple(summary.assessment.lines()), []).append(statement)
    covered = []
    for shared, group in alike.items():
        if len(group) >= MIN_ALIKE:
            yield f"{counted(len(group), 'participant')} in {_sessions(group, checked)}: {shared}"
            covered += group
    for (first, *findings), group in verdicts.items():
        if len(group) >= MIN_ALIKE:
            yield from [f"In {_sessions(group, checked)}: {first}", *findings]
            covered += group
    for statement in statements:
        if statement not in covered:
            yield from statement.lines


def warning_lines(checked: Mapping[str, CheckedSession]) -> Iterator[str]:
    """Yields each session's warnings, and its verdict with the findings that lower it."""
    for name, (summary, roster) in checked.items():
        assessment = summary.assessment
        problems = assessment.problems if assessment else []
        # A sentence that the verdict has, or a cause for leaving someone out, is printed there.
        elsewhere = [roster.refusal, *roster.excluded.values()]
        has_cause_for_each = roster.excluded and not roster.caps and not roster.refusal
        shown = [] if has_cause_for_each else problems
        if shown:
            elsewhere += [*summary.restated, *(finding.text for finding in shown)]
        for text in summary.warnings:
            if not any(text in other for other in elsewhere):
                yield f"{name}: {text}"
        if assessment is None:
            yield from verdict_lines(name, None)
        elif problems:
            yield from verdict_lines(name, structs.replace(assessment, findings=tuple(shown)))


def _sessions(group: list[_Statement], checked: Mapping[str, CheckedSession]) -> str:
    """Names the group's sessions, or the others if those are few."""
    names = list(dict.fromkeys(statement.session for statement in group))
    others = [name for name in checked if name not in names]
    count = counted(len(names), "session")
    if not others:
        return count
    if len(others) <= MAX_NAMED < len(names):
        return f"{count} (not {join_names(others)})"
    return f"{count} ({join_names(names, MAX_NAMED)})"
