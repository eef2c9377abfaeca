"""The section on what was recorded: files, EEG or MEG, audio tracks and markers."""

from collections import Counter

from dyadlink.export.dataset.dataset import AlignedBrain, AlignedSound
from dyadlink.html.numbers import NONE, duration, fixed
from dyadlink.html.parts import Collapsible, Finding, Section, Table
from dyadlink.report.aligned import AlignedData
from dyadlink.report.inputs import ReportInputs
from dyadlink.signals import SessionMarker
from dyadlink.text import counted, join_names

MAX_MARKER_TEXT = 200
MAX_MARKER_ROWS = 500
CHANNEL_TYPES = {
    "eeg": "EEG",
    "eog": "EOG",
    "ecg": "ECG",
    "emg": "EMG",
    "mag": "MEG mag",
    "grad": "MEG grad",
}
BRAIN_COLUMNS = (
    "Participant",
    "Amplifier",
    "Channels",
    "Marked bad",
    "Nominal rate (Hz)",
    "Effective rate (Hz)",
    "Data (s)",
)


def recorded_section(inputs: ReportInputs, data: AlignedData) -> Section:
    """Returns the section. What is absent or damaged is in the verdict."""
    section = Section("Recorded", findings=_content_findings(inputs, data))
    section.parts = [_runs_table(inputs), _brains_table(inputs, data), _audio_table(data)]
    if inputs.markers:
        title = counted(len(inputs.markers), "marker")
        section.parts.append(Collapsible(title, [_markers_table(inputs.markers)]))
    return section


def _content_findings(inputs: ReportInputs, data: AlignedData) -> list[Finding]:
    contents = [f"{name} ({_count_channels(brain)})" for name, brain in data.brains.items()]
    contents.append(counted(len(data.sounds), "audio track"))
    contents.append(counted(len(inputs.markers), "marker"))
    findings = [Finding(f"{duration(inputs.seconds)} with {join_names(contents)}.")]
    simulated = [
        name for name, brain in data.brains.items() if _driver(inputs, brain) == "simulated"
    ]
    if simulated:
        findings.append(Finding(f"The EEG or MEG data of {join_names(simulated)} are simulated."))
    if inputs.is_calibration:
        findings.append(Finding("This is a calibration, whose verdict is in calibration.html."))
    return findings


def _runs_table(inputs: ReportInputs) -> Table:
    rows = [
        (
            run.name,
            run.recording.path.name,
            "closed" if run.recording.was_closed else "not closed",
            fixed(run.start_s, 1),
            fixed(run.stop_s, 1),
            fixed(run.recording.path.stat().st_size / 1e6, 1),
        )
        for run in inputs.runs
    ]
    columns = ("Site", "File", "State", "From (s)", "To (s)", "Size (MB)")
    return Table("Recordings.", columns, rows, n_labels=3)


def _brains_table(inputs: ReportInputs, data: AlignedData) -> Table:
    rows = [_brain_row(inputs, name, brain) for name, brain in data.brains.items()]
    caption = "EEG and MEG. The effective sampling rate is measured in session time."
    return Table(caption, BRAIN_COLUMNS, rows, n_labels=4)


def _brain_row(inputs: ReportInputs, name: str, brain: AlignedBrain) -> tuple[str, ...]:
    """The sampling rates are those of the longest unbroken segment."""
    longest = max(brain.track.pieces, key=lambda piece: piece.stop - piece.start, default=None)
    return (
        name,
        f"{brain.amplifier} at {brain.site} ({_driver(inputs, brain)})",
        _count_channels(brain),
        ", ".join(brain.info["bads"]) or NONE,
        f"{longest.segment.sfreq:g}" if longest else NONE,
        fixed(longest.segment.effective_sfreq, 3) if longest else NONE,
        fixed(_data_s(brain), 2),
    )


def _audio_table(data: AlignedData) -> Table:
    rows = [
        (sound.name, sound.site, str(sound.track.timebase.sfreq), fixed(_data_s(sound), 2))
        for sound in data.sounds
    ]
    return Table("Audio.", ("Track", "Site", "Sampling rate (Hz)", "Data (s)"), rows, n_labels=2)


def _markers_table(markers: list[SessionMarker]) -> Table:
    rows = []
    for marker in markers:
        text = marker.text
        if len(text) > MAX_MARKER_TEXT:
            text = f"{text[:MAX_MARKER_TEXT]}…"
        rows.append((text, marker.site, marker.source, fixed(marker.time_s, 3)))
    columns = ("Text", "Site", "Source", "Time (s)")
    return Table("Markers.", columns, rows, n_labels=3, max_rows=MAX_MARKER_ROWS)


def _driver(inputs: ReportInputs, brain: AlignedBrain) -> str:
    """Returns the amplifier's driver, by its own site's session file if that site was given."""
    runs = inputs.runs_at(brain.site)
    session = runs[0].recording.session if runs else inputs.session
    return session.sites[brain.site].amplifiers[brain.amplifier].driver


def _count_channels(brain: AlignedBrain) -> str:
    """Returns the numbers of channels by type, as "32 EEG, 1 EOG"."""
    counts = Counter(brain.info.get_channel_types()).most_common()
    return ", ".join(f"{count} {CHANNEL_TYPES.get(ch_type, ch_type)}" for ch_type, count in counts)


def _data_s(signal: AlignedBrain | AlignedSound) -> float:
    """Returns a signal's length without its gaps."""
    track = signal.track
    return sum(piece.stop - piece.start for piece in track.pieces) / track.timebase.sfreq
