"""Finds a known sound, the template, in recorded audio by normalised cross-correlation."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from dyadlink.recording.audio.reader import RecordedSound
from dyadlink.signals import Floats

# A quieter sound has leaked through the air or the electronics, and has not come by cable.
MIN_LEVEL_DB = -40.0
# Keeps the logarithm of silence finite: -200 dB.
MIN_GAIN = 1e-10
# The least correlation with the template: of a sound that stayed digital and was not damaged, and
# of one that has been through converters, or was clipped there. Noise reaches about 0.4.
INTACT = 0.95
RECOGNISED = 0.7


class Match(NamedTuple):
    """Where a template begins, how well it fits, and how loud it is there against its own level.

    `at` is in frames, except from `find`, where it is a local time in seconds.
    """

    at: float
    correlation: float
    level_db: float


def match(sound: Floats, template: Floats) -> Match:
    """Returns where `template` fits best, to a fraction of a frame. Both are (frames,).

    It uses the envelope of the correlation, so an inverted sound or a tone is placed correctly.
    """
    sound = sound.astype(float)
    template = template.astype(float)
    envelope = np.abs(signal.correlate(sound, signal.hilbert(template), "valid", method="fft"))
    cumulative_energy = np.cumsum(np.append(0, sound**2))
    window_energy = cumulative_energy[len(template) :] - cumulative_energy[: -len(template)]
    template_energy = float(template @ template)
    min_energy = template_energy * 10 ** (MIN_LEVEL_DB / 10)
    correlation = envelope / np.sqrt(template_energy * np.maximum(window_energy, min_energy))
    best = int(correlation.argmax())
    level_db = 20 * np.log10(max(envelope[best] / template_energy, MIN_GAIN))
    frame = best + interpolate_peak(correlation, best)
    return Match(frame, float(correlation[best]), float(level_db))


def first_match(sound: Floats, template: Floats, min_correlation: float) -> Match | None:
    """Returns the earliest match that is good enough.

    On a slow link a probe goes round more than once, and each echo fits as well as the probe does.
    """
    first = None
    while len(sound) >= len(template):
        best = match(sound, template)
        if best.correlation < min_correlation or best.level_db < MIN_LEVEL_DB:
            break
        first = best
        sound = sound[: int(best.at)]
    return first


def find(
    sound: RecordedSound, template: Floats, from_s: float, to_s: float, min_correlation: float
) -> Match | None:
    """Returns the first match that begins between two local times."""
    first, last = sound.frame_at(np.array([from_s, to_s])).round().astype(int)
    frames = sound.read(first, max(first, last) + len(template))
    found = first_match(frames, template, min_correlation)
    if found is None:
        return None
    local_s = sound.local_s(np.array([first + found.at]))[0]
    return found._replace(at=float(local_s))


def interpolate_peak(values: Floats, peak_at: int) -> float:
    """Returns how many samples the true peak lies after `peak_at`, by parabolic interpolation."""
    if not 0 < peak_at < len(values) - 1:
        return 0.0
    before, middle, after = values[peak_at - 1 : peak_at + 2]
    curvature = before - 2 * middle + after
    return float((before - after) / (2 * curvature)) if curvature else 0.0
