"""A calibration's measurements, in the form in which the sites exchange them."""

from typing import Annotated, Literal, TypeAlias

import numpy as np
from msgspec import Meta, Struct, field

from dyadlink.signals import Floats, Text

# Enough for a plot. A longer trace is thinned, but its measurements come from all of it.
MAX_POINTS = 1500
# In characters. A longer note or problem is cut, so that the other sites accept it.
MAX_TEXT = 1000
VALUE_DECIMALS = 6
TRACE_DECIMALS = 4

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
# The bounds also keep out NaN and infinity.
Number: TypeAlias = Annotated[float, Meta(ge=-1e15, le=1e15)]
Numbers: TypeAlias = Annotated[list[Number], Meta(max_length=MAX_POINTS)]


class Metric(Struct, frozen=True):
    """One measurement, made at `site`, `of` another site, an amplifier or a participant.

    If there is no `value`, `note` says why, and `is_fault` says whether the set-up should have
    produced one.
    """

    name: Name
    site: Text
    of: Text
    value: Number | None
    note: Text = ""
    details: Annotated[dict[Text, Number], Meta(max_length=20)] = {}
    is_fault: bool = False


class Trace(Struct, frozen=True):
    """One curve or cloud of points, in one panel of a plot. `unit` is that of `y`."""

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
    """Everything that one or more sites have measured.

    `latencies_ms` has, by site, what its audio driver reports for "capture" and "playback".
    `problems` are pairs of a site and a message. `n_signal_problems` counts those that reveal
    something about a participant's signals.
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
        """Returns the sites from which anything here comes."""
        sites = {metric.site for metric in self.metrics}
        sites.update(trace.site for trace in self.traces)
        sites.update(self.latencies_ms)
        sites.update(site for site, _ in self.problems)
        return sites

    def find(self, name: Name, site: str, of: str) -> Metric | None:
        for metric in self.metrics:
            if (metric.name, metric.site, metric.of) == (name, site, of):
                return metric
        return None


def measured(
    name: Name, site: str, of: str, value: float, note: str = "", **details: float
) -> Metric:
    """Returns a measurement that has a value."""
    rounded = {key: round(float(number), VALUE_DECIMALS) for key, number in details.items()}
    return Metric(name, site, of, round(float(value), VALUE_DECIMALS), note, rounded)


def unmeasured(
    names: list[Name], site: str, of: str, why: str, is_fault: bool = False
) -> Measurements:
    """Returns measurements that have no value, for one reason."""
    metrics = [Metric(name, site, of, None, why[:MAX_TEXT], is_fault=is_fault) for name in names]
    return Measurements(metrics)


def median_of(
    name: Name, site: str, of: str, values_ms: Floats, note: str = "", **details: float
) -> Metric:
    """Returns the median as a measurement, with the 1st and 99th percentiles in its details."""
    p1_ms, median_ms, p99_ms = np.percentile(values_ms, [1, 50, 99])
    spread = {"p1_ms": p1_ms, "p99_ms": p99_ms, "count": len(values_ms)}
    return measured(name, site, of, median_ms, note, **spread, **details)


def trace(plot: Plot, site: str, panel: str, label: str, x: Floats, y: Floats, unit: str) -> Trace:
    """Returns a trace of at most `MAX_POINTS` evenly chosen points."""
    kept = np.linspace(0, len(x) - 1, min(len(x), MAX_POINTS)).round().astype(int)
    kept_x = np.asarray(x, float)[kept].round(TRACE_DECIMALS)
    kept_y = np.asarray(y, float)[kept].round(TRACE_DECIMALS)
    return Trace(plot, site, panel, label, unit, kept_x.tolist(), kept_y.tolist())
