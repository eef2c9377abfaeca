"""The parts of a study's report that both recipes share."""

from collections.abc import Mapping
from importlib.metadata import version

from dyadlink.analysis_offline.cleaning import CleaningLog
from dyadlink.analysis_offline.components import MAX_COMPONENTS
from dyadlink.analysis_offline.results import FORMAT_VERSION, RecipeResults, TableLines, table
from dyadlink.analysis_offline.settings import StudyCleaning
from dyadlink.analysis_offline.study import Study
from dyadlink.analysis_offline.verdicts import stored_verdict, verdicts_section, with_verdict
from dyadlink.assessment.findings import SessionVerdict
from dyadlink.html.parts import Collapsible, Finding, Page, Section, Table, Text, Tone
from dyadlink.text import counted, join_names

LIBRARIES = ("dyadlink", "mne", "pyprep", "python-picard", "numpy", "scipy")
ARTIFACT_KINDS = ("ocular", "cardiac", "muscle")
CLEANING_METHOD = (
    "Bad EEG channels were found by PREP's deviation and correlation criteria, and bad MEG "
    "channels by their amplitude. Components came from Picard ICA. Ocular ones correlate with an "
    "EOG channel, or are spikes on the forehead; cardiac ones correlate with an ECG channel or are "
    "phase-locked to the heartbeat; muscle ones correlate with an EMG channel or have the spectrum "
    "and map of muscle. They were not inspected by eye."
)
NO_CLEANING = "Cleaning was skipped. Flat channels and those marked bad are excluded."


def cleaning_section(logs: Mapping[str, CleaningLog], settings: StudyCleaning) -> Section:
    """Returns the section on what was done to each participant's data."""
    headers = ["Participant", "Reference", "Interpolated", "Excluded"]
    headers += [*map(str.title, ARTIFACT_KINDS), "All components"]
    rows = [[str(cell) for cell in _cleaning_row(name, log)] for name, log in logs.items()]
    caption = "Channels, and the ICA components that were removed."
    method = CLEANING_METHOD if settings.is_on else NO_CLEANING
    section = Section("Cleaning", [Text(method), Table(caption, headers, rows, n_labels=4)])
    names_by_note: dict[str, list[str]] = {}
    for name, log in logs.items():
        for note in log.notes:
            names_by_note.setdefault(note, []).append(name)
    for note, names in names_by_note.items():
        who = "all" if len(names) == len(logs) else ", ".join(names)
        section.parts.append(Text(f"For {who}: {note}", is_quiet=True))
    return section


def cleaning_table(logs: Mapping[str, CleaningLog]) -> TableLines:
    """Returns cleaning.tsv."""
    columns = ["participant", "reference", "interpolated", "dropped"]
    columns += [*ARTIFACT_KINDS, "components", "notes"]
    rows = [[*_cleaning_row(name, log), " ".join(log.notes)] for name, log in logs.items()]
    return table(columns, rows)


def cleaning_departures(
    logs: Mapping[str, CleaningLog], settings: StudyCleaning, papers_reference: str
) -> list[str]:
    """Says how the cleaning differs from the paper's."""
    if not settings.is_on:
        return ["The data were taken as clean: no reference, filter, ICA or interpolation."]
    references = ", ".join(dict.fromkeys(log.reference for log in logs.values()))
    return [
        f"The EEG's reference here: {references}. The paper's is {papers_reference}.",
        f"Bad channels and components were chosen by rule, not by eye, from at most "
        f"{MAX_COMPONENTS} Picard components in place of Infomax's full set.",
    ]


def describe_analysis(results: RecipeResults, study: Study) -> dict[str, object]:
    """Returns the content of analysis.json."""
    return {
        "format_version": FORMAT_VERSION,
        "settings": results.settings,
        "software": {name: version(name) for name in LIBRARIES},
        "sessions": {source.name: list(map(str, source.files)) for source in study.sources},
        "analysed": results.sessions,
        "assessments": {name: stored_verdict(one) for name, one in study.assessments.items()},
        "left_out": study.faults,
        "warnings": study.warnings,
        "notes": study.notes,
        "simulated": study.simulated,
        "limits": results.limits,
        "departures": results.departures,
    }


def headline(results: RecipeResults, study: Study) -> str:
    """Returns the recipe's headline, after a warning of any simulated or unusable data in it."""
    warnings = ["With simulated data."] if study.simulated else []
    if unusable := with_verdict(study, SessionVerdict.UNUSABLE, results.sessions):
        warnings.append(f"With data of {counted(len(unusable), 'unusable session')}.")
    return " ".join([*warnings, results.headline])


def make_page(title: str, paper: str, results: RecipeResults, study: Study) -> Page:
    """Returns the whole report: the recipe's own sections, and then those of every study."""
    limits = [Finding(text, "incomplete") for text in results.limits]
    departures = Table("", ["Where this differs"], [[text] for text in results.departures])
    return Page(
        title=title,
        subtitle=f"After {paper}.",
        generator=f"dyadlink analysis, format_version {FORMAT_VERSION}",
        verdict=headline(results, study),
        tone=_tone(results, study),
        sections=[
            Section("Simulated", findings=_simulation_findings(study)),
            *results.sections,
            verdicts_section(study, results.sessions),
            _data_section(study),
            Section("Limits", findings=limits),
            Section("Departures from the paper", [departures]),
            _settings_section(results),
        ],
    )


def _cleaning_row(name: str, log: CleaningLog) -> list[object]:
    removed = [log.components.get(kind, 0) for kind in ARTIFACT_KINDS]
    interpolated = ", ".join(log.interpolated)
    dropped = ", ".join(log.dropped)
    return [name, log.reference, interpolated, dropped, *removed, log.n_components]


def _tone(results: RecipeResults, study: Study) -> Tone:
    if study.faults or with_verdict(study, SessionVerdict.UNUSABLE, results.sessions):
        return "failed"
    if len(with_verdict(study, SessionVerdict.USABLE, results.sessions)) < len(results.sessions):
        return "incomplete"
    return "incomplete" if results.limits or study.simulated or study.warnings else "passed"


def _simulation_findings(study: Study) -> list[Finding]:
    sessions_by_parts: dict[str, list[str]] = {}
    for name, parts in study.simulated.items():
        sessions_by_parts.setdefault("; ".join(parts), []).append(name)
    findings = []
    for parts_text, names in sessions_by_parts.items():
        is_all = len(names) == len(study.sources)
        sessions = "every session" if is_all else join_names(names)
        text = f"In {sessions}, these were simulated, and say nothing about people: {parts_text}."
        findings.append(Finding(text, "incomplete"))
    return findings


def _data_section(study: Study) -> Section:
    section = Section("Data", findings=[Finding(fault, "failed") for fault in study.faults])
    section.findings += [Finding(warning, "incomplete") for warning in study.warnings]
    if study.notes:
        notes = [Text(note) for note in study.notes]
        section.parts.append(Collapsible(counted(len(notes), "note"), notes))
    return section


def _settings_section(results: RecipeResults) -> Section:
    rows = []
    for key, value in results.settings.items():
        values = value if isinstance(value, tuple) else (value,)
        rows.append((key.replace("_", " "), ", ".join(map(str, values))))
    files = ", ".join(results.output_names)
    software = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    footer = Text(f"Beside this page: {files}. Software: {software}.", is_quiet=True)
    return Section("Settings", [Table("", ["Setting", "Value"], rows), footer])
