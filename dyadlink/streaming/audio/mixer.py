"""Mixes every source for every listener at a site, without clicks and within a limit."""

import numpy as np

from dyadlink.config.audio import MAX_ADDED_DELAY_MS
from dyadlink.signals import Floats
from dyadlink.streaming.audio.routing import Mix

# Long enough that a change is no click, short enough that it seems immediate.
RAMP_S = 0.02
FADE_IN_S = 0.5
# How long the limiter takes to give back full gain.
RELEASE_S = 0.2


class Mixer:
    """Any thread may set `wanted`; the callback calls `process`."""

    def __init__(self, mix: Mix, sfreq: float, limit_db: float) -> None:
        self.wanted = self._mix = mix
        self._before = Mix(0 * mix.prompt, 0 * mix.delayed, mix.delay_s)
        self._ramp_frames = FADE_IN_S * sfreq
        self._ramped = 0
        self._sfreq = sfreq
        self._all = mix.prompt + mix.delayed
        self._share: Floats | None = None
        self._was_open = mix.delayed.any(axis=0)
        # Before and after a change, 0 for each source that is kept out of the delay line.
        passes = np.ones((mix.delayed.shape[1], 1), dtype=np.float32)
        self._gates = (0 * passes, passes)  # or a long delay would outlast the fade-in
        self._is_gated = False
        self._line = _DelayLine(mix.prompt.shape[1], round(MAX_ADDED_DELAY_MS / 1000 * sfreq))
        self._limiter = Limiter(len(mix.prompt), 10 ** (limit_db / 20), RELEASE_S * sfreq)

    def process(self, sources: Floats) -> Floats:
        """(listeners, frames) from (sources, frames)."""
        frames = sources.shape[1]
        wanted = self.wanted
        if self._ramped >= self._ramp_frames and wanted is not self._mix:
            self._change_to(wanted)
        elif not self._ramped and wanted is not self._mix:
            self._fade_in_to(wanted)
        if self._ramped < self._ramp_frames:
            done = np.minimum(1, (self._ramped + np.arange(frames)) / self._ramp_frames)
            share = self._share = (0.5 - 0.5 * np.cos(np.pi * done)).astype(np.float32)
            self._ramped += frames
            self._line.write(sources * _blend(*self._gates, share))
            before = self._apply(self._before, sources)
            after = self._apply(self._mix, sources)
            return self._limiter.apply(_blend(before, after, share))
        self._share = None
        self._line.write(sources * self._gates[1] if self._is_gated else sources)
        mixed = self._apply(self._mix, sources) if self._mix.delay_s else self._all @ sources
        return self._limiter.apply(mixed)

    def voices(self, listeners: list[int], sources: list[int], frames: int) -> Floats:
        """For each pair of rows, that source's part in what that listener was last given."""

        def part(mix: Mix) -> Floats:
            past = self._line.read(round(mix.delay_s * self._sfreq), frames)
            return np.asarray(mix.delayed[listeners, sources][:, None] * past[sources])

        voices = part(self._mix)
        if self._share is not None:
            voices = _blend(part(self._before), voices, self._share)
        gain = self._limiter.last_gain
        return voices if gain is None else voices * gain[listeners]

    def _fade_in_to(self, mix: Mix) -> None:
        """What was muted before the first block is not faded in first."""
        silence = self._before
        closed = self._gates[0]
        frames = self._ramp_frames
        self._change_to(mix)
        self._before = Mix(silence.prompt, silence.delayed, mix.delay_s)
        self._gates = (closed, self._gates[1])
        self._ramp_frames = frames

    def _change_to(self, mix: Mix) -> None:
        self._before = self._mix
        self._mix = mix
        self._all = mix.prompt + mix.delayed
        self._ramp_frames = RAMP_S * self._sfreq
        self._ramped = 0
        # What is said while muted must not wait in the delay line, to be heard on unmuting.
        is_open = mix.delayed.any(axis=0)
        self._was_open |= is_open
        passes = is_open == self._was_open
        self._gates = (self._gates[1], passes[:, None].astype(np.float32))
        self._is_gated = not passes.all()

    def _apply(self, mix: Mix, sources: Floats) -> Floats:
        past = self._line.read(round(mix.delay_s * self._sfreq), sources.shape[1])
        return np.asarray(mix.prompt @ sources + mix.delayed @ past)


def _blend(before: Floats, after: Floats, share: Floats) -> Floats:
    return before + (after - before) * share


class Limiter:
    """Turns a listener down as far as their loudest sample needs. It adds no delay."""

    def __init__(self, n_listeners: int, limit: float, release_frames: float) -> None:
        # One step down, because the nearest 32-bit number can lie above the limit.
        self._limit = float(np.nextafter(np.float32(limit), np.float32(0)))
        self._release_frames = release_frames
        self._gain: Floats = np.ones((n_listeners, 1))
        self.last_gain: Floats | None = None
        self._at_rest = True

    def apply(self, sound: Floats) -> Floats:
        if self._at_rest and np.abs(sound).max() <= self._limit:
            self.last_gain = None
            return sound
        sound = np.nan_to_num(sound, posinf=0, neginf=0)
        allowed = self._limit / np.maximum(np.abs(sound), self._limit)
        # Gain falls at once to what each sample allows, and climbs back in a straight line.
        # In 64 bits, so that the gain of a listener who needs no limiting rounds to exactly 1.
        climb = np.arange(1, sound.shape[1] + 1) / self._release_frames
        gain = np.minimum.accumulate(np.minimum(allowed - climb, self._gain), axis=1) + climb
        self._gain = gain[:, -1:]
        self._at_rest = bool(self._gain.min() >= 0.9999)
        self.last_gain = gain.astype(np.float32)
        return np.asarray((sound * self.last_gain).clip(-self._limit, self._limit))


class _DelayLine:
    def __init__(self, n_sources: int, longest: int) -> None:
        self._size = 2 ** (longest + 8192).bit_length()
        self._ring = np.zeros((n_sources, self._size), dtype=np.float32)
        self._ring.fill(0)  # touches every page now, not in the callback
        self._stop = 0

    def write(self, sound: Floats) -> None:
        self._stop += sound.shape[1]
        self._ring[:, self._where(0, sound.shape[1])] = sound

    def read(self, delay: int, frames: int) -> Floats:
        return self._ring[:, self._where(delay, frames)]

    def _where(self, delay: int, frames: int) -> slice | list[int]:
        at = (self._stop - delay - frames) % self._size
        if at + frames <= self._size:
            return slice(at, at + frames)
        return [*range(at, self._size), *range(at + frames - self._size)]
