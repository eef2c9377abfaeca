"""Gathers the commands into one Typer app, whose help lists them by what they are for."""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from dyadlink.cli import (
    calibration,
    controls,
    doctor,
    export,
    playback,
    relay,
    replay,
    report,
    serve,
    sessions,
    setup,
    studies,
)

# A command is a function, or a Typer app with subcommands. The first paragraph of its docstring is
# its line in `dyadlink --help`.
SECTIONS: dict[str, list[Any]] = {
    "Try it without devices": [sessions.demo, sessions.rehearse, serve.app, studies.simulate],
    "Set up a lab": [
        setup.devices,
        setup.init,
        setup.keygen,
        controls.timetable,
        setup.check,
        calibration.calibrate,
    ],
    "Record a session": [sessions.run, relay.relay],
    "Control a running session": [
        controls.start,
        controls.stop,
        controls.protocol,
        controls.mark,
        controls.mute,
        controls.talkback,
        controls.gain,
        controls.delay,
        controls.play,
        controls.save,
    ],
    "Use recordings": [
        report.report,
        playback.playback,
        replay.replay,
        export.export,
        studies.analyze,
    ],
    "Report a bug": [doctor.doctor],
}


def build_app() -> typer.Typer:
    """The Typer app with every command."""
    app = typer.Typer(
        cls=_GroupWithSections,
        help="Record two brains in two labs on one clock, and watch their synchrony live.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for commands in SECTIONS.values():
        for command in commands:
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=_name_of(command))
            else:
                # A gain such as -6 is a value, not an unknown option.
                settings = {"ignore_unknown_options": command is controls.gain}
                app.command(context_settings=settings)(command)
    return app


class _GroupWithSections(TyperGroup):
    """Lists the commands under the titles of `SECTIONS`, and does not cut their summaries short."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for title, commands in SECTIONS.items():
            rows = []
            for name in map(_name_of, commands):
                first_paragraph, _, _ = (self.commands[name].help or "").partition("\n\n")
                rows.append((name.ljust(width), " ".join(first_paragraph.split())))
            with formatter.section(title):
                formatter.write_dl(rows)


def _name_of(command: Callable[..., Any]) -> str:
    return str(command.info.name) if isinstance(command, typer.Typer) else command.__name__


def _show_version(is_asked: bool) -> None:
    if is_asked:
        doctor.print_version()
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version)
    ] = False,
) -> None:
    pass
