"""Cuts a participant's brain data around each tone, timed from when it left the sound card."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, signal

from dyadlink.calibration.matched_filter import INTACT, find
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.calibration.sounds import tone_sound
from dyadlink.config import pick_channels
from dyadlink.signals import Block, Channel, Floats

# Baess et al. 2012: from -200 to 700 ms, and nothing above 40 Hz.
SFREQ = 500
TIMES_S = np.arange(-100, 351) / SFREQ
LOW_PASS_HZ = 40.0
# For the filter to settle.
PAD_S = 0.15
# No tone is heard before it was due, by more than the error of the clocks.
EARLY_S = 0.05


class ToneEpochs(NamedTuple):
    """`data` is (tones, channels, `TIMES_S`). `onsets_s` count from the session's start."""

    data: Floats
    channels: tuple[Channel, ...]
    origins: list[str]
    onsets_s: Floats


def cut_epochs(
    take: CalibrationRecording, participant: str, lag_s: Callable[[Floats], Floats]
) -> ToneEpochs:
    """`lag_s` gives, for local times, how much later than a sound's stamp its samples are."""
    recording = take.recording
    wearer = take.session.participants[participant]
    number = recording.amplifier(str(wearer.amplifier))
    tones = _heard_tones(take, participant)
    if number is None or not recording.count(number) or not tones:
        return ToneEpochs(np.empty((0, 0, len(TIMES_S))), (), [], np.empty(0))
    layout = recording.layout(number)
    picks = pick_channels(take.session, participant, layout.channels)
    # Stamps that jump back would derail the search. An epoch across a jump is left out anyway.
    stamps_s = np.maximum.accumulate(np.concatenate([b.times_s for b in recording.blocks(number)]))
    data = np.empty((len(tones), len(picks), len(TIMES_S)), np.float32)
    kept: list[tuple[float, str]] = []
    for local_s, origin in tones:
        zero_s = local_s + float(lag_s(np.array([local_s]))[0])
        first, stop = np.searchsorted(stamps_s, zero_s + TIMES_S[[0, -1]] + [-PAD_S, PAD_S])
        block = recording.samples(number, int(first), int(stop))
        epoch = epoch_of(Block(block.data[picks], block.times_s - zero_s), layout.sfreq)
        if epoch is not None:
            data[len(kept)] = epoch
            kept.append((local_s, origin))
    channels = tuple(layout.channels[at] for at in picks)
    onsets_s = take.at_s(np.array([local_s for local_s, _ in kept]))
    return ToneEpochs(data[: len(kept)], channels, [origin for _, origin in kept], onsets_s)


def epoch_of(block: Block, sfreq: float) -> Floats | None:
    """(channels, `TIMES_S`) from samples stamped from the onset. None if any are missing."""
    times_s = block.times_s
    if len(block) < 2 or times_s[0] > TIMES_S[0] or times_s[-1] < TIMES_S[-1]:
        return None
    if np.abs(np.diff(times_s) * sfreq - 1).max() > 0.5 or not np.isfinite(block.data).all():
        return None
    data = block.data.astype(float)
    if sfreq > 2 * LOW_PASS_HZ:  # forwards and backwards, which moves no peak
        data = signal.sosfiltfilt(signal.butter(4, LOW_PASS_HZ, fs=sfreq, output="sos"), data)
    epoch: Floats = interpolate.make_interp_spline(times_s, data, axis=1)(TIMES_S)
    epoch -= epoch[:, TIMES_S <= 0].mean(axis=1, keepdims=True)
    return epoch


def _heard_tones(take: CalibrationRecording, participant: str) -> list[tuple[float, str]]:
    """When each undamaged tone left the card, in local time, and which site it came from."""
    sound = take.sounds.get(f"heard by {participant}")
    if sound is None:
        return []
    wanted = tone_sound(round(sound.sfreq))
    interval_s = take.session.calibration.tone_interval_s
    tones = []
    for tone in take.plan.tones:
        from_s = take.local_s(tone.at_s) - EARLY_S
        if heard := find(sound, wanted, from_s, from_s + interval_s - EARLY_S, INTACT):
            tones.append((heard.at, tone.site))
    return tones
