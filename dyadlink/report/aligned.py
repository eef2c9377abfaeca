"""A session's signals on one time base, as an export would have them."""

from dataclasses import dataclass

from dyadlink.assessment.findings import Assessment
from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.align import align, in_order
from dyadlink.export.alignment.signal_quality import assess_signals
from dyadlink.export.alignment.sounds import align_sounds
from dyadlink.export.assessing.session import assess_recordings
from dyadlink.export.dataset.dataset import AlignedBrain, AlignedSound
from dyadlink.export.progress import Progress
from dyadlink.recording.reader import SiteRecording
from dyadlink.report.inputs import ReportInputs, name_runs


@dataclass(frozen=True)
class AlignedData:
    """The EEG or MEG by participant, the audio tracks, and what an export would say about them.

    `assessment` is the verdict on them, which is an export's too.
    """

    brains: dict[str, AlignedBrain]
    sounds: list[AlignedSound]
    notes: list[str]
    assessment: Assessment


def align_recordings(inputs: ReportInputs, progress: Progress) -> AlignedData:
    """Aligns the recordings. If that fails, as with no EEG or MEG, aligns only the audio."""
    recordings = [run.recording for run in inputs.runs]
    try:
        dataset = align(recordings, None, progress, place_codes=False)
    except DyadlinkError as error:
        notes = [note for recording in recordings for note in recording.notes]
        clocks = [run.clock for run in inputs.runs]
        sounds = align_sounds(clocks, recordings[0].started.start_s, inputs.seconds, notes)
        quality = assess_signals(recordings, {}, sounds, inputs.seconds, lambda _: None)
        unchecked = f"The EEG or MEG data are not checked. {error}" if _has_brain(inputs) else ""
        assessment = assess_recordings(clocks, quality, inputs.seconds, unchecked)
        return AlignedData({}, sounds, notes, assessment)
    assert dataset.assessment is not None
    return AlignedData(dataset.brains, dataset.sounds, dataset.notes, dataset.assessment)


def assessment_of(recordings: list[SiteRecording], progress: Progress) -> Assessment:
    """Returns the assessment that a report on these recordings has."""
    return align_recordings(ReportInputs(name_runs(in_order(recordings)), []), progress).assessment


def _has_brain(inputs: ReportInputs) -> bool:
    """Whether the amplifier of any participant has samples in the recordings."""
    return any(
        (number := run.recording.amplifier(participant.amplifier)) and run.recording.count(number)
        for participant in inputs.session.participants.values()
        if participant.amplifier
        for run in inputs.runs_at(participant.site)
    )
