"""The section on gaps: what is missing from the recordings, or is spoiled or mistimed."""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from matplotlib.patches import Patch

from dyadlink.assessment.quality import SignalQuality
from dyadlink.assessment.signal_words import MAX_NAMED
from dyadlink.export.dataset.dataset import GAP, UNSYNCHRONISED, AlignedBrain, BadSpan
from dyadlink.html.numbers import duration, fixed
from dyadlink.html.parts import Collapsible, Finding, Image, Section, Table, Text
from dyadlink.html.plots import COLOURS, drawing, label, png
from dyadlink.report.aligned import AlignedData
from dyadlink.report.inputs import ReportInputs
from dyadlink.report.timelines import TimeAxis
from dyadlink.signals import Floats
from dyadlink.text import join_names

RECORDED_COLOUR = "#BFD9EA"
MISSING_COLOUR = COLOURS[1]
UNSYNCHRONISED_COLOUR = COLOURS[2]
SPOILED_COLOUR = "#6A3D9A"
# An amplifier's last samples fall short of its site's stop by its delay and a data chunk.
STOP_MARGIN_S = 0.5


class _Cause(Enum):
    """Why a span is bad. The value is what the table says."""

    NO_DATA = "No data came"
    NOT_RECORDING = "The site was not recording"
    STOPPED = "The site had stopped"
    NOT_COPIED = "It is not in the raw-data copy"
    UNSYNCHRONISED = "Its time could not be checked"
    SPOILED = "Not usable"


@dataclass(frozen=True)
class _SignalGaps:
    """The bad spans of a participant's EEG or MEG, or of an audio track, each with its cause."""

    name: str
    site: str
    spans: list[tuple[BadSpan, _Cause]]

    def caused_by(self, *causes: _Cause) -> list[BadSpan]:
        return [span for span, cause in self.spans if cause in causes]

    @property
    def missing(self) -> list[BadSpan]:
        return [span for span, _ in self.spans if span.reason == GAP]


def gaps_section(inputs: ReportInputs, data: AlignedData) -> Section:
    """Returns the section, with a plot of every signal and a table of every bad span."""
    brains = [
        _find_causes(inputs, name, brain.site, brain.bad_spans)
        for name, brain in data.brains.items()
    ]
    sounds = [
        _find_causes(inputs, f"{sound.name} at {sound.site}", sound.site, sound.bad_spans)
        for sound in data.sounds
    ]
    signals = brains + sounds
    section = Section("Gaps")
    if not signals:
        return section
    section.findings = [finding for brain in brains for finding in _copy_findings(brain)]
    for quality in data.assessment.qualities:
        section.findings += _channel_findings(quality)
    plot = _draw(signals, TimeAxis(inputs.seconds))
    explanation = "The shortest gaps are drawn wider than they are."
    section.parts = [Image("Each signal over the session", plot, explanation), _table(signals)]
    section.parts += _channel_parts(data.brains)
    if data.notes:
        notes = [Text(note) for note in data.notes]
        section.parts.append(Collapsible("What an export of these recordings would say", notes))
    return section


def _find_causes(inputs: ReportInputs, name: str, site: str, spans: list[BadSpan]) -> _SignalGaps:
    return _SignalGaps(name, site, [(span, _cause(inputs, site, span)) for span in spans])


def _cause(inputs: ReportInputs, site: str, span: BadSpan) -> _Cause:
    if span.reason != GAP:
        return _Cause.UNSYNCHRONISED if span.reason == UNSYNCHRONISED else _Cause.SPOILED
    runs = inputs.runs_at(site)
    if not runs:
        return _Cause.NOT_COPIED
    middle_s = span.onset_s + span.duration_s / 2
    if any(run.start_s <= middle_s <= run.stop_s for run in runs):
        return _Cause.NO_DATA
    last = runs[-1]
    if last.recording.was_closed and span.onset_s > last.stop_s - STOP_MARGIN_S:
        return _Cause.STOPPED
    return _Cause.NOT_RECORDING


def _copy_findings(brain: _SignalGaps) -> list[Finding]:
    not_copied = brain.caused_by(_Cause.NOT_COPIED)
    if not not_copied:
        return []
    lacking = duration(sum(span.duration_s for span in not_copied))
    text = (
        f"The raw-data copy of {brain.name} lacks {lacking}. The recording at {brain.site} may "
        "have them."
    )
    return [Finding(text)]


def _channel_findings(quality: SignalQuality) -> list[Finding]:
    """Names the channels that were bad, but too briefly for the verdict to tell of them."""
    for_good = quality.bad_channels
    passing = [channel for channel in quality.channels if channel not in for_good]
    if not passing:
        return []
    passing.sort(key=lambda channel: -channel.seconds)
    names = [f"{one.name} ({duration(one.seconds)}, {one.reasons[0]})" for one in passing]
    listed = join_names(names, MAX_NAMED)
    return [Finding(f"Channels of {quality.participant} that were bad for a while: {listed}.")]


def _channel_parts(brains: dict[str, AlignedBrain]) -> list[Collapsible]:
    rows = []
    for name, brain in brains.items():
        for span in sorted(brain.channel_spans, key=lambda span: span.onset_s):
            channels = [brain.info["ch_names"][row] for row in brain.channel_spans[span]]
            rows.append((name, join_names(channels, MAX_NAMED), span.reason, *_times(span)))
    if not rows:
        return []
    caption = "Every span that an export annotates as bad in some channels only."
    columns = ("Participant", "Channels", "Annotation", "Onset (s)", "Duration (s)")
    table = Table(caption, columns, rows, n_labels=3)
    return [Collapsible("Bad stretches of single channels", [table])]


def _describe(span: BadSpan, cause: _Cause) -> str:
    return f"{cause.value}: {span.reason}" if cause is _Cause.SPOILED else cause.value


def _times(span: BadSpan) -> tuple[str, str]:
    return fixed(span.onset_s, 3), fixed(span.duration_s, 3)


def _table(signals: list[_SignalGaps]) -> Table:
    rows = [
        (signal.name, _describe(span, cause), *_times(span))
        for signal in signals
        for span, cause in signal.spans
    ]
    caption = "Every span that an export annotates as bad in a whole signal."
    columns = ("Signal", "What happened", "Onset (s)", "Duration (s)")
    return Table(caption, columns, rows, n_labels=2)


def _draw(signals: list[_SignalGaps], time_axis: TimeAxis) -> bytes:
    whole_session_s = np.array([0, time_axis.seconds])
    with drawing(1.0 + 0.27 * len(signals)) as figure:
        axes = figure.add_subplot()
        for row, signal in enumerate(signals):
            unsynchronised_s = _edges_s(signal.caused_by(_Cause.UNSYNCHRONISED))
            spoiled_s = _edges_s(signal.caused_by(_Cause.SPOILED))
            time_axis.draw_spans(axes, whole_session_s, row, RECORDED_COLOUR, linewidth=12)
            time_axis.draw_spans(axes, spoiled_s, row, SPOILED_COLOUR, linewidth=12)
            time_axis.draw_spans(axes, unsynchronised_s, row, UNSYNCHRONISED_COLOUR, linewidth=3)
            time_axis.draw_spans(axes, _edges_s(signal.missing), row, MISSING_COLOUR, linewidth=12)
        axes.set_yticks(range(len(signals)), [label(signal.name, 40) for signal in signals])
        axes.set_ylim(len(signals) - 0.4, -0.6)
        time_axis.apply(axes)
        handles = [
            Patch(color=RECORDED_COLOUR, label="recorded"),
            Patch(color=MISSING_COLOUR, label="missing"),
            Patch(color=SPOILED_COLOUR, label="recorded, but not usable"),
            Patch(color=UNSYNCHRONISED_COLOUR, label="time not checked (thin line)"),
        ]
        figure.legend(handles=handles, loc="outside upper right", ncols=4, frameon=False)
        return png(figure)


def _edges_s(spans: list[BadSpan]) -> Floats:
    return np.array([(span.onset_s, span.onset_s + span.duration_s) for span in spans])
