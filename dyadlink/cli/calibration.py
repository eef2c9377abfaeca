"""The command that measures a set-up."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dyadlink.cli.interrupt import stop_on_signals
from dyadlink.cli.options import Output
from dyadlink.cli.terminal import echo, echo_error
from dyadlink.errors import DyadlinkError

if TYPE_CHECKING:
    from dyadlink.calibration.run import CalibrationResult

# The options that override a key of [calibration].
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
    # A calibration has no monitor. These two are accepted for scripts that give them to all.
    no_browser: Annotated[bool, typer.Option("--no-browser", hidden=True)] = False,
    monitor_port: Annotated[int | None, typer.Option(hidden=True)] = None,
    end_with_input: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Measure the delays and jitter of the link, clocks, audio and amplifiers.

    All sites run it together.
    """
    given = [value is not None for value in (session, site, key)]
    is_valid = not any(given) if demo else all(given)
    if not is_valid:
        raise DyadlinkError(
            "Give either a session file with --site and --key, or --demo to try it out."
        )
    stop = stop_on_signals(end_with_input)
    overrides = {"duration_s": duration, "tones": tones, "blocks": blocks}
    changes = {name: value for name, value in overrides.items() if value is not None}
    _check_limits(changes)
    from dyadlink.cli.view import open_view
    from dyadlink.site.options import prepare, require_listed_key

    if session and site is not None and key:
        options = prepare(session, site, key, output, None).calibrating(changes)
        options = replace(options, has_operator=not end_with_input)
        with open_view() as view:
            require_listed_key(options, view, stop)
            from dyadlink.calibration.run import run_calibration

            result = run_calibration(options, view, stop)
    else:
        from dyadlink.calibration.demo import PLANTED, run_demo

        echo(f"Starting two simulated sites. {PLANTED}")
        arguments = [f"{OPTIONS[name]}={value}" for name, value in changes.items()]
        with open_view() as view:
            result = run_demo(changes, arguments, output, view, stop)
    _print_result(result)


def _check_limits(changes: dict[str, float]) -> None:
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


def _print_result(result: "CalibrationResult | None") -> None:
    if result is None:
        raise DyadlinkError("Stopped before the calibration started. Nothing was measured.")
    report = result.report
    width = max(len(row.title) for row in report.figures)
    for row in report.figures:
        verdict = row.verdict if row.verdict in ("passed", "failed") else ""
        remark = row.note if row.value is None else verdict
        echo(f"{row.title:{width}}  {row.shown:>13}  {remark}".rstrip())
    echo(f"The report is {result.page}")
    echo(f"The measurements are in {result.json_path}")
    for reason in report.reasons:
        echo_error(reason)
    if report.verdict != "passed":
        ending = "failed" if report.verdict == "failed" else "is incomplete"
        raise DyadlinkError(f"The calibration {ending}, as shown above.")
    if n_missing := sum(row.value is None for row in report.figures):
        echo(f"The calibration passed. {n_missing} values were not measured, and so not tested.")
    else:
        echo("The calibration passed.")
