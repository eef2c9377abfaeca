"""Finds a known sound in a recorded one."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from dyadlink.recording.audio.reader import RecordedSound
from dyadlink.signals import Floats

# Quieter than this, it has leaked through the air or the electronics and not come by cable.
MIN_LEVEL_DB = -40.0
# The correlation with what was sent: of a sound that stayed digital and was not damaged, and of
# one that has been through converters, or was clipped there. Noise reaches about 0.4.
INTACT = 0.95
RECOGNISED = 0.7


class Match(NamedTuple):
    """`at` is in frames, or in seconds once `find` has looked the frame up."""

    at: float
    correlation: float
    level_db: float


def match(sound: Floats, wanted: Floats) -> Match:
    """Where `wanted` fits best, to a part of a frame.

    It goes by the envelope of the correlation, so an inverted sound or a tone is placed rightly.
    """
    sound = sound.astype(float)
    wanted = wanted.astype(float)
    fit = np.abs(signal.correlate(sound, signal.hilbert(wanted), "valid", method="fft"))
    power = np.cumsum(np.append(0, sound**2))
    energy = power[len(wanted) :] - power[: -len(wanted)]
    own = float(wanted @ wanted)
    floor = own * 10 ** (MIN_LEVEL_DB / 10)
    likeness = fit / np.sqrt(own * np.maximum(energy, floor))
    best = int(likeness.argmax())
    shift = vertex(likeness[best - 1 : best + 2]) if 0 < best < len(fit) - 1 else 0.0
    level_db = 20 * np.log10(max(fit[best] / own, 1e-10))
    return Match(best + shift, float(likeness[best]), float(level_db))


def first_match(sound: Floats, wanted: Floats, least: float) -> Match | None:
    """The earliest that fits at least so well.

    On a slow link a probe goes round more than once, and each echo fits as well as it does.
    """
    first = None
    while len(sound) >= len(wanted):
        best = match(sound, wanted)
        if best.correlation < least or best.level_db < MIN_LEVEL_DB:
            break
        first = best
        sound = sound[: int(best.at)]
    return first


def find(
    sound: RecordedSound, wanted: Floats, from_s: float, to_s: float, least: float
) -> Match | None:
    """The local time between these two at which `wanted` first begins."""
    first, last = sound.frame_at(np.array([from_s, to_s])).round().astype(int)
    found = first_match(sound.read(first, max(first, last) + len(wanted)), wanted, least)
    return found and found._replace(at=float(sound.local_s(np.array([first + found.at]))[0]))


def vertex(three: Floats) -> float:
    """How far from the middle point the parabola through three points turns."""
    before, middle, after = three
    bend = before - 2 * middle + after
    return float((before - after) / (2 * bend)) if bend else 0.0
