"""What the recordings show of the conversation: the audio between the sites, and the mixer."""

from typing import NamedTuple

import numpy as np

from dyadlink.assessment.facts import AudioPathFacts, RouteSpan, TimeSpan
from dyadlink.assessment.spans import union
from dyadlink.export.assessing.sites import holes, run_span, since_start_s
from dyadlink.recording.events import AudioEvent, ControlApplied
from dyadlink.recording.merge import merge_markers
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import Floats
from dyadlink.streaming.audio.route_history import control_of_marker, route_spans
from dyadlink.streaming.messages import Control

# While a voice is played, that is noted ten times a second. This long with no note is a dropout.
MAX_UNPLAYED_S = 1.0


class PlayedAudio(NamedTuple):
    """One site's audio as another played it. The arrays are (points,), and times from the start."""

    times_s: Floats
    delays_s: Floats
    dropouts: list[TimeSpan]


def played_audio(runs: list[SiteRecording], sender: str) -> PlayedAudio:
    """Collects what one site's runs recorded of playing the audio of `sender`."""
    points = [np.empty((2, 0))]
    dropouts = []
    for run in runs:
        times_s: Floats = np.empty(0)
        if number := run.find("Playout", f"playout of {sender}"):
            block = run.samples(number)
            times_s = block.times_s - run.started.start_s
            points.append(np.array([times_s, block.data[1]]))
        dropouts += holes(run, times_s, MAX_UNPLAYED_S)
        concealed = [
            (local_s, event.value)
            for local_s, event in run.events(AudioEvent)
            if (event.what, event.subject) == ("concealed", sender)
        ]
        local_s, lengths_s = np.reshape(concealed, (-1, 2)).T
        onsets_s = since_start_s(run, local_s)
        dropouts += zip(onsets_s.tolist(), (onsets_s + lengths_s).tolist(), strict=True)
    times_s, delays_s = np.hstack(points)
    return PlayedAudio(times_s, delays_s, union(dropouts))


def audio_paths(recordings: list[SiteRecording]) -> tuple[AudioPathFacts, ...]:
    """Returns a path from each site with microphones to each recorded site with earphones."""
    paths = []
    for site, runs in _by_site(recordings).items():
        session = runs[0].session
        for sender in session.peers(site):
            if not session.earphones(site) or not session.microphones(sender):
                continue
            played = played_audio(runs, sender)
            delay_ms = 1000 * float(np.median(played.delays_s)) if len(played.delays_s) else None
            paths.append(AudioPathFacts(sender, site, delay_ms, tuple(played.dropouts)))
    return tuple(paths)


def routes(recordings: list[SiteRecording], seconds: float) -> tuple[RouteSpan, ...]:
    """Returns what each recorded site's mixer did."""
    spans = []
    for site, runs in _by_site(recordings).items():
        controls = _applied_controls(runs)
        if not any(run.events(ControlApplied) for run in runs):
            controls = _marked_controls(recordings)
        spans += route_spans(runs[0].session, site, controls, seconds)
    return tuple(spans)


def _by_site(recordings: list[SiteRecording]) -> dict[str, list[SiteRecording]]:
    runs: dict[str, list[SiteRecording]] = {}
    for recording in recordings:
        runs.setdefault(recording.site, []).append(recording)
    return runs


def _applied_controls(runs: list[SiteRecording]) -> list[tuple[float, Control]]:
    """Returns the controls, each with the time at which it took effect at this site."""
    controls = []
    for run in runs:
        joined_s, _ = run_span(run)
        for local_s, event in run.events(ControlApplied):
            if event.given_s is None:  # the session file's, which the routing begins with
                continue
            (at_s,) = since_start_s(run, [local_s]).tolist()
            control = Control(event.given_s, event.action, event.subject, event.target, event.value)
            controls.append((max(joined_s, round(at_s, 3)), control))
    return sorted(controls, key=lambda timed: timed[0])


def _marked_controls(recordings: list[SiteRecording]) -> list[tuple[float, Control]]:
    """A recording with no `control` events has only the markers that the controls left."""
    session = recordings[0].session
    start_s = recordings[0].started.start_s
    controls = [
        (marker.time_s - start_s, control)
        for marker in merge_markers(recording.markers() for recording in recordings)
        if marker.source == "control"
        and (control := control_of_marker(session, marker.time_s, marker.text))
    ]
    return sorted(controls, key=lambda timed: timed[0])
