"""Finds a microphone's dropouts: digital silence that may be too brief for a dead microphone's."""

from collections import deque

import numpy as np

from dyadlink.assessment.quality import BadStretch, Reason
from dyadlink.assessment.seconds import SignalSecond
from dyadlink.assessment.stretch_log import Persistence, StretchLog
from dyadlink.signals import Flags, Floats

# One packet of USB or Bluetooth audio. A live microphone holds a value for under a millisecond.
DROPOUT_S = 0.007
# Less than this in all is an interface that starts up, or the joins of a file.
MIN_TOTAL_S = 1.0
# So many dropouts within this time are a present fault.
N_RECENT = 3
RECENT_S = 20.0
# A noise gate closes on what is faint, and a dropout cuts whatever is there. So on average the
# moment before a dropout has at least this share of the power of all that is not silent.
BEFORE_S = 0.02
CUT_POWER_SHARE = 0.1


class DropoutLog:
    """The times in which a microphone's samples stand still."""

    def __init__(self) -> None:
        self._log = StretchLog(Reason.SILENT, Persistence(least_s=DROPOUT_S))
        self._total_s = 0.0
        self._starts_s: deque[float] = deque(maxlen=N_RECENT)
        self._stop_s = -np.inf
        self._tail: Floats = np.zeros(0)  # the last `BEFORE_S` of the previous second
        self._n_dropouts = 0
        self._power_before = 0.0  # summed over the dropouts
        self._energy = 0.0
        self._live_frames = 0.0

    def add(self, second: SignalSecond, samples: Floats, may_be_silent: Flags) -> None:
        """Takes the second's finite (frames,), and which of them are neither NaN nor clipped."""
        is_held = (samples[1:] == samples[:-1]) & may_be_silent[1:]
        is_still = np.append(is_held, False) | np.append(False, is_held)
        n_before = max(2, round(BEFORE_S * second.sfreq))
        self._energy += float(samples @ samples) - float(samples.sum()) ** 2 / len(samples)
        self._live_frames += len(samples)
        for start_s, stop_s in second.spans_s(is_still, DROPOUT_S):
            self._log.add(start_s, stop_s)
            if stop_s - start_s < DROPOUT_S:  # at the second's edge, where it may go on
                continue
            if start_s > self._stop_s:
                first = round((start_s - second.firsts_s[0]) * second.sfreq)
                before = np.append(self._tail, samples[: max(0, first)][-n_before:])[-n_before:]
                self._power_before += float(before.var()) if len(before) else 0.0
                self._n_dropouts += 1
                self._starts_s.append(start_s)
            self._stop_s = stop_s
            self._total_s += stop_s - start_s
            self._live_frames -= (stop_s - start_s) * second.sfreq
        self._tail = samples[-n_before:].copy()

    def stretches(self) -> list[BadStretch]:
        return self._log.stretches() if self._total_s >= MIN_TOTAL_S else []

    def since_s(self, judged_s: float) -> float | None:
        """When the latest dropouts began, if they still come now that `judged_s` is reached."""
        if self._total_s < MIN_TOTAL_S or len(self._starts_s) < N_RECENT:
            return None
        return self._starts_s[0] if judged_s - self._starts_s[0] <= RECENT_S else None

    @property
    def cuts_sound(self) -> bool:
        """Whether the silences begin in the midst of sound, as a noise gate's do not."""
        if self._total_s < MIN_TOTAL_S or self._n_dropouts < N_RECENT:
            return False
        usual_power = self._energy / max(1.0, self._live_frames)
        return self._power_before / self._n_dropouts > CUT_POWER_SHARE * usual_power
