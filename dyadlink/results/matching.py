"""Finds the results that a site wrote while it made a recording, by their content.

Files get renamed and moved, so a folder's name proves nothing.
"""

import math
import re
from pathlib import Path

from dyadlink.recording.reader import SiteRecording
from dyadlink.results.reader import ResultsDescription, StoredResults, Summary
from dyadlink.results.writer import DESCRIPTION, SUMMARY

# Both lengths are differences of the same two times, which differ only by rounding.
SAME_LENGTH_S = 1e-6


def results_in(path: Path) -> list[StoredResults]:
    """Returns the results in a folder itself, and in the folders directly inside it."""
    if not path.is_dir():
        return []
    folders = [path, *sorted(file.parent for file in path.glob(f"*/{DESCRIPTION}"))]
    return [StoredResults(folder) for folder in folders if (folder / DESCRIPTION).is_file()]


def live_results(recording: SiteRecording) -> list[StoredResults]:
    """Returns those beside a recording's files that its site wrote during that session.

    Results with no session's id are taken only if all that they say fits, and no others do.
    """
    folders = dict.fromkeys(path.parent for path in recording.paths)
    beside = [one for folder in folders for one in results_in(folder) if not one.replay_of]
    session_id = recording.started.session_id
    own = [one for one in beside if one.session_id == session_id and one.site == recording.site]
    if own:
        return own
    fitting = [one for one in beside if not one.session_id and _fits(one, recording)]
    if len(fitting) > 1:
        fitting = [one for one in fitting if not _is_named_for_another(one, recording)]
    return fitting if len(fitting) == 1 else []


def _fits(results: StoredResults, recording: SiteRecording) -> bool:
    if results.description and not _has_settings_of(results.description, recording):
        return False
    if results.summary:
        return _sums_up(results.summary, recording)
    # Only a run that did not end leaves no summary. A damaged one is shown, with its note.
    return not recording.was_closed or (results.folder / SUMMARY).exists()


def _has_settings_of(description: ResultsDescription, recording: SiteRecording) -> bool:
    analysis = recording.started.settings()
    bands = {name: band.edges_hz for name, band in description.bands.items()}
    stored = (description.window_s, description.hop_s, bands)
    return stored == (analysis.window_s, analysis.hop_s, dict(analysis.bands))


def _sums_up(summary: Summary, recording: SiteRecording) -> bool:
    """Compares the names, the length, and how many samples each amplifier gave."""
    started = recording.started
    if (summary.session, summary.health.site) != (started.name, started.site):
        return False
    seconds = recording.stop_s - started.joined_s
    if not recording.was_closed:  # its end is lost, and the results may have it
        return summary.seconds >= seconds - SAME_LENGTH_S
    counts_agree = all(
        recording.count(number) == stream.samples
        for stream in summary.health.streams
        if (number := recording.amplifier(stream.name))
    )
    return counts_agree and math.isclose(summary.seconds, seconds, abs_tol=SAME_LENGTH_S)


def _is_named_for_another(results: StoredResults, recording: SiteRecording) -> bool:
    """A run takes `results`, or else `results-<its file's stem>`, perhaps numbered."""
    folder = recording.path.parent
    other_stems = {path.stem for path in folder.glob("*.xdf")} - {recording.path.stem}
    name = results.folder.name
    if name == "results":
        return any(not (folder / f"results-{stem}").exists() for stem in other_stems)
    return any(re.fullmatch(rf"results-{re.escape(stem)}(-\d+)?", name) for stem in other_stems)
