"""What a calibration finds. These types cross between the sites, and make up the JSON file."""

from typing import Annotated, Literal, TypeAlias

import numpy as np
from msgspec import Meta, Struct, field

from dyadlink.signals import Floats, Text

# Enough for a plot. A longer trace is thinned, and its figures still come from all of it.
MAX_POINTS = 1500

Name: TypeAlias = Literal[
    "network_delay_ms",
    "network_round_trip_ms",
    "network_jitter_ms",
    "network_loss_percent",
    "network_stalls_percent",
    "clock_offset_s",
    "clock_drift_ppm",
    "clock_bound_ms",
    "clock_live_error_ms",
    "clock_ntp_difference_ms",
    "marker_delay_ms",
    "audio_delay_ms",
    "audio_port_delay_ms",
    "audio_round_trip_ms",
    "audio_dropouts_percent",
    "cable_round_trip_ms",
    "card_unreported_ms",
    "trigger_delay_ms",
    "audio_copy_delay_ms",
    "amplifier_delay_ms",
    "n100_local_ms",
    "n100_remote_ms",
    "n100_difference_ms",
]
Plot: TypeAlias = Literal["network", "clock", "markers", "audio", "amplifier", "evoked"]
# Bounds also keep out NaN and infinity.
Number: TypeAlias = Annotated[float, Meta(ge=-1e15, le=1e15)]
Numbers: TypeAlias = Annotated[list[Number], Meta(max_length=MAX_POINTS)]


class Metric(Struct, frozen=True):
    """Measured at `site`, of another site, an amplifier or a participant.

    With no `value`, `note` says why there is none, and `is_fault` that the set-up should have
    given one.
    """

    name: Name
    site: Text
    of: Text
    value: Number | None
    note: Text = ""
    details: Annotated[dict[Text, Number], Meta(max_length=20)] = {}
    is_fault: bool = False


class Trace(Struct, frozen=True):
    """One line or cloud of points, in one of a plot's panels."""

    plot: Plot
    site: Text
    panel: Text
    label: Text
    unit: Text
    x: Numbers
    y: Numbers

    def __post_init__(self) -> None:
        if len(self.x) != len(self.y):
            raise ValueError("a trace whose x and y differ in length")


class Measurements(Struct):
    """`latencies_ms` has what each site's driver reports, for "capture" and "playback".

    `n_signal_problems` counts those of `problems` that tell what is in somebody's signals.
    """

    metrics: Annotated[list[Metric], Meta(max_length=2000)] = field(default=[], name="figures")
    traces: Annotated[list[Trace], Meta(max_length=500)] = []
    latencies_ms: dict[Text, dict[Text, Number]] = {}
    problems: Annotated[list[tuple[Text, Text]], Meta(max_length=400)] = []
    n_signal_problems: Annotated[int, Meta(ge=0, le=400)] = 0

    def add(self, other: "Measurements") -> None:
        self.metrics += other.metrics
        self.traces += other.traces
        self.latencies_ms |= other.latencies_ms
        self.problems += other.problems
        self.n_signal_problems += other.n_signal_problems

    def sites(self) -> set[str]:
        named = {figure.site for figure in self.metrics} | {trace.site for trace in self.traces}
        return named | set(self.latencies_ms) | {site for site, _ in self.problems}

    def find(self, name: Name, site: str, of: str) -> Metric | None:
        return next((f for f in self.metrics if (f.name, f.site, f.of) == (name, site, of)), None)


def measured(name: Name, site: str, of: str, value: float, note: str = "", **more: float) -> Metric:
    details = {key: round(float(number), 6) for key, number in more.items()}
    return Metric(name, site, of, round(float(value), 6), note, details)


def unmeasured(
    names: list[Name], site: str, of: str, why: str, is_fault: bool = False
) -> Measurements:
    return Measurements([Metric(name, site, of, None, why[:1000], {}, is_fault) for name in names])


def typical(
    name: Name, site: str, of: str, values_ms: Floats, note: str = "", **more: float
) -> Metric:
    """The median, with the spread around it."""
    low, middle, high = np.percentile(values_ms, [1, 50, 99])
    return measured(
        name, site, of, middle, note, p1_ms=low, p99_ms=high, count=len(values_ms), **more
    )


def trace(plot: Plot, site: str, panel: str, label: str, x: Floats, y: Floats, unit: str) -> Trace:
    kept = np.linspace(0, len(x) - 1, min(len(x), MAX_POINTS)).round().astype(int)
    x, y = (np.asarray(values, float)[kept].round(4) for values in (x, y))
    return Trace(plot, site, panel, label, unit, x.tolist(), y.tolist())
