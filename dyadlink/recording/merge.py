"""When a site was not recording, between the runs that it made of one session."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import WITHDRAWN, SessionMarker


def absences(recordings: list[SiteRecording]) -> list[str]:
    """A sentence for each, so that a run which was left out by mistake does not go unnoticed."""
    notes = []
    for site in dict.fromkeys(recording.site for recording in recordings):
        own = [recording for recording in recordings if recording.site == site]
        start_s = own[0].started.start_s
        # Of two copies of one run, the longer.
        runs_s = dict(sorted((run.started.joined_s, run.stop_s) for run in own))
        for (_, since_s), (until_s, _) in pairwise([(start_s, start_s), *runs_s.items()]):
            if until_s > since_s:
                notes.append(
                    f"Site {site} was not recording from {since_s - start_s:.1f} to "
                    f"{until_s - start_s:.1f} s, as far as these files show. If it ran then with "
                    "another --output, give that folder too."
                )
    return notes


def merge_markers(copies: Iterable[list[SessionMarker]]) -> list[SessionMarker]:
    """Each marker once, though a site may have missed some, and two can be alike in everything."""
    merged: list[SessionMarker] = []
    taken: Counter[object] = Counter()
    for markers in copies:
        here: Counter[object] = Counter()
        for marker in markers:
            key = marker.fingerprint or marker
            here[key] += 1
            if here[key] > taken[key]:
                taken[key] += 1
                merged.append(marker)
    prints = (marker.fingerprint for marker in merged)
    withdrawn = {text.removeprefix(WITHDRAWN) for text in prints if text.startswith(WITHDRAWN)}
    return [marker for marker in merged if marker.fingerprint not in withdrawn]
