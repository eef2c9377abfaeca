"""What the operators were told."""

from dyadlink.html.numbers import fixed
from dyadlink.html.parts import Collapsible, Finding, Section, Table
from dyadlink.notices import Notice
from dyadlink.recording.events import NoticeEvent
from dyadlink.report.inputs import ReportInputs
from dyadlink.text import counted

COLUMNS = ("Site", "Message", "First at (s)", "Times")


def problems(inputs: ReportInputs) -> Section:
    told: dict[tuple[str, Notice], list[float]] = {}
    shown: dict[tuple[str, Notice], str] = {}
    sites = [run.recording.site for run in inputs.runs]
    for run in inputs.runs:
        recording = run.recording
        events = recording.events(NoticeEvent)
        times_s = run.seconds_of([local_s for local_s, _ in events])
        for time_s, (_, event) in zip(times_s.tolist(), events, strict=True):
            key = (recording.site, event.notice(recording.site, sites))
            told.setdefault(key, []).append(time_s)
            shown[key] = event.text
    # Each site repeats the others' problems. By message, as either may have run an old release.
    first_hand = {(site, notice.message) for site, notice in told if notice.site == site}
    rows: dict[bool, list[tuple[str, ...]]] = {True: [], False: []}
    for (site, notice), at_s in sorted(told.items(), key=lambda item: item[1][0]):
        if notice.site == site or (notice.site, notice.message) not in first_hand:
            row = (site, shown[site, notice], fixed(at_s[0], 1), str(len(at_s)))
            rows[notice.is_problem].append(row)
    if not inputs.runs and (summary := inputs.results[0].summary):
        rows[True] = [("replay", text, fixed(None, 1), "1") for text in summary.health.problems]

    section = Section("Problems")
    count = counted(len(rows[True]), "problem")
    section.findings = [
        Finding(f"The operators were told of {count}. The first: {rows[True][0][1]}", "incomplete")
        if rows[True]
        else Finding("The operators were told of none.", "passed")
    ]
    section.findings += [
        Finding(f"A part of {one.summary.health.site} failed during the run.", "failed")
        for one in inputs.results
        if one.summary and not one.summary.health.complete
    ]
    caption = "Problems, as the operators were told. A negative time is before the start."
    section.parts = [Table(caption, COLUMNS, rows[True], 2)] if rows[True] else []
    if rows[False]:
        table = Table("Messages that were no problems.", COLUMNS, rows[False], 2)
        section.parts.append(Collapsible(counted(len(rows[False]), "other message"), [table]))
    return section
