"""The commands that simulate and analyse a whole study."""

import contextlib
import tempfile
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from dyadlink.analysis_offline.settings import MAX_PERMUTATIONS, StudyCleaning, StudySettings
from dyadlink.cli.interrupt import interruptible
from dyadlink.cli.terminal import echo, echo_error
from dyadlink.errors import DyadlinkError

# joblib's number of jobs for one on each core.
ALL_CORES = -1


class RecipeName(StrEnum):
    """The published analyses that `analyze` can run."""

    ENTRAINMENT = "entrainment"
    SUPPRESSION = "suppression"


class UnitOfAnalysis(StrEnum):
    """What the group statistics take to be independent."""

    DYAD = "dyad"
    CASE = "case"


def _names(text: str) -> Any:
    """An option that takes names with commas between them."""
    return typer.Option(metavar="NAME,...", help=text, show_default=False)


Seed = Annotated[int, typer.Option(metavar="N", min=0, max=10**6, help="Fixes all random draws.")]
Jobs = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, max=256, help="Processes. By default, one for each core."),
]


def simulate(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder.")],
    dyads: Annotated[int, typer.Option(metavar="N", min=1, max=200)] = 15,
    seconds: Annotated[float, typer.Option(metavar="S", help="Of each turn.")] = 90,
    channels: Annotated[int, typer.Option(metavar="N", min=8, max=256)] = 32,
    null: Annotated[bool, typer.Option("--null", help="Plant no coupling and no TRF.")] = False,
    seed: Seed = 0,
    jobs: Jobs = None,
) -> None:
    """Write the recordings of a made-up study with known effects, to try `analyze` on.

    Nothing runs live: it only writes files, in the form of real sessions.
    """
    if not 5 <= seconds <= 600:
        raise DyadlinkError(f"--seconds is {seconds:g}. Give 5 to 600.")
    with interruptible("Stopped. Nothing was written."):
        from dyadlink.analysis_offline.jobs import Workers
        from dyadlink.cli.progress import show_progress
        from dyadlink.demo import study as simulating

        with show_progress() as progress:
            design = simulating.StudyDesign(seconds, channels, seed, null)
            simulating.simulate(
                folder, dyads, design, Workers(jobs or ALL_CORES, progress, echo_error)
            )
    echo(f"The study is in {folder}, and what is planted in it in {folder / simulating.TRUTH}")


def analyze(
    study: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="A folder of recordings or exports, or a table of files."
        ),
    ],
    recipe: Annotated[
        RecipeName, typer.Option(case_sensitive=False, help="Which published analysis.")
    ],
    output: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, the recipe's name.")
    ] = None,
    permutations: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=MAX_PERMUTATIONS, help="By default, the paper's."),
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Only check the study.")] = False,
    clean: Annotated[bool, typer.Option(help="Filter, find bad channels, and run ICA.")] = True,
    reference: Annotated[str, _names("EEG reference channels, or average, or none.")] = "",
    line_freq: Annotated[
        float | None, typer.Option(metavar="HZ", help="suppression: the mains, for the notch.")
    ] = None,
    unit: Annotated[
        UnitOfAnalysis | None,
        typer.Option(
            case_sensitive=False, help="entrainment: what is independent; by default dyad."
        ),
    ] = None,
    bands: Annotated[str, _names("suppression: of delta, theta, alpha, beta and broad.")] = "",
    tested_bands: Annotated[str, _names("suppression: where to permute; by default theta.")] = "",
    features: Annotated[str, _names("suppression: of envelope, mel, pitch and shimmer.")] = "",
    conditions: Annotated[str, _names("suppression: by default, the paper's five.")] = "",
    seed: Seed = 0,
    jobs: Jobs = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    cache: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, cache/ in the output folder.")
    ] = None,
) -> None:
    """Run a published group analysis on all sessions of a study."""
    lists = {
        "bands": bands,
        "tested_bands": tested_bands,
        "features": features,
        "conditions": conditions,
    }
    of_other_recipe: dict[str, object]
    if recipe is RecipeName.SUPPRESSION:
        of_other_recipe = {"unit": unit}
    else:
        of_other_recipe = {**lists, "line_freq": line_freq}
    if given := [name.replace("_", "-") for name, value in of_other_recipe.items() if value]:
        raise DyadlinkError(f"--{given[0]} is no setting of {recipe}. Leave it out.")
    if not clean and (reference or line_freq):
        raise DyadlinkError("--reference and --line-freq are part of cleaning. Drop --no-clean.")
    if line_freq is not None and not 10 <= line_freq <= 100:
        raise DyadlinkError(f"--line-freq is {line_freq:g}. Give the mains, such as 50 or 60.")
    cleaning = StudyCleaning(clean, _split(reference), line_freq)
    chosen = {name: _split(text) for name, text in lists.items()}
    settings = StudySettings(
        recipe.value, permutations, seed, cleaning, (unit or UnitOfAnalysis.DYAD).value, **chosen
    )
    folder = output or Path(recipe.value)
    with interruptible("Stopped. Run the same command to go on from here."):
        _analyze(study, settings, None if check else folder, cache, jobs, cluster)


def _analyze(
    study: Path,
    settings: StudySettings,
    output: Path | None,
    cache: Path | None,
    jobs: int | None,
    address: str | None,
) -> None:
    """With no `output`, it only checks the study."""
    from dyadlink.analysis_offline.jobs import cluster
    from dyadlink.analysis_offline.run import ProgressCallbacks, StudyAnalysis
    from dyadlink.cli.progress import show_progress
    from dyadlink.recording.disk.paths import require_writable

    for folder in filter(None, (output, cache)):
        require_writable(folder)
    with contextlib.ExitStack() as stack:
        stack.enter_context(cluster(address))
        listeners = ProgressCallbacks(stack.enter_context(show_progress()), echo, echo_error)
        if cache is None and output:
            cache = output / "cache"
        elif cache is None:
            cache = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        analysis = StudyAnalysis(study, settings, cache, jobs or ALL_CORES, listeners)
        if output:
            echo(f"The report is {analysis.run(output)}")
            return
        if analysis.faults:
            raise DyadlinkError("Fix what is named above, or it will be left out.")


def _split(text: str) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, text.split(","))))
