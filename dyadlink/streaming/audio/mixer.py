"""Mixes every source for every listener at a site, without clicks and within a limit.

The mix is a matrix of gains. A change of mix is a raised-cosine crossfade between the two.
"""

import numpy as np

from dyadlink.config.audio import MAX_ADDED_DELAY_MS
from dyadlink.signals import Floats
from dyadlink.streaming.audio.routing import Mix

# Long enough that a change is no click, short enough that it seems immediate.
RAMP_S = 0.02
FADE_IN_S = 0.5
# How long the limiter takes to return to full gain, and the gain that counts as that.
RELEASE_S = 0.2
FULL_GAIN = 0.9999
# A delay line has room for its longest delay, and for a block of this many frames.
MAX_BLOCK = 8192


class Mixer:
    """A matrix mixer with a delay line and a limiter. It begins by fading in from silence.

    Any thread may call `set_mix`. The callback calls `process`, and then perhaps `voices`.
    """

    def __init__(self, mix: Mix, sfreq: float, limit_db: float) -> None:
        n_listeners, n_sources = mix.prompt.shape
        self._sfreq = sfreq
        self._requested = mix
        self._mix = mix
        # (listeners, sources): all of the mix's gains, for when it adds no delay.
        self._gains = mix.prompt + mix.delayed

        # The crossfade from `_previous` to `_mix`: its length and its progress, in frames.
        self._previous = Mix(np.zeros_like(mix.prompt), np.zeros_like(mix.delayed), mix.delay_s)
        self._n_ramp_frames = FADE_IN_S * sfreq
        self._n_ramped = 0
        # (frames,): the weight of `_mix` in the last block, or None if that had no crossfade.
        self._weights: Floats | None = None

        self._delay_line = _DelayLine(n_sources, round(MAX_ADDED_DELAY_MS / 1000 * sfreq))
        # (sources,): whether any mix so far has taken that source from the delay line.
        self._was_delayed = mix.delayed.any(axis=0)
        # (sources, 1): 0 for a source that is kept out of the delay line, before and after the
        # crossfade. At first all are, or a long delay would outlast the fade-in.
        self._previous_gates = np.zeros((n_sources, 1), dtype=np.float32)
        self._gates = np.ones((n_sources, 1), dtype=np.float32)
        self._is_gated = False
        self._limiter = Limiter(n_listeners, 10 ** (limit_db / 20), RELEASE_S * sfreq)

    def set_mix(self, mix: Mix) -> None:
        """Asks for a new mix. Its crossfade begins once the one under way has ended."""
        self._requested = mix

    def process(self, sources: Floats) -> Floats:
        """Returns (listeners, frames) from (sources, frames)."""
        requested = self._requested
        if requested is not self._mix:
            if self._n_ramped >= self._n_ramp_frames:
                self._begin_crossfade(requested)
            elif not self._n_ramped:
                self._replace_first_mix(requested)
        if self._n_ramped < self._n_ramp_frames:
            return self._limiter.apply(self._crossfade(sources))
        self._weights = None
        self._delay_line.write(sources * self._gates if self._is_gated else sources)
        mixed = self._apply(self._mix, sources) if self._mix.delay_s else self._gains @ sources
        return self._limiter.apply(mixed)

    def voices(self, listeners: list[int], sources: list[int], n_frames: int) -> Floats:
        """Returns (pairs, frames): each source's part in its listener's last block."""

        def part(mix: Mix) -> Floats:
            delayed = self._read_delayed(mix, n_frames)
            return np.asarray(mix.delayed[listeners, sources][:, None] * delayed[sources])

        voices = part(self._mix)
        if self._weights is not None:
            voices = _blend(part(self._previous), voices, self._weights)
        gain = self._limiter.last_gain
        return voices if gain is None else voices * gain[listeners]

    def _crossfade(self, sources: Floats) -> Floats:
        n_frames = sources.shape[1]
        progress = np.minimum(1, (self._n_ramped + np.arange(n_frames)) / self._n_ramp_frames)
        weights = (0.5 - 0.5 * np.cos(np.pi * progress)).astype(np.float32)
        self._weights = weights
        self._n_ramped += n_frames
        self._delay_line.write(sources * _blend(self._previous_gates, self._gates, weights))
        before = self._apply(self._previous, sources)
        after = self._apply(self._mix, sources)
        return _blend(before, after, weights)

    def _begin_crossfade(self, mix: Mix) -> None:
        self._previous = self._mix
        self._previous_gates = self._gates
        self._n_ramp_frames = RAMP_S * self._sfreq
        self._n_ramped = 0
        self._adopt(mix)

    def _replace_first_mix(self, mix: Mix) -> None:
        """What was muted before the first block is not faded in first."""
        silence = self._previous
        self._previous = Mix(silence.prompt, silence.delayed, mix.delay_s)
        self._adopt(mix)

    def _adopt(self, mix: Mix) -> None:
        self._mix = mix
        self._gains = mix.prompt + mix.delayed
        # What is said while muted must not wait in the delay line, to be heard on unmuting.
        is_delayed = mix.delayed.any(axis=0)
        self._was_delayed |= is_delayed
        is_muted = self._was_delayed & ~is_delayed
        self._gates = np.where(is_muted, 0, 1).astype(np.float32)[:, None]
        self._is_gated = bool(is_muted.any())

    def _apply(self, mix: Mix, sources: Floats) -> Floats:
        delayed = self._read_delayed(mix, sources.shape[1])
        return np.asarray(mix.prompt @ sources + mix.delayed @ delayed)

    def _read_delayed(self, mix: Mix, n_frames: int) -> Floats:
        return self._delay_line.read(round(mix.delay_s * self._sfreq), n_frames)


def _blend(before: Floats, after: Floats, weights: Floats) -> Floats:
    return before + (after - before) * weights


class Limiter:
    """A peak limiter for each listener, with instant attack and linear release. It adds no delay.

    `last_gain` is the (listeners, frames) gain of the last block, or None if that was unchanged.
    """

    def __init__(self, n_listeners: int, limit: float, release_frames: float) -> None:
        # One step down, because the nearest 32-bit number can lie above the limit.
        self._limit = float(np.nextafter(np.float32(limit), np.float32(0)))
        self._release_frames = release_frames
        # (listeners, 1): the gain at the end of the last block.
        self._gain: Floats = np.ones((n_listeners, 1))
        self._is_released = True
        self.last_gain: Floats | None = None

    def apply(self, audio: Floats) -> Floats:
        """Returns (listeners, frames) within the limit. What is not finite becomes 0."""
        if self._is_released and np.abs(audio).max() <= self._limit:
            self.last_gain = None
            return audio
        audio = np.nan_to_num(audio, posinf=0, neginf=0)
        allowed = self._limit / np.maximum(np.abs(audio), self._limit)
        # gain[k] = min(allowed[k], gain[k - 1] + 1 / release_frames), as a running minimum.
        # In 64 bits, so that the gain of a listener who needs no limiting rounds to exactly 1.
        release = np.arange(1, audio.shape[1] + 1) / self._release_frames
        gain = np.minimum.accumulate(np.minimum(allowed - release, self._gain), axis=1) + release
        self._gain = gain[:, -1:]
        self._is_released = bool(self._gain.min() >= FULL_GAIN)
        self.last_gain = gain.astype(np.float32)
        return np.asarray((audio * self.last_gain).clip(-self._limit, self._limit))


class _DelayLine:
    """A ring buffer of (sources, frames), for delays of up to `longest` frames."""

    def __init__(self, n_sources: int, longest: int) -> None:
        self._size = 2 ** (longest + MAX_BLOCK).bit_length()
        self._ring = np.zeros((n_sources, self._size), dtype=np.float32)
        self._ring.fill(0)  # touches every page now, not in the callback
        self._n_written = 0

    def write(self, audio: Floats) -> None:
        n_frames = audio.shape[1]
        self._n_written += n_frames
        self._ring[:, self._columns(0, n_frames)] = audio

    def read(self, delay: int, n_frames: int) -> Floats:
        """Returns the block that ends `delay` frames before the last one written."""
        return self._ring[:, self._columns(delay, n_frames)]

    def _columns(self, delay: int, n_frames: int) -> slice | list[int]:
        at = (self._n_written - delay - n_frames) % self._size
        if at + n_frames <= self._size:
            return slice(at, at + n_frames)
        return [*range(at, self._size), *range(at + n_frames - self._size)]
