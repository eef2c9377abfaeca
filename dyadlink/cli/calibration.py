"""The command that measures a set-up."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli.sessions import MonitorPort, NoBrowser, Output, stop_on_signals
from dyadlink.cli.terminal import complain, say
from dyadlink.errors import DyadlinkError

if TYPE_CHECKING:
    from dyadlink.calibration.run import CalibrationResult

OPTIONS = {"duration_s": "--duration", "tones": "--tones", "blocks": "--blocks"}


def calibrate(
    session: Annotated[
        Path | None, typer.Argument(metavar="[SESSION.toml]", help="The ordinary session file.")
    ] = None,
    site: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which of its sites this is.")
    ] = None,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="This site's file from keygen.")
    ] = None,
    demo: Annotated[
        bool, typer.Option("--demo", help="Try it on this computer, with two simulated sites.")
    ] = False,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds of probing before the tones (60).")
    ] = None,
    tones: Annotated[
        int | None, typer.Option(metavar="N", help="Tones in a block (120); 0 for no tone test.")
    ] = None,
    blocks: Annotated[
        int | None, typer.Option(metavar="N", help="Blocks of tones from each site (2).")
    ] = None,
    output: Output = None,
    no_browser: NoBrowser = False,
    monitor_port: MonitorPort = None,
    end_with_input: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Measure the link, clocks, audio and amplifiers. All sites run it together."""
    given = [value is not None for value in (session, site, key)]
    if any(given) if demo else not all(given):
        raise DyadlinkError(
            "Give either a session file with --site and --key, or --demo to try it out."
        )
    stop = stop_on_signals(end_with_input)
    options = dict(zip(OPTIONS, (duration, tones, blocks), strict=True))
    changes = {name: value for name, value in options.items() if value is not None}
    _check(changes)
    from dyadlink.cli.view import open_view
    from dyadlink.site.options import prepare, require_listed_key

    if session and site is not None and key:
        order = prepare(session, site, key, output, None).calibrating(changes)
        with open_view() as view:
            require_listed_key(order, view, stop)
            from dyadlink.calibration.run import run_calibration

            result = run_calibration(order, view, stop)
    else:
        from dyadlink.calibration.demo import PLANTED, run_demo

        say(f"Starting two simulated sites. {PLANTED}")
        words = [f"{OPTIONS[name]}={value}" for name, value in changes.items()]
        with open_view() as view:
            result = run_demo(changes, words, output, view, stop)
    _conclude(result)


def _check(changes: dict[str, float]) -> None:
    from pydantic import ValidationError

    from dyadlink.config.calibration import CalibrationSettings

    try:
        CalibrationSettings.model_validate(changes)
    except ValidationError as errors:
        error = errors.errors()[0]
        option = OPTIONS[str(error["loc"][0])]
        limits = error.get("ctx", {})
        if "ge" in limits:
            wanted = f"at least {limits['ge']:g}"
        elif "le" in limits:
            wanted = f"at most {limits['le']:g}"
        else:
            wanted = "a finite number"
        raise DyadlinkError(f"{option} is {error['input']}. It must be {wanted}.") from None


def _conclude(result: "CalibrationResult | None") -> None:
    if result is None:
        raise DyadlinkError("Stopped before the calibration started. Nothing was measured.")
    report = result.report
    width = max(len(row.title) for row in report.figures)
    for row in report.figures:
        verdict = row.verdict if row.verdict in ("passed", "failed") else ""
        remark = row.note if row.value is None else verdict
        say(f"{row.title:{width}}  {row.shown:>13}  {remark}".rstrip())
    say(f"The report is {result.page}")
    say(f"The figures are in {result.figures}")
    for reason in report.reasons:
        complain(reason)
    if report.verdict != "passed":
        ending = "failed" if report.verdict == "failed" else "is incomplete"
        raise DyadlinkError(f"The calibration {ending}, as said above.")
    lacking = sum(row.value is None for row in report.figures)
    say(
        "The calibration passed."
        + (f" {lacking} figures were not measured, and so not judged." if lacking else "")
    )


COMMANDS = (calibrate,)
