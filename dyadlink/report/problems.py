"""The section on problems: every notice that was shown to the operators."""

from dataclasses import dataclass, field

from dyadlink.html.numbers import fixed
from dyadlink.html.parts import Collapsible, Finding, Section, Table
from dyadlink.notices import Notice
from dyadlink.recording.events import NoticeEvent
from dyadlink.report.inputs import ReportInputs
from dyadlink.text import counted

COLUMNS = ("Site", "Message", "First at (s)", "Times")


@dataclass
class _ShownMessage:
    """A message that was shown at `site`, at these times from the session's start."""

    site: str
    text: str
    is_problem: bool
    times_s: list[float] = field(default_factory=list)


def problems_section(inputs: ReportInputs) -> Section:
    """Returns the section, with the problems in a table and the other messages collapsed."""
    messages = _recorded_messages(inputs) if inputs.runs else _replay_messages(inputs)
    problems = [message for message in messages if message.is_problem]
    others = [message for message in messages if not message.is_problem]
    section = Section("Problems")
    if problems:
        count = counted(len(problems), "problem")
        section.findings.append(Finding(f"The operators were shown {count}."))
        caption = "Problems, as shown to the operators. A negative time is before the start."
        section.parts.append(_table(caption, problems))
    else:
        section.findings.append(Finding("The operators were shown no problem.", "passed"))
    if others:
        table = _table("Messages that were not problems.", others)
        section.parts.append(Collapsible(counted(len(others), "other message"), [table]))
    return section


def _recorded_messages(inputs: ReportInputs) -> list[_ShownMessage]:
    """Returns each distinct notice of each site, in the order in which they first appeared."""
    shown: dict[tuple[str, Notice], _ShownMessage] = {}
    for run in inputs.runs:
        site = run.recording.site
        events = run.recording.events(NoticeEvent)
        times_s = run.since_start_s([local_s for local_s, _ in events])
        for time_s, (_, event) in zip(times_s.tolist(), events, strict=True):
            notice = event.notice(site, inputs.sites)
            if (site, notice) not in shown:
                shown[site, notice] = _ShownMessage(site, event.text, notice.is_problem)
            shown[site, notice].times_s.append(time_s)
    # Each site repeats the others' problems. A repeat is omitted if the original is here. They are
    # matched as equal messages, since a recording of an old release has no codes.
    originals = {(site, notice.message) for site, notice in shown if notice.site == site}
    messages = [
        message
        for (site, notice), message in shown.items()
        if notice.site == site or (notice.site, notice.message) not in originals
    ]
    return sorted(messages, key=lambda message: message.times_s[0])


def _replay_messages(inputs: ReportInputs) -> list[_ShownMessage]:
    """Returns the problems in a replay's summary, which have no time."""
    summary = inputs.results[0].summary
    if not summary:
        return []
    return [_ShownMessage("replay", text, True, [float("nan")]) for text in summary.health.problems]


def _table(caption: str, messages: list[_ShownMessage]) -> Table:
    rows = [
        (message.site, message.text, fixed(message.times_s[0], 1), str(len(message.times_s)))
        for message in messages
    ]
    return Table(caption, COLUMNS, rows, n_labels=2)
