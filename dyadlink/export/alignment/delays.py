"""Measures an amplifier's delay in a recording, by every method that its session file sets up."""

from collections.abc import Callable
from typing import NamedTuple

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

# A recording of this length holds a whole timecode pulse train, wherever it begins.
WHOLE_TRAIN_S = 13
REMEDIES = {
    "timecode": "Check the cable, and the channel and bit in the session file.",
    "audio copy": "Check the cable, and the channel and sound in the session file.",
}


class _Reader(NamedTuple):
    """The amplifier's channel that a method reads, and what measures the delay on it."""

    row: int
    meter: TimecodeDelay | AudioCopyDelay


def amplifier_delay(
    recording: SiteRecording,
    amplifier: str,
    local_s: Callable[[Floats], Floats] | None = None,
    progress: Callable[[int], None] = lambda _: None,
) -> AmplifierDelay:
    """Returns the delay by each method. With a timecode or an audio copy, this reads all samples.

    `local_s` maps sample numbers to local times, in place of the stored timestamps and, like them,
    with the known delay subtracted. `progress` is called with the size of each chunk that is read.
    """
    site = recording.site
    applied = {event.amplifier: event.delay_s for _, event in recording.events(AmplifierEvent)}
    applied_s = applied.get(amplifier, 0.0)
    measurements: list[Measurement] = []
    if applied_s or _is_stated_as_zero(recording, amplifier):
        measurements.append(Measurement("setting", applied_s))
    number = recording.amplifier(amplifier)
    if number is None:
        return compare(site, amplifier, applied_s, measurements, [])

    layout = recording.layout(number)
    readers, failures = _set_up_methods(recording, amplifier, layout)
    if readers:
        failures |= _read_samples(recording, number, readers, local_s, progress)

    for method, (row, meter) in readers.items():
        if method in failures:
            continue
        if isinstance(meter, TimecodeDelay):
            meter.finish()
        if points := meter.points:
            measurements.append(fit(method, points, applied_s))
        else:
            channel = quote(layout.channels[row].name)
            failures[method] = f"on channel {channel}, {meter.failure_reason()}. {REMEDIES[method]}"
    problems = [
        f"The {method} gives no delay for amplifier {quote(amplifier)} at {site}: {reason}"
        for method, reason in failures.items()
    ]
    return compare(site, amplifier, applied_s, measurements, problems)


def _is_stated_as_zero(recording: SiteRecording, amplifier: str) -> bool:
    settings = recording.session.sites[recording.site].amplifiers[amplifier]
    return settings.has_known_delay and not settings.delay_ms


def _set_up_methods(
    recording: SiteRecording, amplifier: str, layout: Layout
) -> tuple[dict[Method, _Reader], dict[Method, str]]:
    """Returns a reader for each method that can be tried, and the reason for each that cannot."""
    settings = recording.session.sites[recording.site].amplifiers[amplifier]
    trigger_row, copy_row = delay_rows(recording.session, recording.site, amplifier, layout)
    readers: dict[Method, _Reader] = {}
    failures: dict[Method, str] = {}

    if settings.timecode and trigger_row is not None:
        if trains := recording.events(TrainWritten):
            timecode = TimecodeDelay(layout.sfreq, settings.timecode.bit)
            for _, event in trains:
                timecode.add_written_train(event.train())
            readers["timecode"] = _Reader(trigger_row, timecode)
        else:
            failures["timecode"] = (
                f"no pulse train was written. Record for {WHOLE_TRAIN_S} s or more."
            )

    if settings.audio_copy and copy_row is not None:
        name = settings.audio_copy.sound
        if sound := recording.sounds().get(name):
            readers["audio copy"] = _Reader(copy_row, AudioCopyDelay(layout.sfreq, sound))
        else:
            failures["audio copy"] = f"nothing {name} was recorded. Check the site's audio."
    return readers, failures


def _read_samples(
    recording: SiteRecording,
    number: int,
    readers: dict[Method, _Reader],
    local_s: Callable[[Floats], Floats] | None,
    progress: Callable[[int], None],
) -> dict[Method, str]:
    """Feeds stream `number` to the readers. Returns the reason for each that failed."""
    failures: dict[Method, str] = {}
    first = 0
    for block in recording.blocks(number):
        stop = first + len(block)
        times_s = local_s(np.arange(first, stop, 1.0)) if local_s else block.times_s
        for method, (row, meter) in readers.items():
            if method in failures:
                continue
            try:
                meter.add(block.data[row], times_s)
            except DyadlinkError as error:  # a missing audio file leaves the other methods
                failures[method] = f"its audio cannot be read. {error}"
        progress(len(block))
        first = stop
    return failures
