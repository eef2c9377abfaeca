"""What is missing from the recordings, or may be mistimed in them."""

from dataclasses import dataclass

import numpy as np
from matplotlib.patches import Patch

from dyadlink.export.dataset.dataset import GAP, BadSpan
from dyadlink.html.numbers import duration, fixed
from dyadlink.html.parts import Collapsible, Finding, Image, Section, Table, Text
from dyadlink.html.plots import COLOURS, drawing, label, png
from dyadlink.report.inputs import ReportInputs
from dyadlink.report.recorded import Aligned
from dyadlink.report.timelines import TimeAxis
from dyadlink.text import counted, join_names

RECORDED, MISSING, DOUBTED = "#BFD9EA", COLOURS[1], COLOURS[2]
WITHIN_RUN = "No data came"
STOPPED = "The site had stopped"
NOT_COPIED = "It is not in the copy"


@dataclass(frozen=True)
class _Lane:
    name: str
    site: str
    is_brain: bool
    spans: list[BadSpan]

    def of(self, is_gap: bool) -> list[BadSpan]:
        return [span for span in self.spans if (span.reason == GAP) == is_gap]


def gaps(inputs: ReportInputs, data: Aligned) -> Section:
    lanes = [_Lane(name, own.site, True, own.bad_spans) for name, own in data.brains.items()]
    lanes += [_Lane(f"{s.name} at {s.site}", s.site, False, s.bad_spans) for s in data.sounds]
    section = Section("Gaps")
    if not lanes:
        return section
    rows = []
    findings = section.findings
    for lane in lanes:
        causes = [_cause(inputs, lane.site, span) for span in lane.spans]
        rows += [
            (lane.name, cause, fixed(span.onset_s, 3), fixed(span.duration_s, 3))
            for span, cause in zip(lane.spans, causes, strict=True)
        ]
        if lane.is_brain:
            findings += _gap_findings(lane, causes, inputs.seconds)
    if data.brains and not findings:
        findings.append(Finding(f"No sample of {join_names(data.brains)} is missing.", "passed"))
    if lacking := [lane for lane in lanes if not lane.is_brain and lane.of(is_gap=True)]:
        worst = max(lacking, key=lambda lane: _sum_s(lane.of(is_gap=True)))
        others = f", and {counted(len(lacking) - 1, 'other')} less" if lacking[1:] else ""
        lack = duration(_sum_s(worst.of(is_gap=True)))
        findings.append(Finding(f"The sound {worst.name} lacks {lack}{others}.", "incomplete"))
    caption = "Each signal over the session. The shortest gaps are drawn wider than they are."
    section.parts = [
        Image(caption, _draw(lanes, TimeAxis(inputs.seconds))),
        Table(
            "Every span that an export annotates as BAD_gap or BAD_unsynchronised.",
            ("Signal", "What happened", "Onset (s)", "Duration (s)"),
            rows,
            2,
        ),
    ]
    if data.notes:
        notes = [Text(note) for note in data.notes]
        section.parts.append(Collapsible("What an export of these recordings would say", notes))
    return section


def _gap_findings(lane: _Lane, causes: list[str], seconds: float) -> list[Finding]:
    findings = []
    early = [span for span, cause in zip(lane.spans, causes, strict=True) if cause == STOPPED]
    if NOT_COPIED in causes:
        lack = duration(_sum_s(lane.of(is_gap=True)))
        text = f"The copy of {lane.name} lacks {lack}. The recording at {lane.site} may have them."
        findings.append(Finding(text, "incomplete"))
    elif lost := [span for span in lane.of(is_gap=True) if span not in early]:
        text = (
            f"{lane.name} lacks {duration(_sum_s(lost))} ({100 * _sum_s(lost) / seconds:.2g} % of "
            f"the session) in {counted(len(lost), 'gap')}, the first at {lost[0].onset_s:.1f} s."
        )
        findings.append(Finding(text, "failed"))
    if early:
        text = f"{lane.name} lacks the last {duration(_sum_s(early))}, as {lane.site} had stopped."
        findings.append(Finding(text, "incomplete"))
    if doubted := lane.of(is_gap=False):
        text = f"For {duration(_sum_s(doubted))} the samples of {lane.name} may be mistimed."
        findings.append(Finding(text, "failed"))
    return findings


def _cause(inputs: ReportInputs, site: str, span: BadSpan) -> str:
    if span.reason != GAP:
        return "Its time could not be checked"
    runs = [run for run in inputs.runs if run.recording.site == site]
    if not runs:
        return NOT_COPIED
    middle_s = span.onset_s + span.duration_s / 2
    if any(run.span_s[0] <= middle_s <= run.span_s[1] for run in runs):
        return WITHIN_RUN
    # An amplifier's last samples fall short of its site's stop by its delay and a block.
    is_after_end = runs[-1].recording.was_closed and span.onset_s > runs[-1].span_s[1] - 0.5
    return STOPPED if is_after_end else "The site was not recording"


def _sum_s(spans: list[BadSpan]) -> float:
    return sum(span.duration_s for span in spans)


def _draw(lanes: list[_Lane], time: TimeAxis) -> bytes:
    with drawing(1.0 + 0.27 * len(lanes)) as figure:
        axes = figure.add_subplot()
        for row, lane in enumerate(lanes):
            time.bars(axes, np.array([0, time.seconds]), row, RECORDED, 12)
            for is_gap, colour, width in ((False, DOUBTED, 3), (True, MISSING, 12)):
                spans = [(span.onset_s, span.onset_s + span.duration_s) for span in lane.of(is_gap)]
                time.bars(axes, np.array(spans), row, colour, width)
        axes.set_yticks(range(len(lanes)), [label(lane.name, 40) for lane in lanes])
        axes.set_ylim(len(lanes) - 0.4, -0.6)
        time.set(axes)
        keys = {"recorded": RECORDED, "missing": MISSING, "time not checked (thin line)": DOUBTED}
        handles = [Patch(color=colour, label=text) for text, colour in keys.items()]
        figure.legend(handles=handles, loc="outside upper right", ncols=3, frameon=False)
        return png(figure)
