"""A session's signals on one time base, as an export would have them."""

from dataclasses import dataclass

from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.align import align
from dyadlink.export.alignment.sounds import align_sounds
from dyadlink.export.dataset.dataset import AlignedBrain, AlignedSound
from dyadlink.export.progress import Progress
from dyadlink.report.inputs import ReportInputs


@dataclass(frozen=True)
class AlignedData:
    """The EEG or MEG by participant, the audio tracks, and what an export would say about them.

    `failure` says why there is no EEG or MEG, if there should have been some.
    """

    brains: dict[str, AlignedBrain]
    sounds: list[AlignedSound]
    notes: list[str]
    failure: str = ""


def align_recordings(inputs: ReportInputs, progress: Progress) -> AlignedData:
    """Aligns the recordings. If that fails, as with no EEG or MEG, aligns only the audio."""
    recordings = [run.recording for run in inputs.runs]
    try:
        dataset = align(recordings, None, progress, place_codes=False)
    except DyadlinkError as error:
        notes = [note for recording in recordings for note in recording.notes]
        clocks = [run.clock for run in inputs.runs]
        sounds = align_sounds(clocks, recordings[0].started.start_s, inputs.seconds, notes)
        failure = str(error) if inputs.participants_with_amplifiers else ""
        return AlignedData({}, sounds, notes, failure)
    return AlignedData(dataset.brains, dataset.sounds, dataset.notes)
