"""The result of a calibration, as its JSON file has it."""

import datetime
from importlib.metadata import version

from msgspec import Struct

from dyadlink.calibration.methods import write_methods
from dyadlink.calibration.metrics import Measurements
from dyadlink.calibration.verdict import MetricRow, Verdict, check_limits
from dyadlink.config import Session
from dyadlink.config.amplifiers_common import MAX_DELAY_MS
from dyadlink.config.simulated_parts import simulated_parts
from dyadlink.site.measured_delays import FORMAT, FORMAT_VERSION, Delay, SiteDelays, delay_settings


class CalibrationReport(Struct):
    """The content of calibration.json.

    `figures` are the measurements of every site. `site` wrote the file, and checked them against
    the limits in its own session file.
    """

    format: str
    format_version: int
    dyadlink_version: str
    session: str
    site: str
    measured_at: str
    verdict: Verdict
    reasons: list[str]
    simulated: list[str]
    settings: dict[str, object]
    figures: list[MetricRow]
    delays: dict[str, SiteDelays]
    problems: list[str]
    methods: str


def make_report(
    session: Session,
    site: str,
    measurements: Measurements,
    unix_time_s: float,
    omissions: list[str],
) -> CalibrationReport:
    """Checks the measurements against the limits, and drafts the methods paragraph.

    `session` is the lab's own, not the rewired one. `omissions` say what the run as a whole lacks.
    """
    absent_sites = [name for name in session.sites if name not in measurements.sites()]
    omissions = omissions + [
        f"The measurements of {name} did not arrive. See its terminal." for name in absent_sites
    ]
    check = check_limits(measurements, session.calibration.limits, omissions)
    when = datetime.datetime.fromtimestamp(unix_time_s).astimezone()
    return CalibrationReport(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        dyadlink_version=version("dyadlink"),
        session=session.session.name,
        site=site,
        measured_at=when.isoformat(timespec="seconds"),
        verdict=check.verdict,
        reasons=check.reasons,
        simulated=simulated_parts(session),
        settings=session.calibration.model_dump(exclude={"limits"}),
        figures=check.rows,
        delays={name: _delays(session, name, check.rows) for name in session.sites},
        problems=[f"At {name}: {text}" for name, text in measurements.problems],
        methods=write_methods(session, check, version("dyadlink"), when.date().isoformat()),
    )


def _delays(session: Session, site: str, rows: list[MetricRow]) -> SiteDelays:
    """Returns the delays that a later session can apply, each with the device that it is of."""
    settings = session.sites[site]
    delays = SiteDelays()
    for row in rows:
        if row.site != site or row.value is None or abs(row.value) > MAX_DELAY_MS:
            continue
        if row.name == "amplifier_delay_ms" and row.of in settings.amplifiers:
            delays.amplifiers[row.of] = Delay(
                row.value, delay_settings(settings.amplifiers[row.of])
            )
        elif row.name == "card_unreported_ms" and settings.audio and row.value >= 0:
            delays.card = Delay(row.value, delay_settings(settings.audio))
    return delays
