"""What one site has still to mark, pulse and play, and what it must take back."""

from dataclasses import dataclass, field

from dyadlink.config.protocol import BLOCK_END, SOURCE
from dyadlink.protocol.state import ProtocolState
from dyadlink.signals import WITHDRAWN, SessionMarker

# Pulses and sounds are handed over this early, which covers any sound card's buffer.
AHEAD_S = 0.3
PLAY = "play "

Cue = tuple[float, str]


@dataclass
class Due:
    """`withdrawn` were marked here before word came of an earlier move at another site."""

    markers: list[Cue] = field(default_factory=list)
    withdrawn: list[Cue] = field(default_factory=list)
    pulses: list[Cue] = field(default_factory=list)
    stimuli: list[Cue] = field(default_factory=list)


class Cues:
    """A site that joined late also marks what came before, so that it knows the open block."""

    def __init__(self, course: ProtocolState, joined_s: float) -> None:
        self._marked: list[Cue] = []
        self._playing: list[Cue] = []
        self._handed_s = joined_s
        self.replan(course)

    def replan(self, course: ProtocolState) -> None:
        self._course = course
        self._planned = course.markers()
        self._is_new = True

    def due(self, now_s: float, stop_s: float) -> Due:
        due = Due()
        if self._is_new:
            self._is_new = False
            planned = set(self._planned)
            marked = set(self._marked)
            due.withdrawn = [cue for cue in self._marked if cue not in planned]
            self._marked = [cue for cue in self._marked if cue in planned]
            self._planned = [cue for cue in self._planned if cue not in marked]

        # The stop ends the open block by itself.
        until_s = max(self._handed_s, min(now_s + AHEAD_S, stop_s))
        for time_s, text in self._planned:
            if time_s >= until_s:
                break
            if time_s >= self._handed_s:
                # Or the pulse that begins a block would have to wait for that of the last's end.
                if text.startswith("block/") and (time_s, BLOCK_END) in due.pulses:
                    due.pulses.remove((time_s, BLOCK_END))
                due.pulses.append((time_s, text))
        due.stimuli = list(self._course.stimuli(self._handed_s, until_s))
        self._playing += [(time_s, PLAY + name) for time_s, name in due.stimuli]
        self._handed_s = until_s

        while self._planned and self._planned[0][0] <= now_s and self._planned[0][0] < stop_s:
            self._marked.append(self._planned.pop(0))
            due.markers.append(self._marked[-1])
        while self._playing and self._playing[0][0] <= now_s:
            due.markers.append(self._playing.pop(0))
        return due


def as_marker(cue: Cue, start_s: float, reference: str) -> SessionMarker:
    """The same at every site, so that recordings which are put together have it once."""
    time_s, text = cue
    return SessionMarker(start_s + time_s, text, reference, SOURCE, f"{SOURCE} {time_s!r} {text}")


def withdrawal(cue: Cue, start_s: float, site: str) -> SessionMarker:
    marker = as_marker(cue, start_s, site)
    return SessionMarker(
        marker.time_s, WITHDRAWN + cue[1], site, SOURCE, WITHDRAWN + marker.fingerprint
    )
