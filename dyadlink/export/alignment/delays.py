"""Measures an amplifier's delay in a recording, by every method that its session file sets up."""

from collections.abc import Callable

import numpy as np

from dyadlink.config.channel_picks import delay_rows
from dyadlink.errors import DyadlinkError
from dyadlink.recording.events import AmplifierEvent, TrainWritten
from dyadlink.recording.reader import SiteRecording
from dyadlink.signals import Floats, Layout
from dyadlink.sync.delay.by_audio_copy import AudioCopyDelay
from dyadlink.sync.delay.by_timecode import TimecodeDelay
from dyadlink.sync.delay.estimate import AmplifierDelay, Measurement, Method, compare, fit
from dyadlink.text import quote

# So long a recording holds a whole train, wherever it begins.
SURE_OF_A_TRAIN_S = 13
REMEDIES = {
    "timecode": "Check the cable, and the channel and bit in the session file.",
    "audio copy": "Check the cable, and the channel and sound in the session file.",
}


def amplifier_delay(
    recording: SiteRecording,
    amplifier: str,
    local_s: Callable[[Floats], Floats] | None = None,
    progress: Callable[[int], None] = lambda _: None,
) -> AmplifierDelay:
    """Reads the amplifier's samples once, if it has a timecode or an audio copy.

    `local_s` gives the times of sample numbers, in place of the stored stamps and, like them, with
    the known delay taken off. `progress` is told of each further count of samples that was read.
    """
    site = recording.site
    number = recording.amplifier(amplifier)
    opened = {event.amplifier: event.delay_s for _, event in recording.events(AmplifierEvent)}
    applied_s = opened.get(amplifier, 0.0)
    found: list[Measurement] = []
    if applied_s or _is_stated_as_zero(recording, amplifier):
        found.append(Measurement("setting", applied_s))
    if number is None:
        return compare(site, amplifier, applied_s, found, [])

    layout = recording.layout(number)
    meters, failures = _meters(recording, amplifier, layout)
    first = 0
    for block in recording.blocks(number) if meters else ():
        times_s = local_s(np.arange(first, first + len(block), 1.0)) if local_s else block.times_s
        first += len(block)
        for method, (row, meter) in list(meters.items()):
            try:
                meter.add(block.data[row], times_s)
            except DyadlinkError as error:  # a missing sound file leaves the other methods
                failures[method] = f"its sound cannot be read. {error}"
                del meters[method]
        progress(len(block))

    for method, (row, meter) in meters.items():
        if isinstance(meter, TimecodeDelay):
            meter.finish()
        if points := meter.points:
            found.append(fit(method, points, applied_s))
        else:
            channel = quote(layout.channels[row].name)
            failures[method] = f"on channel {channel}, {meter.failure_reason()}. {REMEDIES[method]}"
    sentences = [
        f"The {method} gives no delay for amplifier {quote(amplifier)} at {site}: {why}"
        for method, why in failures.items()
    ]
    return compare(site, amplifier, applied_s, found, sentences)


def _is_stated_as_zero(recording: SiteRecording, amplifier: str) -> bool:
    settings = recording.session.sites[recording.site].amplifiers[amplifier]
    return settings.has_known_delay and not settings.delay_ms


def _meters(
    recording: SiteRecording, amplifier: str, layout: Layout
) -> tuple[dict[Method, tuple[int, TimecodeDelay | AudioCopyDelay]], dict[Method, str]]:
    """Each method's channel and what reads it, or why it cannot be tried."""
    settings = recording.session.sites[recording.site].amplifiers[amplifier]
    trigger_row, copy_row = delay_rows(recording.session, recording.site, amplifier, layout)
    meters: dict[Method, tuple[int, TimecodeDelay | AudioCopyDelay]] = {}
    failures: dict[Method, str] = {}
    if settings.timecode and trigger_row is not None:
        timecode = TimecodeDelay(layout.sfreq, settings.timecode.bit)
        trains = [event.train() for _, event in recording.events(TrainWritten)]
        for train in trains:
            timecode.add_written_train(train)
        meters["timecode"] = (trigger_row, timecode)
        if not trains:
            del meters["timecode"]
            failures["timecode"] = (
                f"no train was written. Record for {SURE_OF_A_TRAIN_S} s or more."
            )
    if settings.audio_copy and copy_row is not None:
        name = settings.audio_copy.sound
        if sound := recording.sounds().get(name):
            meters["audio copy"] = (copy_row, AudioCopyDelay(layout.sfreq, sound))
        else:
            failures["audio copy"] = f"nothing {name} was recorded. Check the site's audio."
    return meters, failures
