"""The sounds of the data set, each at its own rate."""

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.clock import RunClock
from dyadlink.export.dataset.dataset import AlignedSound, bad_spans
from dyadlink.export.dataset.timeline import Segment, Timebase
from dyadlink.export.dataset.track import Track
from dyadlink.recording.audio.reader import RecordedSound
from dyadlink.signals import Floats

# A smaller step in a sound's stamps is its clock being corrected. Followed from one frame to the
# next it would click, so it is spread over the time between two knots.
MAX_STEP_S = 0.0003
KNOT_EVERY_S = 0.5


def align_sounds(
    clocks: list[RunClock], start_s: float, seconds: float, notes: list[str]
) -> list[AlignedSound]:
    """Adds to `notes` what the user must know."""
    segments: dict[tuple[str, str], list[Segment]] = {}
    doubted_s: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for clock in clocks:
        for name, sound in clock.recording.sounds().items():
            key = (clock.recording.site, name)
            try:
                notes += filter(None, [sound.check()])
            except DyadlinkError as error:
                notes.append(f"The sound {name} at {key[0]} is left out. {error}")
                continue
            segments.setdefault(key, []).extend(_segments(clock, name, sound))
            doubted_s.setdefault(key, []).extend(clock.unsynchronised_s if _on_card(clock) else [])
    sounds = []
    for key, own in segments.items():
        if own:
            sfreq = round(max(segment.sfreq for segment in own))
            frames = Timebase.spanning(start_s, seconds, sfreq)
            track = Track(own, frames, n_channels=1, is_sound=True)
            if silent_s := sum(stop - start for start, stop in track.gaps) / sfreq:
                notes.append(
                    f"The sound {key[1]} at {key[0]} lacks {1000 * silent_s:.1f} ms, where it is "
                    "silent. export.json says when."
                )
            sounds.append(AlignedSound(*key, track, bad_spans(track, doubted_s[key])))
    return sounds


def _on_card(clock: RunClock) -> bool:
    return clock.recording.session.sites[clock.recording.site].has_sound_card


def _segments(clock: RunClock, name: str, sound: RecordedSound) -> list[Segment]:
    def read(start: int, stop: int) -> Floats:
        return sound.read(start, stop)[None]

    segments = []
    for frames in _unbroken(sound):
        local_s = sound.local_s(frames)
        if name.startswith("heard from"):  # stamped by the site that spoke
            times_s = sound.session_s(frames)
        elif _on_card(clock):
            times_s = clock.to_session(local_s)
        else:
            first_s = clock.played_from_s(local_s[0], clock.recording.started.start_s, sound.sfreq)
            times_s = first_s + (frames - frames[0]) / sound.sfreq
        segments.append(Segment(frames, times_s, sound.sfreq, read))
    return segments


def _unbroken(sound: RecordedSound) -> list[Floats]:
    """The frames that are to be knots, for each stretch with no break."""
    edges = [0, *(edge for hole in sound.damaged_ranges for edge in hole)]
    stamped = sound.timestamped_frames
    stretches = []
    for start, stop in zip(edges[::2], [*edges[1::2], sound.frames], strict=True):
        if stop <= start:
            continue
        frames = np.unique([start, *stamped[(start < stamped) & (stamped < stop)], stop - 1.0])
        steps_s = np.diff(sound.local_s(frames)) - np.diff(frames) / sound.sfreq
        # The recording stamps the frames on both sides of every step.
        breaks = np.flatnonzero((np.diff(frames) == 1) & (abs(steps_s) > MAX_STEP_S)) + 1
        for own in np.split(frames, breaks):
            count = int((own[-1] - own[0]) / (KNOT_EVERY_S * sound.sfreq)) + 2
            stretches.append(np.unique(np.rint(np.linspace(own[0], own[-1], count))))
    return stretches
