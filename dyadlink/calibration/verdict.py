"""Puts the sites' figures together, and judges them by the lab's limits."""

from typing import Literal

from msgspec import Struct

from dyadlink.calibration.catalogue import KINDS, amount, unit
from dyadlink.calibration.metrics import Measurements, Metric, Name, measured
from dyadlink.config.calibration import Limits

Verdict = Literal["passed", "failed", "incomplete"]


class MetricRow(Struct):
    """A figure as the JSON file has it. A limit is on the size of the value, whatever its sign."""

    name: Name
    site: str
    of: str
    value: float | None
    unit: str
    limit: float | None
    verdict: Literal["passed", "failed", "no limit", "not measured"]
    note: str
    details: dict[str, float]

    @property
    def subject(self) -> str:
        return KINDS[self.name].subject.format(site=self.site, of=self.of) if self.site else ""

    @property
    def title(self) -> str:
        return ", ".join(filter(None, [KINDS[self.name].title, self.subject]))

    @property
    def shown(self) -> str:
        return "not measured" if self.value is None else amount(self.name, self.value)


def check_limits(
    findings: Measurements, limits: Limits, gaps: list[str]
) -> tuple[list[MetricRow], Verdict, list[str]]:
    """The rows, the verdict and its reasons. `gaps` says what the run as a whole lacks."""
    figures = [*findings.metrics, *_combined(findings)]
    rows = []
    failures = []
    gaps = list(gaps)
    for name in KINDS:
        limit: float | None = getattr(limits, name, None)
        own = sorted((f for f in figures if f.name == name), key=lambda f: (f.site, f.of))
        for figure in own or [Metric(name, "", "", None, _why_none(name))]:
            row = MetricRow(
                name,
                figure.site,
                figure.of,
                figure.value,
                unit(name),
                limit,
                "not measured",
                figure.note,
                figure.details,
            )
            rows.append(row)
            if figure.value is None:
                # A default limit does not ask for a cable or a listener. The lab's own does.
                if figure.is_fault or (limit is not None and name in limits.model_fields_set):
                    gaps.append(f"{row.title}: not measured. {figure.note}")
            elif limit is None:
                row.verdict = "no limit"
            elif abs(figure.value) <= limit:
                row.verdict = "passed"
            else:
                row.verdict = "failed"
                failures.append(
                    f"{row.title}: {row.shown}, past the limit of {limit:g} {row.unit}."
                )
    return rows, "failed" if failures else "incomplete" if gaps else "passed", failures + gaps


def _why_none(name: Name) -> str:
    if KINDS[name].section == "Amplifiers":
        return "No site has an amplifier."
    return "It needs the figures of two sites."


def _combined(findings: Measurements) -> list[Metric]:
    """The figures that need what two sites found."""
    combined = []
    for figure in findings.metrics:
        site = figure.site
        peer = figure.of
        value = figure.value
        if figure.name == "network_delay_ms" and site < peer:
            back = findings.find(figure.name, peer, site)
            if value is None or back is None or back.value is None:
                why = "It needs the delay each way."
                combined.append(Metric("network_round_trip_ms", site, peer, None, why))
            else:
                combined.append(measured("network_round_trip_ms", site, peer, value + back.value))
        elif figure.name == "audio_delay_ms":
            capture_ms = findings.latencies_ms.get(peer, {}).get("capture")
            playback_ms = findings.latencies_ms.get(site, {}).get("playback")
            if value is None or capture_ms is None or playback_ms is None:
                why = figure.note or f"The figures of {peer} did not come."
                combined.append(Metric("audio_port_delay_ms", site, peer, None, why))
            else:
                cards = {"capture_ms": capture_ms, "playback_ms": playback_ms}
                port_ms = value - capture_ms - playback_ms
                combined.append(measured("audio_port_delay_ms", site, peer, port_ms, "", **cards))
    return combined
