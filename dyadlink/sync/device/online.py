"""The live sample clock: replaces an amplifier's noisy timestamps by fitted ones.

Sample times lie on a line against the sample count (`line_fit.py`). This module decides which
samples belong to that line. A residual is a timestamp less the line's time for its sample, and an
inlier is a timestamp whose residual is within the tolerance.

Samples that are no inliers are held back. If later timestamps return to the line, the held ones
were only late. If they settle on a parallel line, samples were lost or the source's clock jumped:
a new segment begins, and the step is reported instead of being smoothed over.
"""

import itertools
import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from dyadlink.signals import Block, Floats, pop_samples
from dyadlink.sync.device.chunks import RawChunk, TimedBlock
from dyadlink.sync.device.jitter_model import ROUNDING_S, is_bunched, is_nominal_step, robust_std
from dyadlink.sync.device.line_fit import LinearClockFit

# Samples that are off the line are held back for at least this long,
HOLD_S = 0.5
# and for this many independent timestamps. A chunk that was timestamped on arrival has only one,
# however many samples it has, and a few late chunks in a row are common.
HOLD_TIMESTAMPS = 8
# A timestamp whose residual is this close to its neighbour's was derived from it.
DERIVED_PERIODS = 0.05
# Timestamps that never settle must not hold samples back for ever.
MAX_HOLD_S = 5.0
# The backlog after a stall comes far faster than real time, so holding more of it costs no wait.
MAX_BURST_S = 30.0
# The line is refitted after each batch of samples of this length.
BATCH_S = 0.25
# An inlier is within this many standard deviations of the source's own jitter. Anything within a
# millisecond or most of a period is one too: a smaller gap shows only in many timestamps.
TOLERANCE_SIGMAS = 6.0
MIN_TOLERANCE_S = 0.001
MIN_TOLERANCE_PERIODS = 0.75
# The jitter is estimated from a few residuals of each of the last batches. It comes from their
# lower quartile, because one delay makes a whole queue of timestamps late.
JITTER_RESIDUALS = 8
JITTER_BATCHES = 64
# The lower quartile of the absolute value of Gaussian noise, in standard deviations.
QUARTILE_SIGMAS = 0.319
# The jitter falls by no more than this factor in a batch. Otherwise a quiet second would make the
# ordinary jitter after it look like a gap.
JITTER_DECAY = 0.95
# Timestamps that scatter more than this are reported as discontinuities, and not averaged.
MAX_JITTER_S = 0.03
# Before there is a line, the jitter is at most the width of this earliest fraction of timestamps.
EARLY_FRACTION = 0.3
# A rise among them is then a loss if it is this many times their largest fall.
LOSS_FALLS = 3.0
# The output is slewed to a refitted line at this rate: a step would show as a click on the grid.
MAX_SLEW = 0.01


@dataclass(slots=True)
class _Piece:
    """Consecutive samples of one chunk, from its sample `start`, on their way through the fit."""

    chunk: RawChunk
    start: int
    # The length of all counted gaps up to here.
    counted_s: float
    # (samples,) The source's timestamps less `counted_s`, which is what the fit sees.
    times_s: Floats

    def __len__(self) -> int:
        return len(self.times_s)

    def __getitem__(self, samples: slice) -> "_Piece":
        start = self.start + (samples.start or 0)
        return _Piece(self.chunk, start, self.counted_s, self.times_s[samples])


@dataclass(slots=True)
class _Released:
    """Pieces whose times are decided: (samples,), with the counted gaps still closed."""

    pieces: list[_Piece]
    times_s: Floats
    step_s: float


class SampleClock:
    """Fits an amplifier's clock as its chunks arrive, and returns them with fitted timestamps.

    Every sample comes out exactly once, in order, and in the source's own clock. A gap that the
    driver has counted is closed before the fit and reopened after it, so the fit never has to
    find it.
    """

    def __init__(self, nominal_sfreq: float) -> None:
        self._nominal_period_s = 1 / nominal_sfreq
        self._line = LinearClockFit(self._nominal_period_s)
        self._counted_s = 0.0  # the length of all counted gaps
        self._held: deque[_Piece] = deque()
        self._n_released = 0
        self._last_s: float | None = None  # the fitted time of the last released sample
        self._has_stepped = False  # the line has stepped since that sample
        self._jitter_s = 0.0
        self._recent_residuals_s: deque[Floats] = deque(maxlen=JITTER_BATCHES)
        self._batch: list[Floats] = []  # the timestamps released since the last refit

    @property
    def sfreq(self) -> float:
        """The effective sampling rate."""
        return 1 / self._line.period_s

    def push(
        self, block: Block, correction_s: float = 0.0, arrival_s: float = math.nan, lost: int = 0
    ) -> list[TimedBlock]:
        """Adds one chunk, and returns all the samples whose times are now decided.

        The arguments are the fields of `RawChunk`. The fit uses `block` and `lost`; the others
        only travel with the samples.
        """
        chunk = RawChunk(block, correction_s, arrival_s, lost)
        self._counted_s += lost / self.sfreq
        closed_s = block.times_s - self._counted_s if self._counted_s else block.times_s
        released = []
        # A long chunk is checked piece by piece, so that no step can hide inside it.
        piece_length = math.ceil(HOLD_S / self._line.period_s)
        for start in range(0, len(block), piece_length):
            times_s = _spread_packets(closed_s[start : start + piece_length], self._line.period_s)
            self._held.append(_Piece(chunk, start, self._counted_s, times_s))
            released += self._release_decided(is_final=False)
        return self._reopen_gaps(released)

    def flush(self) -> list[TimedBlock]:
        """Returns the samples that are held back, when nothing more is coming to decide them."""
        return self._reopen_gaps(self._release_decided(is_final=True))

    def _release_decided(self, is_final: bool) -> list[_Released]:
        released = []
        while self._held:
            times_s = np.concatenate([piece.times_s for piece in self._held])
            residuals_s = times_s - self._line.times_s(self._next_samples(len(times_s)))
            (inliers,) = (np.abs(residuals_s) <= self._tolerance_s()).nonzero()
            if self._last_s is not None and len(inliers):
                count = int(inliers[-1]) + 1  # any before the last inlier were only late
            elif is_final and 0 < residuals_s.min() <= self._max_recent_residual_s():
                count = len(residuals_s)  # the source has been this late without losing anything
            elif is_final or self._has_settled(residuals_s):
                count = self._begin_segment(residuals_s)
            else:
                break
            released.append(self._release(times_s[:count]))
        return released

    def _tolerance_s(self) -> float:
        return max(
            TOLERANCE_SIGMAS * self._jitter_s,
            MIN_TOLERANCE_S,
            MIN_TOLERANCE_PERIODS * self._line.period_s,
        )

    def _max_recent_residual_s(self) -> float:
        return max((float(batch.max()) for batch in self._recent_residuals_s), default=0.0)

    def _next_samples(self, count: int) -> Floats:
        """Returns the numbers of the next samples to be released."""
        return np.arange(self._n_released, self._n_released + count, dtype=float)

    def _independent(self, residuals_s: Floats) -> list[int]:
        """Returns the indices of the held timestamps that were not derived from a neighbour."""
        changes_s = np.abs(np.diff(residuals_s, prepend=np.inf))
        is_independent = changes_s > DERIVED_PERIODS * self._line.period_s
        piece_starts = np.cumsum([len(piece) for piece in self._held])[:-1]
        is_independent[piece_starts] = True
        return list(np.flatnonzero(is_independent))

    def _recent(self, residuals_s: Floats) -> Floats:
        """Returns the last held residuals, over both `HOLD_S` and `HOLD_TIMESTAMPS`."""
        by_time = max(0, len(residuals_s) - math.ceil(HOLD_S / self._line.period_s))
        by_count = self._independent(residuals_s)[-HOLD_TIMESTAMPS:]
        return residuals_s[min(by_time, *by_count) :]

    def _has_settled(self, residuals_s: Floats) -> bool:
        """Returns whether the held timestamps, none of them an inlier, begin a new segment."""
        held_s = len(residuals_s) * self._line.period_s
        if held_s < HOLD_S:
            return False
        recent_s = self._recent(residuals_s)
        if held_s >= self._max_hold_s(recent_s):
            return True
        if held_s < MAX_HOLD_S and len(self._independent(residuals_s)) < HOLD_TIMESTAMPS:
            return False
        if self._last_s is None:  # there is no line yet to be off
            return not self._is_burst(recent_s)
        return self._is_parallel(recent_s)

    def _max_hold_s(self, recent_s: Floats) -> float:
        """Returns how much may be held back: more of a backlog that is on its way to the line."""
        is_late = self._last_s is not None and recent_s[-1] > 0
        return MAX_BURST_S if is_late and self._is_burst(recent_s) else MAX_HOLD_S

    def _is_burst(self, recent_s: Floats) -> bool:
        """Returns whether the residuals fall as they do if samples come at twice their rate."""
        fall_s = recent_s[0] - recent_s[-1]
        return bool(fall_s > len(recent_s) * self._line.period_s / 2)

    def _is_parallel(self, recent_s: Floats) -> bool:
        """Returns whether the residuals are steady, and clear of the line.

        Those of a source that is still catching up slide, and so scatter.
        """
        scatter_s = robust_std(recent_s)
        is_steady = scatter_s <= self._tolerance_s() / 2
        is_clear = abs(float(np.median(recent_s))) > TOLERANCE_SIGMAS * scatter_s
        return is_steady and is_clear

    def _begin_segment(self, residuals_s: Floats) -> int:
        """Moves the line to the held timestamps. Returns their number, up to its last inlier."""
        if self._last_s is None:
            recent_s = self._without_losses(self._recent(residuals_s))
            # A queue of late timestamps inflates the first estimate, and an early gap the second.
            scatter_s = robust_std(recent_s)
            early_width_s = float(np.quantile(recent_s, EARLY_FRACTION) - recent_s.min())
            self._jitter_s = min(scatter_s, early_width_s, MAX_JITTER_S)
        # A timestamp can be late by any amount but hardly early, so the earliest show the line.
        tolerance_s = self._tolerance_s()
        earliest_s = np.sort(residuals_s[residuals_s <= residuals_s.min() + tolerance_s])
        rank = 0 if self._line.is_one_sided else (len(earliest_s) - 1) // 2
        shift_s = float(earliest_s[rank])
        self._line.step(shift_s)
        self._batch = []
        self._has_stepped = True
        inliers = np.flatnonzero(np.abs(residuals_s - shift_s) <= tolerance_s)
        return int(inliers[-1]) + 1

    def _without_losses(self, residuals_s: Floats) -> Floats:
        """Closes the rises that are far larger than any fall, which jitter does not make."""
        period_s = self._line.period_s
        changes_s = np.diff(residuals_s, prepend=residuals_s[0])
        is_loss = changes_s > max(self._tolerance_s(), -LOSS_FALLS * float(changes_s.min()))
        if 2 * np.count_nonzero(is_loss) > np.count_nonzero(np.abs(changes_s) > ROUNDING_S):
            # A wrong nominal rate also raises chunk after chunk, but not by whole samples.
            periods = changes_s / period_s
            is_loss &= np.abs(periods - np.rint(periods)) < DERIVED_PERIODS
        return np.asarray(residuals_s - np.cumsum(changes_s * is_loss))

    def _release(self, timestamps_s: Floats) -> _Released:
        """Takes the first held samples, which have these timestamps, and times them by the line."""
        count = len(timestamps_s)
        period_s = self._line.period_s
        times_s = self._line.times_s(self._next_samples(count))
        step_s = 0.0
        if self._last_s is not None:
            step_s = float(times_s[0] - self._last_s - period_s)
        if not self._has_stepped:
            # Only a refit has moved the line, so the difference is slewed away.
            slewed_s = MAX_SLEW * period_s * np.arange(1, count + 1)
            times_s -= np.sign(step_s) * np.maximum(abs(step_s) - slewed_s, 0)
            step_s = 0.0
        self._n_released += count
        self._last_s = float(times_s[-1])
        self._has_stepped = False
        self._batch.append(timestamps_s)
        if sum(map(len, self._batch)) * period_s >= BATCH_S:
            self._refit()
        return _Released(pop_samples(self._held, count), times_s, step_s)

    def _refit(self) -> None:
        """Updates the jitter and the line with the batch that has just been released."""
        timestamps_s = np.concatenate(self._batch)
        self._batch = []
        samples = self._next_samples(len(timestamps_s)) - len(timestamps_s)
        residuals_s = timestamps_s - self._line.times_s(samples)
        # Timestamps that were released although they were late say nothing about the line.
        is_inlier = np.abs(residuals_s) <= self._tolerance_s()
        if not is_inlier.any():
            return
        self._update_jitter(residuals_s)
        # A source counts back from a chunk's last timestamp at the nominal rate, not at the
        # effective one, so only that last timestamp is right.
        steps_s = np.diff(timestamps_s, append=np.inf)
        is_derived = is_nominal_step(steps_s, timestamps_s[0], self._nominal_period_s)
        is_used = is_inlier & ~is_derived
        if not is_used.any():
            is_used = is_inlier
        step_s = self._line.update(samples[is_used], timestamps_s[is_used], self._jitter_s)
        self._has_stepped = step_s != 0

    def _update_jitter(self, residuals_s: Floats) -> None:
        stride = math.ceil(len(residuals_s) / JITTER_RESIDUALS)
        self._recent_residuals_s.append(residuals_s[::stride])
        sizes_s = np.sort(np.abs(np.concatenate(self._recent_residuals_s)))
        jitter_s = float(sizes_s[len(sizes_s) // 4]) / QUARTILE_SIGMAS
        self._jitter_s = max(min(jitter_s, MAX_JITTER_S), JITTER_DECAY * self._jitter_s)

    def _reopen_gaps(self, released: list[_Released]) -> list[TimedBlock]:
        """Cuts the released samples at each counted gap, and puts the gap's length back."""
        blocks = []
        for run in released:
            step_s = run.step_s
            start = 0
            for counted_s, pieces in itertools.groupby(run.pieces, lambda piece: piece.counted_s):
                source = _source_chunks(list(pieces))
                data = np.concatenate([chunk.block.data for chunk in source], axis=1)
                stop = start + data.shape[1]
                block = Block(data, run.times_s[start:stop] + counted_s)
                blocks.append(TimedBlock(block, step_s + source[0].lost / self.sfreq, source))
                step_s = 0.0
                start = stop
        return blocks


def _source_chunks(pieces: list[_Piece]) -> list[RawChunk]:
    """Returns the part of each chunk that consecutive pieces cover."""
    chunks = []
    start = pieces[0].start
    for piece, following in itertools.zip_longest(pieces, pieces[1:]):
        if following is not None and following.chunk is piece.chunk:
            continue
        stop = piece.start + len(piece)
        is_whole = stop - start == len(piece.chunk)
        chunks.append(piece.chunk if is_whole else piece.chunk[start:stop])
        start = 0
    return chunks


def _spread_packets(times_s: Floats, period_s: float) -> Floats:
    """Spreads out samples that came in packets, and were each timestamped as they were unpacked.

    Only a packet's last timestamp is on time, so a line through them all would be half a packet
    late. The others are counted back from it.
    """
    if not is_bunched(np.diff(times_s), period_s).any():
        return times_s
    ramp_s = np.arange(len(times_s)) * period_s
    earliest_from_here_s = np.minimum.accumulate((times_s - ramp_s)[::-1])[::-1]
    return np.asarray(earliest_from_here_s + ramp_s)
