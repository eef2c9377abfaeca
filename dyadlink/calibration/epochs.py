"""Cuts a participant's EEG or MEG into epochs, timed from when each tone was played."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, signal

from dyadlink.calibration.matched_filter import INTACT, find
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.calibration.sounds import tone_sound
from dyadlink.config import pick_channels
from dyadlink.signals import Block, Channel, Floats

# As in Baess et al. 2012: from -200 to 700 ms, and nothing above 40 Hz.
SFREQ = 500
TIMES_S = np.arange(-100, 351) / SFREQ
LOW_PASS_HZ = 40.0
LOW_PASS_ORDER = 4
# Read on each side of an epoch, for the filter to settle.
PAD_S = 0.15
# No tone is played before it was due by more than the error of the clocks.
MAX_EARLY_S = 0.05
# A step between timestamps that is off by more than this, in samples, is a gap or a clock jump.
MAX_STEP_ERROR = 0.5


class ToneEpochs(NamedTuple):
    """One participant's epochs.

    `data` is (tones, channels, `TIMES_S`), in SI units. `origins` are the sites that the tones came
    from, and `onsets_s` count from the session's start.
    """

    data: Floats
    channels: tuple[Channel, ...]
    origins: list[str]
    onsets_s: Floats


class _PlayedTone(NamedTuple):
    """When a tone left the audio interface, in local time, and which site it came from."""

    local_s: float
    origin: str


def cut_epochs(
    calibration: CalibrationRecording, participant: str, lag_s: Callable[[Floats], Floats]
) -> ToneEpochs:
    """Returns an epoch for each undamaged tone whose data are complete.

    `lag_s` is that of the participant's amplifier: see `amplifiers.AmplifierTiming`.
    """
    recording = calibration.recording
    amplifier = calibration.session.participants[participant].amplifier
    stream = recording.amplifier(str(amplifier))
    tones = _find_tones(calibration, participant)
    if stream is None or not recording.count(stream) or not tones:
        return ToneEpochs(np.empty((0, 0, len(TIMES_S))), (), [], np.empty(0))
    layout = recording.layout(stream)
    picks = pick_channels(calibration.session, participant, layout.channels)
    timestamps_s = np.concatenate([block.times_s for block in recording.blocks(stream)])
    # Timestamps that jump back would derail the search. An epoch across a jump is rejected anyway.
    timestamps_s = np.maximum.accumulate(timestamps_s)
    data = np.empty((len(tones), len(picks), len(TIMES_S)), np.float32)
    kept: list[_PlayedTone] = []
    for tone in tones:
        onset_s = tone.local_s + float(lag_s(np.array([tone.local_s]))[0])
        edges_s = onset_s + TIMES_S[[0, -1]] + [-PAD_S, PAD_S]
        first, stop = np.searchsorted(timestamps_s, edges_s)
        block = recording.samples(stream, int(first), int(stop))
        epoch = epoch_of(Block(block.data[picks], block.times_s - onset_s), layout.sfreq)
        if epoch is not None:
            data[len(kept)] = epoch
            kept.append(tone)
    return ToneEpochs(
        data=data[: len(kept)],
        channels=tuple(layout.channels[pick] for pick in picks),
        origins=[tone.origin for tone in kept],
        onsets_s=calibration.since_start_s(np.array([tone.local_s for tone in kept])),
    )


def epoch_of(block: Block, sfreq: float) -> Floats | None:
    """Filters, resamples and baseline-corrects samples whose times count from a tone's onset.

    Returns (channels, `TIMES_S`), or None if any sample is missing.
    """
    times_s = block.times_s
    if len(block) < 2 or times_s[0] > TIMES_S[0] or times_s[-1] < TIMES_S[-1]:
        return None
    has_gap = np.abs(np.diff(times_s) * sfreq - 1).max() > MAX_STEP_ERROR
    if has_gap or not np.isfinite(block.data).all():
        return None
    data = block.data.astype(float)
    if sfreq > 2 * LOW_PASS_HZ:
        low_pass = signal.butter(LOW_PASS_ORDER, LOW_PASS_HZ, fs=sfreq, output="sos")
        data = signal.sosfiltfilt(low_pass, data)  # zero-phase, so that no peak moves
    epoch: Floats = interpolate.make_interp_spline(times_s, data, axis=1)(TIMES_S)
    epoch -= epoch[:, TIMES_S <= 0].mean(axis=1, keepdims=True)
    return epoch


def _find_tones(calibration: CalibrationRecording, participant: str) -> list[_PlayedTone]:
    """Finds the undamaged tones in the audio that was played to a participant."""
    played = calibration.sounds.get(f"heard by {participant}")
    if played is None:
        return []
    template = tone_sound(round(played.sfreq))
    interval_s = calibration.session.calibration.tone_interval_s
    tones = []
    for tone in calibration.plan.tones:
        from_s = calibration.local_s(tone.at_s) - MAX_EARLY_S
        to_s = from_s + interval_s - MAX_EARLY_S
        if match := find(played, template, from_s, to_s, INTACT):
            tones.append(_PlayedTone(match.at, tone.site))
    return tones
