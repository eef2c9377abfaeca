"""Measures an amplifier's delay, by the trigger timecode and by an audio loop-back channel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dyadlink.calibration.metrics import MAX_TEXT, Measurements, Name, measured, trace, unmeasured
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.export.alignment.delays import amplifier_delay
from dyadlink.signals import Floats
from dyadlink.sync.delay.estimate import AGREEMENT_S, AmplifierDelay, Method
from dyadlink.text import dotted


class _DelayMethod(NamedTuple):
    """A way to measure the delay: its measurement, its key in the session file, and its name."""

    metric: Name
    key: str
    noun: str


METHODS: dict[Method, _DelayMethod] = {
    "timecode": _DelayMethod("trigger_delay_ms", "timecode", "timecode"),
    "audio copy": _DelayMethod("audio_copy_delay_ms", "audio_copy", "audio loop-back channel"),
}


class AmplifierTiming(NamedTuple):
    """What was measured of one amplifier.

    `lag_s` takes local times. For a sound played at each, it returns how much later than the
    audio's timestamp the amplifier's simultaneous sample is timestamped.
    """

    measurements: Measurements
    lag_s: Callable[[Floats], Floats]


def measure_amplifier(
    calibration: CalibrationRecording, name: str, interface_s: float, stated_s: float
) -> AmplifierTiming:
    """Measures the delay of the amplifier `name` by each method that the session file sets up.

    `interface_s` is the audio interface's unreported latency in one direction. `stated_s` is the
    session file's delay, which is used if none can be measured.
    """
    site = calibration.site
    settings = calibration.session.sites[site].amplifiers[name]
    delay = amplifier_delay(calibration.recording, name)
    found = Measurements(problems=[(site, text[:MAX_TEXT]) for text in delay.problems])
    for method in METHODS:
        found.add(_measure_by(method, calibration, name, delay))
    if delay.used is None:
        why = "It needs a timecode or an audio loop-back channel that can be read."
        found.add(unmeasured(["amplifier_delay_ms"], site, name, why))
        return AmplifierTiming(found, lambda local_s: np.full(len(local_s), stated_s + interface_s))

    # A loop-back channel is timed against the audio's timestamps, so its delay includes the
    # interface's latency: added for played audio, and subtracted for captured audio.
    is_played = settings.audio_copy is not None and settings.audio_copy.sound.startswith("heard")
    included_s = {"timecode": 0.0, "audio copy": interface_s if is_played else -interface_s}
    own_delays_s = {one.method: one.delay_s - included_s[one.method] for one in delay.measurements}
    difference_s = max(own_delays_s.values()) - min(own_delays_s.values())
    allowed_s = AGREEMENT_S + sum(one.bound_s or 0 for one in delay.measurements)
    if difference_s > allowed_s:
        why = (
            f"The timecode and the audio loop-back channel differ by {1000 * difference_s:.2f} ms. "
            "Measure the audio interface with a loop-back cable, and check whether the trigger "
            "input bypasses the amplifier's filters."
        )
        found.add(unmeasured(["amplifier_delay_ms"], site, name, why, is_fault=True))
    else:
        delay_ms = 1000 * own_delays_s[delay.used]
        note = f"By the {METHODS[delay.used].noun}."
        found.metrics.append(measured("amplifier_delay_ms", site, name, delay_ms, note))
    remaining_s = interface_s - included_s[delay.used]
    return AmplifierTiming(found, lambda local_s: delay.correction_s(local_s) + remaining_s)


def _measure_by(
    method: Method, calibration: CalibrationRecording, name: str, delay: AmplifierDelay
) -> Measurements:
    """Returns one method's delay with its trace over time, or the reason why there is none."""
    site = calibration.site
    metric, key, noun = METHODS[method]
    if getattr(calibration.session.sites[site].amplifiers[name], key) is None:
        why = f"There is no {key} under [{dotted('sites', site, 'amplifiers', name)}]."
        return unmeasured([metric], site, name, why)
    by_method = {one.method: one for one in delay.measurements}
    measurement = by_method.get(method)
    if measurement is None:
        why = " ".join(delay.problems) or f"The {noun} was not found."
        return unmeasured([metric], site, name, why, is_fault=True)
    bound_ms = 1000 * (measurement.bound_s or 0)
    times_s = calibration.since_start_s(np.array([point.at_s for point in measurement.points]))
    delays_ms = 1000 * np.array([point.delay_s for point in measurement.points])
    return Measurements(
        [measured(metric, site, name, 1000 * measurement.delay_s, bound_ms=bound_ms)],
        [trace("amplifier", site, f"{name} at {site}", noun, times_s, delays_ms, "ms")],
    )
