"""Checks an amplifier's offline sample clock against its source's timestamps and the live fit.

The two fits share no decision, so each is a second opinion on the other. Where they differ, the
timestamps decide. If those bear out the offline fit, only the live results were wrong.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dyadlink.signals import Flags, Floats
from dyadlink.sync.device.offline import ClockSegment
from dyadlink.sync.device.outliers import DESPIKE_POINTS, true_runs
from dyadlink.sync.device.plausibility import MAX_TIMING_ERROR_S
from dyadlink.sync.device.timestamp_summary import summarise

# Two times agree within the allowed error, plus this many standard deviations of the jitter.
TOLERANCE_SIGMAS = 6.0
# Live times that were wrong for less than this are not worth a note.
MIN_NOTED_S = 1.0
# Mistimed spans that are closer than this, as across a lost packet, become one.
JOIN_S = 0.05


@dataclass(frozen=True)
class SourceTimestamps:
    """Some of a source's timestamps, each standing for a run of samples. Times are local."""

    samples: Floats  # (points,)
    times_s: Floats  # (points,)
    edges: Floats  # (points + 1,) the first sample of each run, and the number of samples

    @classmethod
    def read(
        cls,
        read_timestamps: Callable[[], Iterable[Floats]],
        n_samples: int,
        nominal_sfreq: float,
        delay_s: float,
    ) -> "SourceTimestamps":
        """Takes the arguments of `fit_sample_clock`."""
        points = summarise(read_timestamps(), n_samples, 1 / nominal_sfreq)
        samples = np.floor(points.median_sample)
        times_s = points.median_s + samples / nominal_sfreq + points.correction_s - delay_s
        return cls(samples, times_s, np.concatenate([[0], points.last_sample + 1]))


@dataclass(frozen=True)
class TimingCheck:
    """How an offline fit compares. Ranges are (first, stop) of recorded samples."""

    # Where the fit itself finds that the timestamps do not place the samples.
    unplaced: list[tuple[int, int]]
    # Where the timestamps are earlier than the fit, or side with the live fit against it.
    contradicted: list[tuple[int, int]]
    # How many other samples had another time live, and the largest difference in any sample.
    n_changed_from_live: int
    largest_change_from_live_s: float
    median_residual_s: float

    @property
    def mistimed(self) -> list[tuple[int, int]]:
        return self.unplaced + self.contradicted

    def report(self, sfreq: float) -> dict[str, object]:
        """Its entry in export.json."""
        return {
            "agrees": not (self.mistimed or self.n_changed_from_live >= MIN_NOTED_S * sfreq),
            "unplaced_s": _count(self.unplaced) / sfreq,
            "contradicted_s": _count(self.contradicted) / sfreq,
            "changed_from_live_s": self.n_changed_from_live / sfreq,
            "largest_change_from_live_s": self.largest_change_from_live_s,
            "median_residual_s": self.median_residual_s,
        }

    def notes(self, amplifier: str, sfreq: float) -> list[str]:
        """Sentences for the user. `amplifier` has its name and site."""
        notes = []
        if self.unplaced:
            notes.append(
                f"The timestamps of amplifier {amplifier} cannot place "
                f"{_count(self.unplaced) / sfreq:.2f} s of its samples to "
                f"{1000 * MAX_TIMING_ERROR_S:g} ms, because of their jitter or of lost samples. "
                "Those are annotated BAD_unsynchronised. Check the amplifier's connection."
            )
        if self.contradicted:
            notes.append(
                f"For {_count(self.contradicted) / sfreq:.2f} s the exported times of amplifier "
                f"{amplifier} disagree with its own timestamps, which is annotated "
                "BAD_unsynchronised. Check how the acquisition software timestamps."
            )
        if self.n_changed_from_live >= MIN_NOTED_S * sfreq:
            notes.append(
                f"For {self.n_changed_from_live / sfreq:.1f} s the live times of amplifier "
                f"{amplifier} differ from the exported ones, by up to "
                f"{1000 * self.largest_change_from_live_s:.1f} ms. Its timestamps bear out the "
                "export, so prefer that to the live results."
            )
        return notes


def check_timing(
    segments: list[ClockSegment], source: SourceTimestamps, live_s: Floats
) -> TimingCheck:
    """`live_s` is (points,): the live time of each of the source's samples."""
    starts = source.samples.searchsorted([segment.first for segment in segments])
    counts = np.diff(starts, append=len(source.samples))
    by_segment = zip(segments, np.split(source.samples, starts[1:]), strict=True)
    fitted_s = np.concatenate([segment.times_s(samples) for segment, samples in by_segment])
    jitters_s = np.repeat([segment.jitter_s for segment in segments], counts)
    tolerances_s = MAX_TIMING_ERROR_S + TOLERANCE_SIGMAS * jitters_s
    # Timestamps that are known to be wrong are flagged as that, and are no evidence here.
    is_checked = np.repeat([not (s.problem or s.anomalies) for s in segments], counts)

    residuals_s = source.times_s - fitted_s
    despiked_s = ndimage.median_filter(residuals_s, DESPIKE_POINTS, mode="mirror")
    is_contradicted = is_checked & (despiked_s < -tolerances_s)
    changes_s = np.where(is_checked, np.abs(live_s - fitted_s), 0.0)
    is_changed = changes_s > tolerances_s
    sides_with_live = np.abs(source.times_s - live_s) < np.abs(residuals_s)
    for start, stop in true_runs(is_changed):
        if sides_with_live[start:stop].mean() > 0.5:
            is_contradicted[start:stop] = True

    return TimingCheck(
        unplaced=[span for segment in segments for span in segment.mistimed],
        contradicted=_ranges(is_contradicted, source.edges),
        n_changed_from_live=int(np.diff(source.edges)[is_changed & ~is_contradicted].sum()),
        largest_change_from_live_s=float(changes_s.max()),
        median_residual_s=float(np.median(np.abs(residuals_s))),
    )


def joined_spans_s(spans_s: Floats) -> list[tuple[float, float]]:
    """Returns (n, 2) spans of time in order, with those that overlap or nearly touch as one."""
    joined: list[tuple[float, float]] = []
    for since_s, until_s in sorted(np.sort(spans_s).tolist()):
        if joined and since_s < joined[-1][1] + JOIN_S:
            joined[-1] = (joined[-1][0], max(joined[-1][1], until_s))
        else:
            joined.append((since_s, until_s))
    return joined


def _count(ranges: list[tuple[int, int]]) -> int:
    return sum(stop - first for first, stop in ranges)


def _ranges(is_in: Flags, edges: Floats) -> list[tuple[int, int]]:
    return [(int(edges[start]), int(edges[stop])) for start, stop in true_runs(is_in)]
