"""Assesses what one participant said or heard, from raw chunks."""

import numpy as np
from msgspec.structs import replace

from dyadlink.assessment.assessor import MIN_SHARE, NAN_PERSISTENCE, SignalAssessor
from dyadlink.assessment.dropouts import DropoutLog
from dyadlink.assessment.duplicates import DuplicateFinder
from dyadlink.assessment.quality import Reason, SignalFault, SignalKind, SignalQuality
from dyadlink.assessment.seconds import SignalSecond
from dyadlink.assessment.spectra import share_at_rails, spectrum
from dyadlink.assessment.stretch_log import Persistence
from dyadlink.signals import Floats

# RMS. A live microphone in a quiet room is far above this; an input with nothing on it is below.
DEAD_DB = -90.0
DEAD_S = 5.0
# Levels are measured over this long.
SYLLABLE_S = 0.1
# In a second of speech, the loudest syllable has this many times the RMS of the softest. Steady
# noise and hum have not.
SPEECH_RATIO = 3.0
# Samples clip if they reach this fraction of full scale.
CLIPPED = 0.99
# A second is clipped if this share of it does. Fewer are a lone peak, which no envelope shows.
CLIPPED_SHARE = 0.002
# An earlier stage clips below full scale, and leaves flat tops. Quiet noise has few levels to take.
MIN_CLIPPED_PEAK = 0.01
CLIPPED_PERSISTENCE = Persistence(hold_s=1)
# Voices are compared at about this rate, in these bins of 1 Hz.
COMPARED_SFREQ = 4000
COMPARED_BINS = slice(150, 790, 10)


class SoundAssessor(SignalAssessor):
    """Finds a microphone that is dead, drops out, clips or loops, or is another participant's.

    `kind` is `VOICE` or `HEARD`. To hear silence, or the same as others, is no fault.
    """

    def __init__(
        self,
        participant: str,
        kind: SignalKind,
        sfreq: float,
        duplicates: DuplicateFinder | None = None,
    ) -> None:
        super().__init__(participant, kind, sfreq, 1, duplicates)
        self._nan = self._new_log(Reason.NAN, NAN_PERSISTENCE)
        self._silent = self._new_log(
            Reason.SILENT, Persistence(least_s=DEAD_S, recurring_s=2 * DEAD_S)
        )
        self._clipped = self._new_log(Reason.CLIPPED, CLIPPED_PERSISTENCE)
        self._dropouts = DropoutLog()
        self._speech_s = 0.0

    def push(self, samples: Floats, start_s: float) -> None:
        """Takes (frames,) or (1, frames) in full scale with no gap, and its first's time."""
        self._push(samples.reshape(1, -1), start_s)

    def faults(self) -> tuple[SignalFault, ...]:
        faults = super().faults()
        since_s = self._dropouts.since_s(self._judged_s)
        if since_s is None or any(fault.reason is Reason.SILENT for fault in faults):
            return faults
        return (*faults, SignalFault(Reason.SILENT, since_s))

    def quality(self, until_s: float) -> SignalQuality:
        speech_s = self._speech_s if self.kind is SignalKind.VOICE else None
        quality = super().quality(until_s).with_stretches(self._dropouts.stretches())
        return replace(quality, speech_s=speech_s, has_dropouts=self._dropouts.cuts_sound)

    def _judge(self, second: SignalSecond) -> None:
        (samples,) = second.data
        is_nan = ~np.isfinite(samples)
        if is_nan.any():
            for span_s in second.spans_s(is_nan):
                self._nan.add(*span_s)
            samples = np.where(is_nan, 0, samples)
        may_be_silent = ~is_nan
        if _is_clipped(samples):
            may_be_silent &= abs(samples) < MIN_CLIPPED_PEAK
            self._clipped.add(float(second.number), second.number + 1.0)
        if self.kind is not SignalKind.VOICE:
            return
        self._log_looped(second)
        self._dropouts.add(second, samples, may_be_silent)
        levels = syllable_rms(samples, second.sfreq)
        if levels.max() > SPEECH_RATIO * levels.min():
            self._speech_s += len(samples) / second.sfreq
        is_dead = _dead_frames(levels, len(samples))
        for span_s in second.spans_s(is_dead & ~is_nan):
            self._silent.add(*span_s)
        if len(samples) >= MIN_SHARE * second.sfreq and not is_dead.all():
            magnitudes = _magnitudes(samples, second.sfreq)
            self._duplicates.add(self.kind, self.participant, second.number, magnitudes)


def syllable_rms(samples: Floats, sfreq: float) -> Floats:
    """Returns the RMS of each `SYLLABLE_S` of finite (frames,), without any offset."""
    n_syllables = max(1, round(len(samples) / sfreq / SYLLABLE_S))
    length = len(samples) // n_syllables
    syllables = samples[: n_syllables * length].reshape(n_syllables, length).astype(float)
    syllables -= syllables.mean(axis=1, keepdims=True)
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", syllables, syllables) / length))


def _dead_frames(levels: Floats, n_frames: int) -> np.ndarray:
    """Returns (frames,): those in a syllable's time whose RMS is under `DEAD_DB`."""
    is_dead = levels < 10 ** (DEAD_DB / 20)
    lengths = np.full(len(is_dead), n_frames // len(is_dead))
    lengths[-1] += n_frames - lengths.sum()
    return np.repeat(is_dead, lengths)


def _is_clipped(samples: Floats) -> bool:
    highest = float(samples.max())
    lowest = float(samples.min())
    if max(highest, -lowest) >= CLIPPED:
        n_clipped = np.count_nonzero(abs(samples) >= CLIPPED)
        return bool(n_clipped >= CLIPPED_SHARE * len(samples))
    if min(highest, -lowest) < MIN_CLIPPED_PEAK:
        return False
    return bool(share_at_rails(samples[None])[0] >= CLIPPED_SHARE)


def _magnitudes(samples: Floats, sfreq: float) -> Floats:
    """Returns (bins,) of the spectrum where voices are strong."""
    factor = max(1, round(sfreq / COMPARED_SFREQ))
    groups = samples[: len(samples) // factor * factor].reshape(-1, factor)
    means = groups @ np.full(factor, 1 / factor, samples.dtype)
    _, (bins,) = spectrum(means[None], sfreq / factor)
    return np.asarray(abs(bins[COMPARED_BINS]))
