"""Each amplifier's delay, by the trigger timecode and by an audio copy."""

from collections.abc import Callable

import numpy as np

from dyadlink.calibration.metrics import Measurements, Name, measured, trace, unmeasured
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.export.alignment.delays import amplifier_delay
from dyadlink.signals import Floats
from dyadlink.sync.delay.estimate import AGREEMENT_S, Method
from dyadlink.text import dotted

METHODS: dict[Method, tuple[Name, str]] = {
    "timecode": ("trigger_delay_ms", "timecode"),
    "audio copy": ("audio_copy_delay_ms", "audio_copy"),
}


def measure_amplifier(
    take: CalibrationRecording, name: str, card_s: float, stated_s: float
) -> tuple[Measurements, Callable[[Floats], Floats]]:
    """`card_s` is the sound card's unreported latency in one direction, and `stated_s` the
    session file's delay, which stands in if none can be measured.

    Also gives, for local times, how much later than a played sound's stamp its samples are stamped.
    """
    site = take.site
    settings = take.session.sites[take.site].amplifiers[name]
    delay = amplifier_delay(take.recording, name)
    found = Measurements(problems=[(site, text[:1000]) for text in delay.problems])
    by_method = {measurement.method: measurement for measurement in delay.measurements}
    for method, (figure, key) in METHODS.items():
        if getattr(settings, key) is None:
            why = f"There is no {key} under [{dotted('sites', site, 'amplifiers', name)}]."
            found.add(unmeasured([figure], site, name, why))
        elif (measurement := by_method.get(method)) is None:
            why = " ".join(delay.problems) or f"The {method} was not found."
            found.add(unmeasured([figure], site, name, why, is_fault=True))
        else:
            delay_ms = 1000 * measurement.delay_s
            bound_ms = 1000 * (measurement.bound_s or 0)
            found.metrics.append(measured(figure, site, name, delay_ms, bound_ms=bound_ms))
            at_s = take.at_s(np.array([point.at_s for point in measurement.points]))
            points_ms = 1000 * np.array([point.delay_s for point in measurement.points])
            panel = f"{name} at {site}"
            found.traces.append(trace("amplifier", site, panel, method, at_s, points_ms, "ms"))

    # A copy is timed against the card's stamps, so it holds the card's share too.
    is_heard = settings.audio_copy is not None and settings.audio_copy.sound.startswith("heard")
    shares_s = {"timecode": 0.0, "audio copy": card_s if is_heard else -card_s}
    own_s = {m.method: m.delay_s - shares_s[m.method] for m in delay.measurements}
    allowed_s = AGREEMENT_S + sum(m.bound_s or 0 for m in delay.measurements)
    if delay.used is None:
        why = "It needs a timecode or an audio copy that can be read."
        found.add(unmeasured(["amplifier_delay_ms"], site, name, why))
        return found, lambda local_s: np.full(len(local_s), stated_s + card_s)
    if (apart_s := max(own_s.values()) - min(own_s.values())) > allowed_s:
        why = (
            f"The timecode and the audio copy differ by {1000 * apart_s:.2f} ms. Measure the sound "
            "card with a cable, and check whether the trigger input skips the amplifier's filters."
        )
        found.add(unmeasured(["amplifier_delay_ms"], site, name, why, is_fault=True))
    else:
        delay_ms = 1000 * own_s[delay.used]
        note = f"By the {delay.used}."
        found.metrics.append(measured("amplifier_delay_ms", site, name, delay_ms, note))
    rest_s = card_s - shares_s[delay.used]
    return found, lambda local_s: delay.correction_s(local_s) + rest_s
