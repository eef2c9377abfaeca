"""What a study says of its sessions' verdicts: in the terminal, in the report and in its JSON."""

from collections.abc import Collection

from dyadlink.analysis_offline.study import Study
from dyadlink.assessment.findings import Assessment, SessionVerdict
from dyadlink.html.parts import Finding, Section, Table, Text
from dyadlink.text import counted, join_names

NO_VERDICT = (
    "It has no verdict, as its export is from before there were any. Only its signals were "
    "assessed: export it again to have the rest checked."
)
WHAT_IS_LEFT_OUT = (
    "Bad channels and stretches are left out. Any other finding, such as a muted route or a delay, "
    "is in the data that were analysed."
)
REMEDY = "To leave a session out, take it out of the study's folder or table."
COLUMNS = ("Session", "Verdict", "Analysed", "Severity", "Code", "Finding")


def verdict_lines(name: str, assessment: Assessment | None) -> list[str]:
    """Returns the lines that `report` and `export` print of a session, after its name."""
    first, *findings = assessment.lines() if assessment else [NO_VERDICT]
    return [f"{name}: {first}", *findings]


def stored_verdict(assessment: Assessment | None) -> dict[str, object] | None:
    """Returns a session's entry in analysis.json."""
    if assessment is None:
        return None
    return {"verdict": assessment.verdict, "findings": assessment.findings}


def with_verdict(study: Study, verdict: SessionVerdict, among: Collection[str]) -> list[str]:
    """Returns the names of those sessions that have this verdict."""
    return [
        name
        for name, assessment in study.assessments.items()
        if name in among and assessment and assessment.verdict is verdict
    ]


def verdict_warning(study: Study, analysed: Collection[str]) -> str:
    """Names the analysed sessions that are not usable as they are. It is empty if there is none."""
    parts = [
        f"{counted(len(names), 'session')} with the verdict {verdict} ({join_names(names)})"
        for verdict in (SessionVerdict.UNUSABLE, SessionVerdict.CHECK)
        if (names := with_verdict(study, verdict, analysed))
    ]
    if not parts:
        return ""
    return f"The analysis includes {' and '.join(parts)}. {WHAT_IS_LEFT_OUT} {REMEDY}"


def verdicts_section(study: Study, analysed: Collection[str]) -> Section:
    """Returns a table of every session's findings. What lowers a verdict also leads the page."""
    section = Section("Sessions")
    rows = []
    for name, assessment in study.assessments.items():
        verdict = assessment.verdict if assessment else "none"
        session = (name, verdict, "yes" if name in analysed else "no")
        rows += [(*session, *cells) for cells in _finding_cells(assessment)]
        if name in analysed and (finding := _lead_finding(name, assessment)):
            section.findings.append(finding)
    caption = "Each session's verdict and findings."
    section.parts.append(Table(caption, COLUMNS, rows, max_rows=len(rows)))
    if warning := verdict_warning(study, analysed):
        section.parts.append(Text(warning))
    return section


def _finding_cells(assessment: Assessment | None) -> list[tuple[str, str, str]]:
    if assessment is None:
        return [("", "", NO_VERDICT)]
    if not assessment.findings:
        return [("", "", "No fault was found.")]
    return [
        (one.severity, one.code, " ".join(part.text for part in (one, *one.consequences)))
        for one in assessment.findings
    ]


def _lead_finding(name: str, assessment: Assessment | None) -> Finding | None:
    if assessment is None:
        return Finding(f"{name}: {NO_VERDICT}", "incomplete")
    if not assessment.problems:
        return None
    return Finding(
        f"{name} has the verdict {assessment.verdict}, and is in the analysis.",
        "failed" if assessment.verdict is SessionVerdict.UNUSABLE else "incomplete",
        details=[finding.text for finding in assessment.findings],
    )
