"""What was recorded."""

import os
from collections import Counter
from dataclasses import dataclass

from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.align import align
from dyadlink.export.alignment.sounds import align_sounds
from dyadlink.export.dataset.dataset import AlignedBrain, AlignedSound
from dyadlink.export.progress import Progress
from dyadlink.html.numbers import NONE, duration, fixed
from dyadlink.html.parts import Collapsible, Finding, Section, Table
from dyadlink.recording.events import Calibrating
from dyadlink.report.inputs import ReportInputs
from dyadlink.text import counted, join_names

MAX_TEXT = 200
KINDS = {"mag": "MEG mag", "grad": "MEG grad"} | {
    k: k.upper() for k in ("eeg", "eog", "ecg", "emg")
}


@dataclass(frozen=True)
class Aligned:
    """As an export would have it."""

    brains: dict[str, AlignedBrain]
    sounds: list[AlignedSound]
    notes: list[str]
    refusal: str = ""


def aligned(inputs: ReportInputs, progress: Progress) -> Aligned:
    recordings = [run.recording for run in inputs.runs]
    try:
        dataset = align(recordings, None, progress, place_codes=False)
    except DyadlinkError as error:
        notes = [note for recording in recordings for note in recording.notes]
        clocks = [run.clock for run in inputs.runs]
        start_s = recordings[0].started.start_s
        sounds = align_sounds(clocks, start_s, inputs.seconds, notes)
        sites = {recording.site for recording in recordings}
        is_due = any(p.amplifier and p.site in sites for p in inputs.session.participants.values())
        return Aligned({}, sounds, notes, str(error) if is_due else "")
    return Aligned(dataset.brains, dataset.sounds, dataset.notes)


def recorded(inputs: ReportInputs, data: Aligned) -> Section:
    runs = [
        (
            run.name,
            run.recording.path.name,
            "closed" if run.recording.was_closed else "not closed",
            *(fixed(time_s, 1) for time_s in run.span_s),
            fixed(run.recording.path.stat().st_size / 1e6, 1),
        )
        for run in inputs.runs
    ]
    sounds = [
        (sound.name, sound.site, str(sound.track.timebase.sfreq), fixed(_held_s(sound), 2))
        for sound in data.sounds
    ]
    markers = [
        (m.text[:MAX_TEXT] + "…" * (len(m.text) > MAX_TEXT), m.site, m.source, fixed(m.time_s, 3))
        for m in inputs.markers
    ]
    brain_columns = ["Participant", "Amplifier", "Channels", "Marked bad"]
    brain_columns += ["Nominal rate (Hz)", "Measured rate (Hz)", "Data (s)"]
    section = Section("Recorded", findings=_recorded_findings(inputs, data))
    section.parts = [
        Table("Recordings.", ("Site", "File", "State", "From (s)", "To (s)", "Size (MB)"), runs, 3),
        Table(
            "Brains. The measured rate is by the session's clock.",
            brain_columns,
            [_brain_row(inputs, name, brain) for name, brain in data.brains.items()],
            4,
        ),
        Table("Sounds.", ("Sound", "Site", "Rate (Hz)", "Data (s)"), sounds, 2),
    ]
    if markers:
        table = Table("Markers.", ("Text", "Site", "Source", "Time (s)"), markers, 3, max_rows=500)
        section.parts.append(Collapsible(counted(len(markers), "marker"), [table]))
    return section


def _recorded_findings(inputs: ReportInputs, data: Aligned) -> list[Finding]:
    session = inputs.session
    given = {run.recording.site for run in inputs.runs}
    what = [f"{name} ({_channels(brain)})" for name, brain in data.brains.items()]
    what += [counted(len(data.sounds), "sound"), counted(len(inputs.markers), "marker")]
    findings = [Finding(f"{duration(inputs.seconds)} with {join_names(what)}.")]
    people = session.participants.items()
    if simulated := [n for n, own in data.brains.items() if _driver(inputs, own) == "simulated"]:
        findings.append(Finding(f"The brain data of {join_names(simulated)} are simulated."))
    if any(run.recording.events(Calibrating) for run in inputs.runs):
        findings.append(Finding("This is a calibration, whose verdict is in calibration.html."))
    if absent := [site for site in session.sites if site not in given]:
        text = f"What was recorded at {join_names(absent)} is not judged: give every site's folder."
        findings.append(Finding(text, "incomplete"))
    if data.refusal:
        findings.append(Finding(f"The brain data are not judged. {data.refusal}", "failed"))
    elif empty := [
        n for n, p in people if p.amplifier and p.site in given and n not in data.brains
    ]:
        findings.append(
            Finding(f"The amplifier of {join_names(empty)} recorded nothing.", "failed")
        )
    for run in inputs.runs:
        path = run.recording.path
        findings += [
            Finding(n.replace(str(path), path.name), "failed") for n in run.recording.notes
        ]
        for name, sound in run.recording.sounds().items():
            try:
                if damage := sound.check():
                    findings.append(Finding(damage.replace(f"{path.parent}{os.sep}", ""), "failed"))
            except DyadlinkError as error:
                findings.append(Finding(f"The sound {name} cannot be read. {error}", "failed"))
    return findings


def _brain_row(inputs: ReportInputs, name: str, brain: AlignedBrain) -> tuple[str, ...]:
    longest = max(brain.track.pieces, key=lambda piece: piece.stop - piece.start, default=None)
    return (
        name,
        f"{brain.amplifier} at {brain.site} ({_driver(inputs, brain)})",
        _channels(brain),
        ", ".join(brain.info["bads"]) or NONE,
        f"{longest.segment.sfreq:g}" if longest else NONE,
        fixed(longest.segment.effective_sfreq if longest else None, 3),
        fixed(_held_s(brain), 2),
    )


def _driver(inputs: ReportInputs, brain: AlignedBrain) -> str:
    """By its own site's session file, unless there is only another site's copy of its data."""
    own = (run.recording.session for run in inputs.runs if run.recording.site == brain.site)
    session = next(own, inputs.session)
    return session.sites[brain.site].amplifiers[brain.amplifier].driver


def _channels(brain: AlignedBrain) -> str:
    kinds = Counter(brain.info.get_channel_types()).most_common()
    return ", ".join(f"{count} {KINDS.get(kind, kind)}" for kind, count in kinds)


def _held_s(signal: AlignedBrain | AlignedSound) -> float:
    track = signal.track
    return sum(piece.stop - piece.start for piece in track.pieces) / track.timebase.sfreq
