"""The work of `dyadlink export`: reads the recordings, aligns them, and writes one format."""

from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from dyadlink.export.alignment.align import align
from dyadlink.export.dataset.dataset import Dataset
from dyadlink.export.formats.bids.export import write_as_bids
from dyadlink.export.formats.bids.labels import BidsLabels, RequestedLabels, choose_labels
from dyadlink.export.formats.fif import write_as_fif
from dyadlink.export.formats.xdf import write_as_xdf
from dyadlink.export.manifest import MANIFEST
from dyadlink.export.progress import Progress
from dyadlink.recording.disk.staging import refuse_taken
from dyadlink.recording.reader import find_recordings
from dyadlink.recording.sessions import SessionChooser, only_session


class ExportResult(NamedTuple):
    """What was exported. `notes` are sentences for the user, and only BIDS has `labels`."""

    dataset: Dataset
    notes: list[str]
    labels: BidsLabels | None = None


def export_recordings(
    paths: list[Path],
    output: Path,
    file_format: str,
    sfreq: float | None,
    requested: RequestedLabels,
    progress: Progress,
    choose: SessionChooser = only_session,
) -> ExportResult:
    """Exports one session as "fif", "xdf" or "bids". After an error, `output` is as it was.

    Whatever can be refused early is refused before hours of data are read.
    """
    if file_format != "bids":
        refuse_taken(output, [MANIFEST])
    progress("Reading the recordings", 0)
    recordings = find_recordings(paths, choose)

    with threadpool_limits(1):  # the matrix products are too small to gain from threads
        if file_format == "bids":
            started = recordings[0].started
            names = list(recordings[0].session.participants)
            labels = choose_labels(output, started.name, started.session_id, names, requested)
            dataset = align(recordings, sfreq, progress)
            notes = write_as_bids(
                dataset, output, progress, labels=labels, line_freq=requested.line_freq
            )
            return ExportResult(dataset, notes, labels)
        if file_format == "xdf":
            dataset = align(recordings, sfreq, progress, place_codes=False)
            return ExportResult(dataset, write_as_xdf(dataset, output, progress))
        dataset = align(recordings, sfreq, progress)
        return ExportResult(dataset, write_as_fif(dataset, output, progress))
