"""How a calibration gets onto the link and into the sound. An ordinary session has neither."""

from collections.abc import Callable
from typing import Protocol

from dyadlink.signals import Floats


class ExtraChannels(Protocol):
    """Further lines on the link's port, numbered from 0. The link's thread calls both methods."""

    n_lines: int

    def receive(self, site: str, line: int, payload: bytes, now_s: float) -> None:
        """Raises ValueError on what is not a valid message."""

    def step(self, send: Callable[[str, int, bytes], object], now_s: float) -> float:
        """Sends what is due, as (site, line, payload). Gives the local time of its next step."""


class AudioInsert(Protocol):
    """Sits in the way of the sound, as on a mixing desk. It is pickled into the audio process."""

    # The session time before which the card's sound is not sent at all.
    quiet_until_s: float

    def begin(self, start_s: float) -> None:
        """Takes the session's start, perhaps more than once."""

    def send(self, sound: Floats, time_s: float, period_s: float) -> Floats:
        """What goes to the other sites in place of the microphones' (microphones, frames)."""

    def play(self, sources: Floats, heard_s: float, period_s: float) -> None:
        """May change the mixer's (sources, frames), of which the last row is the stimuli."""
