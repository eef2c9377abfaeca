"""One run of one amplifier in session time: its sample clock, its delay and its site's clock."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable

import mne
import msgspec
import numpy as np

from dyadlink.export.alignment.clock import RunClock
from dyadlink.export.alignment.delays import amplifier_delay
from dyadlink.export.dataset.timeline import Segment
from dyadlink.recording.events import AmplifierEvent, DiscontinuityEvent
from dyadlink.signals import Floats, to_info
from dyadlink.sync.device.counted_gaps import fit_around_gaps
from dyadlink.sync.device.plausibility import TimestampAnomaly
from dyadlink.text import quote

# Clocks wander too slowly to bend between knots that are this far apart.
KNOT_EVERY_S = 1.0
# Stored stamps are searched in pages of this many samples.
PAGE = 1000
# The method of a sample clock that no device has run.
PLAYED = "played in session time"


class AmplifierRun:
    """`doubted_s` are the ranges of session time in which its samples may be misplaced."""

    def __init__(
        self, clock: RunClock, name: str, number: int, progress: Callable[[float], None]
    ) -> None:
        self.recording = recording = clock.recording
        self.site = recording.site
        self.name = name
        self._clock = clock
        self._number = number
        self.layout = recording.layout(number)
        settings = recording.session.sites[recording.site].amplifiers[name]
        opened = [event for _, event in recording.events(AmplifierEvent) if event.amplifier == name]
        self._opened = opened[0] if opened else None
        # The session file does not show a delay that came from a calibration.
        self._applied_s = self._opened.delay_s if self._opened else 0.0
        self._title = f"Amplifier {quote(name)} at {recording.site}"
        self._page = functools.lru_cache(maxsize=256)(self._read_page)
        self.notes: list[str] = []
        self.doubted_s: list[tuple[float, float]] = []
        self._slips: list[TimestampAnomaly] = []
        self._is_live = settings.driver not in ("file", "simulated")
        fits = self._fitted() if self._is_live else self._played(settings.driver == "file")
        fits = [part for fit in fits for part in _around(fit, recording.damaged_ranges(number))]

        samples, local_s = (np.concatenate([fit[at] for fit in fits]) for at in (0, 1))

        def times_of(numbers: Floats) -> Floats:
            progress(float(numbers[0] / (samples[-1] + 1)))
            return np.asarray(np.interp(numbers, samples, local_s))

        self._delay = amplifier_delay(recording, name, times_of)
        self.notes += self._delay.problems
        self._knots: list[tuple[Floats, Floats]] = []
        for doubt, alike in itertools.groupby(fits, key=lambda fit: fit[2]):
            knots = [(numbers, self._in_session(numbers, at_s)) for numbers, at_s, _ in alike]
            self._knots += knots
            if doubt:
                self._doubt(np.sort(np.concatenate([times_s for _, times_s in knots])), doubt)
        # A timecode or an audio copy has measured what the stamps got wrong.
        for slip in self._slips if self._delay.used in (None, "setting") else []:
            ends = np.array([slip.first, slip.stop - 1.0])
            self._doubt(
                self._in_session(ends, np.interp(ends, samples, local_s)),
                f"its stamps stray from the samples' arrival by up to {slip.size_s:.2f} s",
            )
        self.doubted_s += clock.unsynchronised_s if self._is_live else []

    @property
    def stop_s(self) -> float:
        """Just after its last sample."""
        return max(float(times_s[-1]) for _, times_s in self._knots) + 0.5 / self.layout.sfreq

    @property
    def delay_s(self) -> float:
        return self._delay.delay_s

    def summary(self) -> str:
        bound_s = self._clock.bound_s
        if not self._is_live:
            clock = "Played in session time."
        elif bound_s is None:
            clock = "The site's clock has no known bound."
        elif bound_s:
            clock = f"The site's clock is bounded to {1000 * bound_s:.2f} ms."
        else:
            clock = "The site's clock is session time."
        return f"{clock} {self._delay.summary}" if self._is_live or self._delay.used else clock

    def info(self) -> mne.Info:
        stored = self._opened.info() if self._opened else None
        return stored or to_info(self.layout.channels, self.layout.sfreq)

    def segments(self, rows: list[int]) -> list[Segment]:
        picks = slice(None) if rows == list(range(len(self.layout.channels))) else rows

        def read(start: int, stop: int) -> Floats:
            return self.recording.samples(self._number, start, stop).data[picks]

        return [Segment(*knots, self.layout.sfreq, read) for knots in self._knots]

    def marker_s(self, live_s: float) -> float | None:
        """Where one of its own markers belongs: with the sample that it was stamped by."""
        local_s = float(self.recording.to_local(np.array([live_s]))[0])
        sfreq = self.layout.sfreq
        samples = range(self.recording.count(self._number))
        after = bisect.bisect(samples, local_s + 0.5 / sfreq, key=self._stamp_s)
        sample = max(0, after - 1)
        rest_s = local_s - self._stamp_s(sample)
        for numbers, times_s in self._knots if abs(rest_s) <= 1 / sfreq else []:
            if numbers[0] <= sample <= numbers[-1]:
                return float(np.interp(sample, numbers, times_s)) + rest_s
        return None

    def report(self) -> dict[str, object]:
        start_s = self.recording.started.start_s
        segments = [segment.report(start_s) for segment in self.segments([])]
        delay = msgspec.to_builtins(self._delay)
        for measurement in delay["measurements"]:  # an hour has hundreds
            measurement["n_points"] = len(measurement.pop("points"))
        return {
            "recording": self.recording.path.name,
            "clock": self._clock.report(),
            "sample_clock": {
                "method": "stamps in hindsight" if self._is_live else PLAYED,
                "nominal_sfreq": self.layout.sfreq,
                "segments": segments,
            },
            "delay": {"delay_s": self.delay_s} | delay,
        }

    def _stamp_s(self, sample: int) -> float:
        return float(self._page(sample // PAGE)[sample % PAGE])

    def _read_page(self, page: int) -> Floats:
        return self.recording.samples(self._number, page * PAGE, (page + 1) * PAGE).times_s.copy()

    def _fitted(self) -> list[tuple[Floats, Floats, str]]:
        stamps = self.recording.find("Stamps", f"{self.recording.site} {self.name} stamps")
        breaks = (event for _, event in self.recording.events(DiscontinuityEvent))
        history = fit_around_gaps(
            lambda: (block.data for block in (self.recording.blocks(stamps) if stamps else ())),
            self.recording.count(self._number),
            self.layout.sfreq,
            self._applied_s,
            {b.sample: b.step_s for b in breaks if b.amplifier == self.name and b.lost},
        )
        if not history:  # a crash came between the first samples and their source's stamps
            times_s = self.recording.samples(self._number).times_s
            return [(np.arange(len(times_s), dtype=float), times_s, "")]
        self._slips = [slip for segment in history for slip in segment.anomalies]
        return [(*self._knotted(s.first, s.stop, s.times_s), s.problem) for s in history]

    def _played(self, may_have_gaps: bool) -> list[tuple[Floats, Floats, str]]:
        def local_s(samples: Floats) -> Floats:
            return self.recording.to_local(self._played_s(samples))

        runs = self._unbroken() if may_have_gaps else []
        whole = [0, self.recording.count(self._number)]
        return [(*self._knotted(first, stop, local_s), "") for first, stop in runs or [whole]]

    def _unbroken(self) -> list[list[int]]:
        """What a file lacks was played as NaN in every channel but the triggers."""
        rows = [at for at, channel in enumerate(self.layout.channels) if channel.type != "stim"]
        blocks = self.recording.blocks(self._number)
        is_there = np.concatenate([~np.isnan(block.data[rows]).all(axis=0) for block in blocks])
        edges = np.flatnonzero(np.diff(is_there, prepend=False, append=False))
        return [[int(first), int(stop)] for first, stop in edges.reshape(-1, 2)]

    def _played_s(self, samples: Floats) -> Floats:
        origin_s = self.recording.started.start_s - self._applied_s
        stamp_s = float(self.recording.samples(self._number, 0, 1).times_s[0])
        first_s = self._clock.played_from_s(stamp_s, origin_s, self.layout.sfreq)
        return first_s + samples / self.layout.sfreq

    def _knotted(
        self, first: int, stop: int, local_s: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        every = math.ceil(KNOT_EVERY_S * self.layout.sfreq)
        samples = np.append(np.arange(first, stop - 1, every, dtype=float), stop - 1)
        return samples, local_s(samples)

    def _in_session(self, samples: Floats, local_s: Floats) -> Floats:
        correction_s = self._delay.correction_s(local_s)
        if self._is_live:
            return self._clock.to_session(local_s - correction_s)
        return self._played_s(samples) - correction_s

    def _doubt(self, times_s: Floats, doubt: str) -> None:
        self.doubted_s.append((float(times_s[0]), float(times_s[-1]) + 1 / self.layout.sfreq))
        since_s, until_s = times_s[[0, -1]] - self.recording.started.start_s
        self.notes.append(
            f"{self._title} cannot be timed well from {since_s:.1f} to {until_s:.1f} s ({doubt}), "
            "which is annotated BAD_unsynchronised."
        )


def _around(
    fit: tuple[Floats, Floats, str], holes: list[tuple[int, int]]
) -> list[tuple[Floats, Floats, str]]:
    """The parts of a fit that lie between the samples which damage took."""
    numbers, local_s, doubt = fit
    edges = [numbers[0], *np.ravel(holes), numbers[-1] + 1]
    parts = []
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        first = max(start, numbers[0])
        last = min(stop - 1, numbers[-1])
        if first <= last:
            kept = np.unique([first, *numbers[(numbers > first) & (numbers < last)], last])
            parts.append((kept, np.interp(kept, numbers, local_s), doubt))
    return parts
