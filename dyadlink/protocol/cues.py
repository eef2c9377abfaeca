"""Turns a protocol's state into the markers, trigger pulses and stimuli that are due at a site."""

from dataclasses import dataclass, field

from dyadlink.config.protocol import BLOCK_END, SOURCE
from dyadlink.protocol.state import ProtocolState
from dyadlink.signals import WITHDRAWN, SessionMarker

# Pulses and stimuli are handed over this early, which covers any audio interface's buffer.
AHEAD_S = 0.3
# The marker of a stimulus is this, followed by its name.
PLAY = "play "

# Seconds from the session's start, and a marker's text or a stimulus's name.
Cue = tuple[float, str]


@dataclass
class Due:
    """What a site is to do now.

    `markers` have just happened, while `pulses` and `stimuli` are up to `AHEAD_S` in the future.
    `withdrawn` were marked here, and then cancelled by an earlier action at another site.
    """

    markers: list[Cue] = field(default_factory=list)
    withdrawn: list[Cue] = field(default_factory=list)
    pulses: list[Cue] = field(default_factory=list)
    stimuli: list[Cue] = field(default_factory=list)


class Cues:
    """Keeps track of what one site has marked, pulsed and played, so that each happens once.

    A site that joined late also marks what came before, so that it knows the open block. It sends
    no pulse and plays no stimulus for that time.
    """

    def __init__(self, state: ProtocolState, joined_s: float) -> None:
        self._state = state
        self._planned = state.markers()
        self._is_plan_new = False
        self._marked: list[Cue] = []
        self._unmarked_stimuli: list[Cue] = []
        self._handed_over_s = joined_s  # up to when pulses and stimuli have been handed over

    def replan(self, state: ProtocolState) -> None:
        """Takes the new state after an operator's action."""
        self._state = state
        self._planned = state.markers()
        self._is_plan_new = True

    def due(self, now_s: float, stop_s: float) -> Due:
        """Returns what has become due since the last call.

        Nothing is planned from `stop_s` on, since the session's stop ends the open block by itself.
        """
        withdrawn = self._reconcile() if self._is_plan_new else []

        from_s = self._handed_over_s
        until_s = max(from_s, min(now_s + AHEAD_S, stop_s))
        pulses = self._pulses(from_s, until_s)
        stimuli = list(self._state.stimuli(from_s, until_s))
        self._unmarked_stimuli += [(time_s, PLAY + name) for time_s, name in stimuli]
        self._handed_over_s = until_s

        return Due(self._drain_markers(now_s, stop_s), withdrawn, pulses, stimuli)

    def _reconcile(self) -> list[Cue]:
        """Drops from a new plan what is marked already. Returns the marked cues that it lacks."""
        self._is_plan_new = False
        planned = set(self._planned)
        marked = set(self._marked)
        withdrawn = [cue for cue in self._marked if cue not in planned]
        self._marked = [cue for cue in self._marked if cue in planned]
        self._planned = [cue for cue in self._planned if cue not in marked]
        return withdrawn

    def _pulses(self, from_s: float, until_s: float) -> list[Cue]:
        pulses: list[Cue] = []
        for time_s, text in self._planned:
            if time_s >= until_s:
                break
            if time_s < from_s:
                continue
            # Or the pulse that begins a block would have to wait for that of the last one's end.
            if text.startswith("block/") and (time_s, BLOCK_END) in pulses:
                pulses.remove((time_s, BLOCK_END))
            pulses.append((time_s, text))
        return pulses

    def _drain_markers(self, now_s: float, stop_s: float) -> list[Cue]:
        markers = []
        while self._planned:
            time_s, _ = self._planned[0]
            if time_s > now_s or time_s >= stop_s:
                break
            markers.append(self._planned.pop(0))
        self._marked += markers

        while self._unmarked_stimuli:
            time_s, _ = self._unmarked_stimuli[0]
            if time_s > now_s:
                break
            markers.append(self._unmarked_stimuli.pop(0))
        return markers


def as_marker(cue: Cue, start_s: float, reference: str) -> SessionMarker:
    """The marker of a cue. It is the same at every site, so merged recordings have it once."""
    time_s, text = cue
    fingerprint = f"{SOURCE} {time_s!r} {text}"
    return SessionMarker(start_s + time_s, text, reference, SOURCE, fingerprint)


def withdrawal(cue: Cue, start_s: float, site: str) -> SessionMarker:
    """The marker that cancels a cue's marker, which cannot be taken out of the recording."""
    marker = as_marker(cue, start_s, site)
    return SessionMarker(
        marker.time_s, WITHDRAWN + marker.text, site, SOURCE, WITHDRAWN + marker.fingerprint
    )
