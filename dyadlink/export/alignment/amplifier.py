"""Times the samples of one run of one amplifier in session time.

Three things lie between a sample's number and its session time, and each is fitted offline:

1. the amplifier's sample clock, from sample numbers to the site's local clock;
2. the amplifier's delay, by which its timestamps are later than what the samples show;
3. the site's clock, from local time to session time.

The result is piecewise linear, with a knot every second.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import mne
import msgspec
import numpy as np

from dyadlink.assessment.impossible import PossibleValues
from dyadlink.export.alignment.clock import RunClock
from dyadlink.export.alignment.delays import amplifier_delay
from dyadlink.export.alignment.recorded_samples import scan_samples
from dyadlink.export.alignment.timing_check import (
    SourceTimestamps,
    TimingCheck,
    check_timing,
    joined_spans_s,
)
from dyadlink.export.dataset.timeline import Knots, Segment
from dyadlink.recording.damage import source_timestamps
from dyadlink.recording.events import AmplifierEvent, DiscontinuityEvent
from dyadlink.signals import Floats, to_info
from dyadlink.sync.delay.estimate import AmplifierDelay
from dyadlink.sync.device.counted_gaps import fit_around_gaps
from dyadlink.sync.device.offline import ClockSegment
from dyadlink.sync.device.plausibility import TimestampAnomaly
from dyadlink.text import quote

# A clock's frequency drifts too slowly to bend between knots that are this far apart.
KNOT_EVERY_S = 1.0
# Stored timestamps are searched in pages of this many samples, of which so many are cached.
PAGE_SAMPLES = 1000
CACHED_PAGES = 256
# `sample_clock.method` in export.json: for a device, and for a file or a simulation.
FITTED = "stamps in hindsight"
PLAYED = "played in session time"


class _LocalFit(NamedTuple):
    """The sample clock over samples with no break among them, in the site's local clock."""

    samples: Floats  # (knots,) sample numbers, from the first to the last
    local_s: Floats  # (knots,)
    problem: str = ""  # why these times cannot be trusted, if so


class AmplifierRun:
    """One amplifier's samples in one recording, with their session times.

    `number` is their stream in that recording. `progress` is called with the fraction done while
    the delay is measured, which reads all samples.

    `notes` are sentences for the user. `unsynchronised_s` are the ranges of session time in which
    samples may be misplaced. `not_finite` is that of `SampleScan`.
    """

    def __init__(
        self, clock: RunClock, name: str, number: int, progress: Callable[[float], None]
    ) -> None:
        self.recording = clock.recording
        self.site = self.recording.site
        self.name = name
        self.layout = self.recording.layout(number)
        self._clock = clock
        self._number = number
        self._driver = self.recording.session.sites[self.site].amplifiers[name].driver
        self._event = self._find_event()
        self._timestamp_page = functools.lru_cache(CACHED_PAGES)(self._read_timestamp_page)

        segments = self._fit_device_timestamps() if self._is_live else []
        source = self._read_source_timestamps() if segments else None
        scan = scan_samples(self.recording, number, source.samples if source else np.zeros(0))
        self.not_finite = scan.not_finite
        self._check = check_timing(segments, source, scan.live_s) if source else None

        fits = self._local_fits(segments)
        self._delay = self._measure_delay(fits, progress)
        self._knots = [self._in_session_time(fit.samples, fit.local_s) for fit in fits]

        self.notes = list(self._delay.problems)
        self.unsynchronised_s: list[tuple[float, float]] = []
        self._flag_poor_fits(fits)
        self._flag_anomalies([anomaly for s in segments for anomaly in s.anomalies], fits)
        if self._check:
            self._flag_check(self._check, fits)
        if self._is_live:
            self.unsynchronised_s += clock.unsynchronised_s

    @property
    def stop_s(self) -> float:
        """The session time just after its last sample."""
        last_s = max(float(knots.times_s[-1]) for knots in self._knots)
        return last_s + 0.5 / self.layout.sfreq

    @property
    def delay_s(self) -> float:
        return self._delay.delay_s

    @staticmethod
    def summary(runs: "Sequence[AmplifierRun]") -> str:
        """How one amplifier's runs were timed, in a few sentences. The bound is their largest."""
        bounds_s = [bound_s for run in runs if (bound_s := run._clock.bound_s) is not None]
        if not runs[0]._is_live:
            clock = "Played in session time."
        elif len(bounds_s) < len(runs):
            clock = "The site's clock has no known error bound."
        elif max(bounds_s):
            clock = f"The site's clock has an error bound of {1000 * max(bounds_s):.2f} ms."
        else:
            clock = "The site's clock is session time."
        delays = [run._delay.summary for run in runs if run._is_live or run._delay.used]
        return " ".join([clock, *dict.fromkeys(delays)])

    def info(self) -> mne.Info:
        """The `Info` that the source gave, or else one made from the channels."""
        stored = self._event.info() if self._event else None
        return stored or to_info(self.layout.channels, self.layout.sfreq)

    def segments(self, rows: list[int]) -> list[Segment]:
        """Its unbroken segments, which read these channels."""
        is_every_row = rows == list(range(len(self.layout.channels)))
        picks = slice(None) if is_every_row else rows  # a slice does not copy
        possible = PossibleValues([self.layout.channels[row] for row in rows])

        def read(start: int, stop: int) -> Floats:
            return possible.or_nan(self.recording.samples(self._number, start, stop).data[picks])

        return [Segment(k.samples, k.times_s, self.layout.sfreq, read) for k in self._knots]

    def marker_s(self, live_s: float) -> float | None:
        """Moves one of the amplifier's own markers along with the sample that it was timed by.

        Takes the marker's live session time. Returns None if no sample of this run is there.
        """
        local_s = float(self.recording.to_local(np.array([live_s]))[0])
        sfreq = self.layout.sfreq
        all_samples = range(self.recording.count(self._number))
        following = bisect.bisect(all_samples, local_s + 0.5 / sfreq, key=self._timestamp_s)
        sample = max(0, following - 1)
        after_sample_s = local_s - self._timestamp_s(sample)
        if abs(after_sample_s) <= 1 / sfreq:
            for samples, times_s in self._knots:
                if samples[0] <= sample <= samples[-1]:
                    return float(np.interp(sample, samples, times_s)) + after_sample_s
        return None

    def report(self) -> dict[str, object]:
        """Its entry under `runs` in export.json."""
        start_s = self.recording.started.start_s
        segments = [segment.report(start_s) for segment in self.segments([])]
        delay = msgspec.to_builtins(self._delay)
        for measurement in delay["measurements"]:  # an hour has hundreds of points
            measurement["n_points"] = len(measurement.pop("points"))
        return {
            "recording": self.recording.path.name,
            "clock": self._clock.report(),
            "sample_clock": {
                "method": FITTED if self._is_live else PLAYED,
                "nominal_sfreq": self.layout.sfreq,
                "segments": segments,
                "check": self._check.report(self.layout.sfreq) if self._check else None,
            },
            "delay": {"delay_s": self.delay_s} | delay,
        }

    @property
    def _is_live(self) -> bool:
        """Whether a device's clock timed the samples. Files and simulations keep session time."""
        return self._driver not in ("file", "simulated")

    @property
    def _applied_delay_s(self) -> float:
        """The delay that is already subtracted from the stored timestamps.

        The session file would not show one that came from a calibration.
        """
        return self._event.delay_s if self._event else 0.0

    def _find_event(self) -> AmplifierEvent | None:
        for _, event in self.recording.events(AmplifierEvent):
            if event.amplifier == self.name:
                return event
        return None

    def _timestamp_s(self, sample: int) -> float:
        page, position = divmod(sample, PAGE_SAMPLES)
        return float(self._timestamp_page(page)[position])

    def _read_timestamp_page(self, page: int) -> Floats:
        start = page * PAGE_SAMPLES
        return self.recording.samples(self._number, start, start + PAGE_SAMPLES).times_s.copy()

    # --- 1. The sample clock ---

    def _read_timestamps(self) -> Iterator[Floats]:
        if stream := self.recording.find("Stamps", f"{self.site} {self.name} stamps"):
            yield from source_timestamps(self.recording, stream, self.layout.sfreq)

    def _read_source_timestamps(self) -> SourceTimestamps:
        n_samples = self.recording.count(self._number)
        sfreq = self.layout.sfreq
        return SourceTimestamps.read(self._read_timestamps, n_samples, sfreq, self._applied_delay_s)

    def _fit_device_timestamps(self) -> list[ClockSegment]:
        counted_gaps_s = {
            event.sample: event.step_s
            for _, event in self.recording.events(DiscontinuityEvent)
            if event.amplifier == self.name and event.lost
        }
        return fit_around_gaps(
            self._read_timestamps,
            self.recording.count(self._number),
            self.layout.sfreq,
            self._applied_delay_s,
            counted_gaps_s,
        )

    def _local_fits(self, segments: list[ClockSegment]) -> list[_LocalFit]:
        """Returns a fit for each run of samples between breaks and damage."""
        fits = []
        for segment in segments:
            samples = self._knot_samples(segment.first, segment.stop)
            fits.append(_LocalFit(samples, segment.times_s(samples), segment.problem))
        if not self._is_live:
            fits = self._fit_played_source()
        elif not fits:  # a crash came between the first samples and their source's timestamps
            live_s = self.recording.samples(self._number).times_s
            fits = [_LocalFit(np.arange(len(live_s), dtype=float), live_s)]
        damaged = self.recording.damaged_ranges(self._number)
        return [part for fit in fits for part in _without(fit, damaged)]

    def _fit_played_source(self) -> list[_LocalFit]:
        ranges = self._ranges_with_data() if self._driver == "file" else []
        if not ranges:
            ranges = [(0, self.recording.count(self._number))]
        fits = []
        for first, stop in ranges:
            samples = self._knot_samples(first, stop)
            fits.append(_LocalFit(samples, self.recording.to_local(self._played_s(samples))))
        return fits

    def _ranges_with_data(self) -> list[tuple[int, int]]:
        """A gap in a played file was recorded as NaN in every channel but the triggers."""
        rows = [row for row, channel in enumerate(self.layout.channels) if channel.type != "stim"]
        blocks = self.recording.blocks(self._number)
        has_data = np.concatenate([~np.isnan(block.data[rows]).all(axis=0) for block in blocks])
        edges = np.flatnonzero(np.diff(has_data, prepend=False, append=False))
        return [(int(first), int(stop)) for first, stop in edges.reshape(-1, 2)]

    def _played_s(self, samples: Floats) -> Floats:
        """The session times at which a file or a simulation played these samples."""
        origin_s = self.recording.started.start_s - self._applied_delay_s
        first_s = self._clock.played_from_s(self._timestamp_s(0), origin_s, self.layout.sfreq)
        return first_s + samples / self.layout.sfreq

    def _knot_samples(self, first: int, stop: int) -> Floats:
        step = math.ceil(KNOT_EVERY_S * self.layout.sfreq)
        last = stop - 1
        return np.append(np.arange(first, last, step, dtype=float), last)

    # --- 2. The delay ---

    def _measure_delay(
        self, fits: list[_LocalFit], progress: Callable[[float], None]
    ) -> AmplifierDelay:
        whole = _joined(fits)
        n_samples = whole.samples[-1] + 1

        def local_times_s(samples: Floats) -> Floats:
            progress(float(samples[0] / n_samples))
            return np.asarray(np.interp(samples, whole.samples, whole.local_s))

        return amplifier_delay(self.recording, self.name, local_times_s)

    # --- 3. Session time, and where it cannot be trusted ---

    def _in_session_time(self, samples: Floats, local_s: Floats) -> Knots:
        correction_s = self._delay.correction_s(local_s)
        if self._is_live:
            return Knots(samples, self._clock.to_session(local_s - correction_s))
        return Knots(samples, self._played_s(samples) - correction_s)

    def _flag_poor_fits(self, fits: list[_LocalFit]) -> None:
        """Flags the segments whose fit has a problem. Neighbours with the same one count as one."""
        pairs = zip(fits, self._knots, strict=True)
        for problem, group in itertools.groupby(pairs, key=lambda pair: pair[0].problem):
            if problem:
                times_s = np.concatenate([knots.times_s for _, knots in group])
                self._flag(float(times_s.min()), float(times_s.max()), problem)

    def _flag_anomalies(self, anomalies: list[TimestampAnomaly], fits: list[_LocalFit]) -> None:
        """Flags where the device's timestamps left the samples' times of arrival."""
        if self._delay.used not in (None, "setting"):
            return  # a timecode or an audio copy has measured what the timestamps got wrong
        whole = _joined(fits)
        for anomaly in anomalies:
            ends = np.array([anomaly.first, anomaly.stop - 1.0])
            local_s = np.interp(ends, whole.samples, whole.local_s)
            first_s, last_s = self._in_session_time(ends, local_s).times_s.tolist()
            size_s = anomaly.size_s
            reason = f"its timestamps stray from the samples' arrival by up to {size_s:.2f} s"
            self._flag(first_s, last_s, reason)

    def _flag_check(self, check: TimingCheck, fits: list[_LocalFit]) -> None:
        """Flags the samples that the check of the offline fit leaves in doubt."""
        whole = _joined(fits)
        ends = np.array(check.mistimed, dtype=float).reshape(-1, 2) - [0, 1]
        local_s = np.interp(ends.ravel(), whole.samples, whole.local_s)
        times_s = self._in_session_time(ends.ravel(), local_s).times_s.reshape(-1, 2)
        period_s = 1 / self.layout.sfreq
        spans_s = times_s + period_s * np.array([-0.5, 1])
        self.unsynchronised_s = joined_spans_s(np.vstack([*self.unsynchronised_s, spans_s]))
        self.notes += check.notes(f"{quote(self.name)} at {self.site}", self.layout.sfreq)

    def _flag(self, first_s: float, last_s: float, reason: str) -> None:
        """Takes the session times of the first and the last sample that may be misplaced."""
        self.unsynchronised_s.append((first_s, last_s + 1 / self.layout.sfreq))
        start_s = self.recording.started.start_s
        self.notes.append(
            f"Amplifier {quote(self.name)} at {self.site} cannot be timed well from "
            f"{first_s - start_s:.1f} to {last_s - start_s:.1f} s ({reason}), which is annotated "
            "BAD_unsynchronised."
        )


def _joined(fits: list[_LocalFit]) -> _LocalFit:
    samples = np.concatenate([fit.samples for fit in fits])
    local_s = np.concatenate([fit.local_s for fit in fits])
    return _LocalFit(samples, local_s)


def _without(fit: _LocalFit, damaged: list[tuple[int, int]]) -> list[_LocalFit]:
    """The parts of a fit that lie between the damaged (start, stop) ranges of samples."""
    starts = [fit.samples[0], *(stop for _, stop in damaged)]
    stops = [*(start for start, _ in damaged), fit.samples[-1] + 1]
    parts = []
    for start, stop in zip(starts, stops, strict=True):
        first = max(start, fit.samples[0])
        last = min(stop - 1, fit.samples[-1])
        if first <= last:
            inner = fit.samples[(fit.samples > first) & (fit.samples < last)]
            samples = np.unique([first, *inner, last])
            local_s = np.interp(samples, fit.samples, fit.local_s)
            parts.append(_LocalFit(samples, local_s, fit.problem))
    return parts
