"""Puts the sites' measurements together, and checks them against the lab's limits."""

from typing import Literal, NamedTuple

from msgspec import Struct

from dyadlink.calibration.catalogue import KINDS, Topic, format_value, unit_of
from dyadlink.calibration.metrics import Measurements, Metric, Name, measured
from dyadlink.config.calibration import Limits

Verdict = Literal["passed", "failed", "incomplete"]
RowVerdict = Literal["passed", "failed", "no limit", "not measured"]


class MetricRow(Struct):
    """A measurement as the JSON file has it. `limit` applies to the absolute value."""

    name: Name
    site: str
    of: str
    value: float | None
    unit: str
    limit: float | None
    verdict: RowVerdict
    note: str
    details: dict[str, float]

    @property
    def subject(self) -> str:
        """What was measured, as "a → b". Empty if no site has this kind of measurement."""
        if not self.site:
            return ""
        return KINDS[self.name].subject.format(site=self.site, of=self.of)

    @property
    def title(self) -> str:
        title = KINDS[self.name].title
        return f"{title}, {self.subject}" if self.subject else title

    @property
    def shown(self) -> str:
        """The value with its unit."""
        return "not measured" if self.value is None else format_value(self.name, self.value)


class LimitCheck(NamedTuple):
    """The outcome of `check_limits`.

    `reasons` has a sentence for each failed row, and after those one for each omission.
    """

    rows: list[MetricRow]
    verdict: Verdict
    reasons: list[str]


def check_limits(measurements: Measurements, limits: Limits, omissions: list[str]) -> LimitCheck:
    """Checks every measurement. `omissions` say what the run as a whole lacks."""
    metrics = [*measurements.metrics, *_two_site_metrics(measurements)]
    rows = []
    failures = []
    omissions = list(omissions)
    for name in KINDS:
        limit: float | None = getattr(limits, name, None)
        # A default limit does not demand a cable or a listener. One that the lab has set does.
        is_required = limit is not None and name in limits.model_fields_set
        for metric in _metrics_named(name, metrics):
            row = _make_row(metric, limit)
            rows.append(row)
            if row.verdict == "failed":
                failures.append(
                    f"{row.title}: {row.shown}, past the limit of {limit:g} {row.unit}."
                )
            elif row.verdict == "not measured" and (metric.is_fault or is_required):
                omissions.append(f"{row.title}: not measured. {metric.note}")
    if failures:
        return LimitCheck(rows, "failed", failures + omissions)
    return LimitCheck(rows, "incomplete" if omissions else "passed", omissions)


def _metrics_named(name: Name, metrics: list[Metric]) -> list[Metric]:
    """Returns those of one kind, in order. If there is none, returns one that says why."""
    named = [metric for metric in metrics if metric.name == name]
    if named:
        return sorted(named, key=lambda metric: (metric.site, metric.of))
    if KINDS[name].topic is Topic.AMPLIFIERS:
        return [Metric(name, "", "", None, "No site has an amplifier.")]
    return [Metric(name, "", "", None, "It needs the measurements of two sites.")]


def _make_row(metric: Metric, limit: float | None) -> MetricRow:
    return MetricRow(
        name=metric.name,
        site=metric.site,
        of=metric.of,
        value=metric.value,
        unit=unit_of(metric.name),
        limit=limit,
        verdict=_row_verdict(metric.value, limit),
        note=metric.note,
        details=metric.details,
    )


def _row_verdict(value: float | None, limit: float | None) -> RowVerdict:
    if value is None:
        return "not measured"
    if limit is None:
        return "no limit"
    return "passed" if abs(value) <= limit else "failed"


def _two_site_metrics(measurements: Measurements) -> list[Metric]:
    """Returns the measurements that are derived from those of two sites."""
    derived = []
    for metric in measurements.metrics:
        if metric.name == "network_delay_ms" and metric.site < metric.of:  # once for each pair
            derived.append(_network_round_trip(metric, measurements))
        elif metric.name == "audio_delay_ms":
            derived.append(_audio_port_delay(metric, measurements))
    return derived


def _network_round_trip(delay: Metric, measurements: Measurements) -> Metric:
    name: Name = "network_round_trip_ms"
    back = measurements.find(delay.name, site=delay.of, of=delay.site)
    if delay.value is None or back is None or back.value is None:
        return Metric(name, delay.site, delay.of, None, "It needs the delay each way.")
    return measured(name, delay.site, delay.of, delay.value + back.value)


def _audio_port_delay(delay: Metric, measurements: Measurements) -> Metric:
    """The audio delay minus the sender's capture latency and the receiver's playback latency."""
    name: Name = "audio_port_delay_ms"
    capture_ms = measurements.latencies_ms.get(delay.of, {}).get("capture")
    playback_ms = measurements.latencies_ms.get(delay.site, {}).get("playback")
    if delay.value is None or capture_ms is None or playback_ms is None:
        why = delay.note or f"The measurements of {delay.of} did not arrive."
        return Metric(name, delay.site, delay.of, None, why)
    port_ms = delay.value - capture_ms - playback_ms
    return measured(
        name, delay.site, delay.of, port_ms, capture_ms=capture_ms, playback_ms=playback_ms
    )
