"""Puts the recorded audio tracks on the data set's clock, each at its own sampling rate."""

import numpy as np

from dyadlink.audio_gaps import EXPORT_GAP
from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.clock import RunClock
from dyadlink.export.dataset.dataset import AlignedSound, bad_spans
from dyadlink.export.dataset.timeline import Segment, Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.recording.audio.reader import RecordedSound
from dyadlink.signals import Floats

# A step in a track's timestamps that is no gap is spread over the time between two knots.
KNOT_EVERY_S = 0.5


def align_sounds(
    clocks: list[RunClock], start_s: float, seconds: float, notes: list[str]
) -> list[AlignedSound]:
    """Returns each track from session time `start_s` on, through all runs. Adds to `notes`."""
    # Both go by the site and the track's name.
    segments: dict[tuple[str, str], list[Segment]] = {}
    unsynchronised_s: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for clock in clocks:
        site = clock.recording.site
        for name, sound in clock.recording.sounds().items():
            try:
                damage = sound.check()
            except DyadlinkError as error:
                notes.append(f"The audio {name} at {site} is left out. {error}")
                continue
            if damage:
                notes.append(damage)
            segments.setdefault((site, name), []).extend(_segments(clock, name, sound))
            if _has_audio_interface(clock):
                unsynchronised_s.setdefault((site, name), []).extend(clock.unsynchronised_s)

    sounds = []
    for (site, name), own_segments in segments.items():
        if not own_segments:
            continue
        sfreq = round(max(segment.sfreq for segment in own_segments))
        timebase = Timebase.spanning(start_s, seconds, sfreq)
        track = Track(own_segments, timebase, n_channels=1, is_sound=True)
        if track.missing_s:
            notes.append(
                f"The audio {name} at {site} lacks {1000 * track.missing_s:.1f} ms, where it is "
                "silent. export.json says when."
            )
        spans = bad_spans(track, unsynchronised_s.get((site, name), []))
        sounds.append(AlignedSound(site, name, track, spans))
    return sounds


def _has_audio_interface(clock: RunClock) -> bool:
    """Without one, the site's audio is a file or a simulation, which keeps session time."""
    return clock.recording.session.sites[clock.recording.site].has_sound_card


def _segments(clock: RunClock, name: str, sound: RecordedSound) -> list[Segment]:
    def read(start: int, stop: int) -> Floats:
        return sound.read(start, stop)[None]

    segments = []
    for frames in _knot_frames(sound):
        local_s = sound.local_s(frames)
        if name.startswith("heard from"):  # timestamped by the site that spoke
            times_s = sound.session_s(frames)
        elif _has_audio_interface(clock):
            times_s = clock.to_session(local_s)
        else:
            first_s = clock.played_from_s(local_s[0], clock.recording.started.start_s, sound.sfreq)
            times_s = first_s + (frames - frames[0]) / sound.sfreq
        segments.append(Segment(frames, times_s, sound.sfreq, read))
    return segments


def _knot_frames(sound: RecordedSound) -> list[Floats]:
    """Evenly spaced frame numbers, for each segment that has no break and no damage."""
    starts = [0, *(stop for _, stop in sound.damaged_ranges)]
    stops = [*(start for start, _ in sound.damaged_ranges), sound.frames]
    knots = []
    for start, stop in zip(starts, stops, strict=True):
        if stop <= start:
            continue
        for frames in _split_at_breaks(sound, start, stop):
            first = frames[0]
            last = frames[-1]
            n_knots = int((last - first) / (KNOT_EVERY_S * sound.sfreq)) + 2
            knots.append(np.unique(np.rint(np.linspace(first, last, n_knots))))
    return knots


def _split_at_breaks(sound: RecordedSound, start: int, stop: int) -> list[Floats]:
    """The timestamped frames of a range and its two ends, split wherever their times step."""
    timestamped = sound.timestamped_frames
    inner = timestamped[(start < timestamped) & (timestamped < stop)]
    frames = np.unique([start, *inner, stop - 1.0])
    steps_s = np.diff(sound.local_s(frames)) - np.diff(frames) / sound.sfreq
    # The recording timestamps the frames on both sides of every step.
    is_break = (np.diff(frames) == 1) & EXPORT_GAP.is_gap(steps_s)
    return np.split(frames, np.flatnonzero(is_break) + 1)
