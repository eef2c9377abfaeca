"""The parts of a report that both recipes share."""

from collections.abc import Mapping
from importlib.metadata import version

from dyadlink.analysis_offline.cleaning import CleaningLog
from dyadlink.analysis_offline.results import FORMAT_VERSION, RecipeResults, table
from dyadlink.analysis_offline.settings import StudyCleaning
from dyadlink.analysis_offline.study import Study
from dyadlink.html.parts import Collapsible, Finding, Page, Section, Table, Text, Tone
from dyadlink.text import counted

LIBRARIES = ("dyadlink", "mne", "pyprep", "python-picard", "numpy", "scipy")
KINDS = ("ocular", "cardiac", "muscle")
CLEANING = (
    "Bad EEG channels were found by PREP's deviation and correlation criteria, and bad MEG "
    "channels by their size. Components came from Picard ICA. Ocular ones correlate with an EOG "
    "channel, or are spikes on the forehead; cardiac ones correlate with an ECG channel or lock to "
    "the heartbeat; muscle ones correlate with an EMG channel or have muscle's spectrum and map. "
    "Nobody looked at them."
)


def describe_cleaning(
    logs: Mapping[str, CleaningLog], settings: StudyCleaning
) -> tuple[Section, list[str]]:
    """Also gives it as a table's lines."""
    rows = [
        (
            name,
            log.reference,
            ", ".join(log.interpolated),
            ", ".join(log.dropped),
            *(log.components.get(kind, 0) for kind in KINDS),
            log.n_components,
            " ".join(log.notes),
        )
        for name, log in logs.items()
    ]
    columns = ["participant", "reference", "interpolated", "dropped", *KINDS, "components", "notes"]
    shown = [[str(cell) for cell in row[:-1]] for row in rows]
    heads = ["Participant", "Reference", "Interpolated", "Left out", *map(str.title, KINDS), "Of"]
    caption = "Channels, and the components that were removed."
    how = (
        CLEANING
        if settings.is_on
        else "Cleaning was skipped. Flat and marked channels are left out."
    )
    section = Section("Cleaning", [Text(how), Table(caption, heads, shown, n_labels=4)])
    for note in dict.fromkeys(note for log in logs.values() for note in log.notes):
        names = [name for name, log in logs.items() if note in log.notes]
        who = "For all" if len(names) == len(logs) else f"For {', '.join(names)}"
        section.parts.append(Text(f"{who}: {note}", is_quiet=True))
    return section, table(columns, rows)


def cleaning_departures(
    logs: Mapping[str, CleaningLog], settings: StudyCleaning, reference: str
) -> list[str]:
    if not settings.is_on:
        return ["The data were taken as clean: no reference, filter, ICA or interpolation."]
    used = ", ".join(dict.fromkeys(log.reference for log in logs.values()))
    return [
        f"The EEG's reference here: {used}. The paper's is {reference}.",
        "Bad channels and components were chosen by rule, not by eye, from at most 25 Picard "
        "components in place of Infomax's full set.",
    ]


def described(results: RecipeResults, study: Study) -> dict[str, object]:
    return {
        "format_version": FORMAT_VERSION,
        "settings": results.settings,
        "software": {name: version(name) for name in LIBRARIES},
        "sessions": {source.name: list(map(str, source.files)) for source in study.sources},
        "left_out": study.faults,
        "notes": study.notes,
        "limits": results.limits,
        "departures": results.departures,
    }


def make_page(title: str, paper: str, results: RecipeResults, study: Study) -> Page:
    findings = [Finding(fault, "failed") for fault in study.faults]
    data = Section("Data", [], findings)
    if study.notes:
        data.parts.append(
            Collapsible(counted(len(study.notes), "note"), list(map(Text, study.notes)))
        )
    limits = Section("Limits", [], [Finding(text, "incomplete") for text in results.limits])
    departures = Table("", ["Where this differs"], [[text] for text in results.departures])
    rows = [
        (
            key.replace("_", " "),
            ", ".join(map(str, value)) if isinstance(value, tuple) else str(value),
        )
        for key, value in results.settings.items()
    ]
    software = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    files = [name for name, lines in results.tables.items() if lines]
    files += dict.fromkeys(name.partition("/")[0] for name in results.evokeds)
    closing = [
        Section("Departures from the paper", [departures]),
        Section(
            "Settings",
            [
                Table("", ["Setting", "Value"], rows),
                Text(f"Beside this page: {', '.join(files)}. Software: {software}.", is_quiet=True),
            ],
        ),
    ]
    tone: Tone = "failed" if study.faults else "incomplete" if results.limits else "passed"
    return Page(
        title,
        f"After {paper}.",
        f"dyadlink analysis, format_version {FORMAT_VERSION}",
        results.headline,
        tone,
        [*results.sections, data, limits, *closing],
    )
