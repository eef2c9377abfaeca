"""Makes a replay source of a recorded session."""

import math

from msgspec.structs import replace

from dyadlink.notices import Code, Notices
from dyadlink.recording.merge import absences, merge_markers
from dyadlink.recording.reader import SiteRecording
from dyadlink.replaying.source import GridStream, ReplaySource, sorted_markers
from dyadlink.signals import GRID_SFREQ, GridLayout


def from_recordings(recordings: list[SiteRecording], duration_s: float | None) -> ReplaySource:
    """Returns the grid data that the sites recorded, or only their first `duration_s`.

    Each recording holds every site's grid as it arrived there, so they fill each other's gaps. The
    settings are those of the run that joined first.
    """
    started = min((recording.started for recording in recordings), key=lambda one: one.joined_s)
    layout = dict(started.signals)
    stop_s = max(recording.stop_s for recording in recordings)
    if duration_s:
        stop_s = min(stop_s, started.joined_s + duration_s)

    merged = merge_markers(recording.markers() for recording in recordings)
    markers = [replace(marker, time_s=marker.time_s - started.start_s) for marker in merged]
    return ReplaySource(
        name=started.name,
        analysis=started.settings(),
        layout=layout,
        start=round(started.joined_s * GRID_SFREQ),
        stop=math.floor(stop_s * GRID_SFREQ),
        first_s=started.joined_s - started.start_s,
        streams=[stream for one in recordings for stream in _grid_streams(one, layout)],
        markers=sorted_markers(markers),
        notices=_warnings_about(recordings),
        session_id=started.session_id,
    )


def _grid_streams(recording: SiteRecording, layout: GridLayout) -> list[GridStream]:
    """Returns those of a recording's streams that hold a signal of `layout`, with its channels."""
    return [
        recording.grid(number)
        for number, stream in recording.streams.items()
        if stream.signal in layout
        and stream.layout
        and stream.layout.channels == layout[stream.signal]
    ]


def _warnings_about(recordings: list[SiteRecording]) -> Notices:
    notices = Notices()
    for recording in recordings:
        for note in recording.notes:
            is_of_crash = note == recording.crash_note
            code = Code.RECORDING_NOT_CLOSED if is_of_crash else Code.REPLAY_REMARK
            notices.warning(code, note, subject=recording.site)
    for note in absences(recordings):
        notices.warning(Code.REPLAY_REMARK, note)
    return notices
