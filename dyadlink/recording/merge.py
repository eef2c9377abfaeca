"""Puts the recordings of one session together: each marker once, and the times that none covers."""

from collections import Counter
from collections.abc import Iterable

from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import WITHDRAWN, SessionMarker


def absences(recordings: list[SiteRecording]) -> list[str]:
    """Returns a sentence for each time that a site was not recording, before or between its runs.

    So a run that the user has left out by mistake does not go unnoticed.
    """
    notes = []
    for site in dict.fromkeys(recording.site for recording in recordings):
        runs = [recording for recording in recordings if recording.site == site]
        start_s = runs[0].started.start_s
        # Of two copies of one run, the longer comes last and is kept.
        stops_by_join_s = dict(sorted((run.started.joined_s, run.stop_s) for run in runs))
        last_stop_s = start_s
        for joined_s, stop_s in stops_by_join_s.items():
            if joined_s > last_stop_s:
                notes.append(
                    f"Site {site} was not recording from {last_stop_s - start_s:.1f} to "
                    f"{joined_s - start_s:.1f} s, as far as these files show. If it ran then with "
                    "another --output, give that folder too."
                )
            last_stop_s = stop_s
    return notes


def merge_markers(by_recording: Iterable[list[SessionMarker]]) -> list[SessionMarker]:
    """Returns the union of the recordings' markers, without those that were withdrawn.

    It is a union of multisets: a site may have missed some markers, and two markers can be alike
    in everything.
    """
    merged: list[SessionMarker] = []
    n_merged: Counter[object] = Counter()
    for markers in by_recording:
        n_seen: Counter[object] = Counter()
        for marker in markers:
            key = marker.fingerprint or marker
            n_seen[key] += 1
            if n_seen[key] > n_merged[key]:
                n_merged[key] += 1
                merged.append(marker)

    withdrawn = {
        marker.fingerprint.removeprefix(WITHDRAWN)
        for marker in merged
        if marker.fingerprint.startswith(WITHDRAWN)
    }
    return [marker for marker in merged if marker.fingerprint not in withdrawn]
