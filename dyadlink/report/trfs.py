"""Each participant's temporal response functions, and how well they predict."""

import warnings

import mne
import numpy as np

from dyadlink.analysis_online.trf.conditions import MEL_SUFFIX, MIN_CONTRAST_S
from dyadlink.html.numbers import duration, fixed
from dyadlink.html.parts import Finding, Image, Section, Table, Text
from dyadlink.html.plots import COLOURS, drawing, label, png
from dyadlink.report.inputs import ReportInputs
from dyadlink.report.synchrony import MAX_DRAWN_PAIRS, REPLAY
from dyadlink.results.reader import StoredResults, Summary
from dyadlink.results.trf_files import read_trf_description, trf_file_name
from dyadlink.text import join_names

DRAWN = ("listening", "speaking", "always")
UNITS = {"eeg": ("µV", 1e6), "mag": ("fT", 1e15), "grad": ("fT/cm", 1e13)}
COLUMNS = ("Participant", "Condition", "r", "Standard error", "Predicted (s)")
CAPTION = (
    "How well each TRF predicts data that it has not seen, as the mean over channels. It grows "
    "with the data that a model has learned."
)


def trfs(inputs: ReportInputs) -> Section:
    section = Section("TRFs")
    ended = [(one, one.summary) for one in inputs.results if one.summary]
    if not ended:
        if inputs.results:
            text = f"There are none, as no run wrote its summary. {REPLAY}"
            section.findings.append(Finding(text, "incomplete"))
        return section
    # A site that does not share its brains is the only one to have their TRFs.
    sources: dict[str, tuple[StoredResults, Summary]] = {}
    for results, summary in sorted(ended, key=lambda pair: -round(inputs.covered_s(pair[1]))):
        for name, by_key in summary.trf.items():
            if any(score.r is not None for score in by_key.values()):
                sources.setdefault(name, (results, summary))
    if not sources:
        section.findings.append(Finding("There are none: they need a brain and some speech."))
        return section

    scores = []
    contrasts = []
    pictures = []
    said = []
    for name, (results, summary) in sources.items():
        by_key = {key: score for key, score in summary.trf[name].items() if score.r is not None}
        scores += [
            (name, key, fixed(score.r, 3), fixed(score.r_error, 3), fixed(score.seconds, 0))
            for key, score in by_key.items()
        ]
        contrasts += [
            (name, feature, fixed(own["contrast"], 3), fixed(own.get("standard_error"), 3))
            for feature, own in summary.suppression.get(name, {}).items()
            if own.get("contrast") is not None
        ]
        said += [(name, by_key["always"].r or 0.0)] if "always" in by_key else []
        if evokeds := _read(results, name, [key for key in DRAWN if key in by_key], section):
            caption = (
                f"The TRFs of {name} on the envelope, from {results.name}. Each thin line "
                "is a channel, and the thick one their root mean square."
            )
            pictures.append(Image(caption, _draw(name, evokeds)))
    if said:
        each = [f"{r:.3f} for {name}" for name, r in said]
        low = min(r for _, r in said)
        high = max(r for _, r in said)
        values = join_names(each) if len(said) <= MAX_DRAWN_PAIRS else f"{low:.3f} to {high:.3f}"
        section.findings.insert(0, Finding(f"What was heard predicts the brain with r = {values}."))
    if short_s := [inputs.covered_s(s) for _, s in sources.values() if not inputs.is_covered_by(s)]:
        text = f"They are of {duration(min(short_s))}, not of the whole session. {REPLAY}"
        section.findings.append(Finding(text, "incomplete"))
    caption = (
        f"Suppression: r when listening less r when speaking, once each has {MIN_CONTRAST_S:g} s."
    )
    section.parts = [
        *pictures,
        Table(CAPTION, COLUMNS, scores, 2),
        Table(
            caption, ("Participant", "Feature", "Difference in r", "Standard error"), contrasts, 2
        ),
    ]
    if any(key.endswith(MEL_SUFFIX) for _, key, *_ in scores):
        section.parts.append(Text("The TRFs on mel bands are in their files, and are not drawn."))
    return section


def _read(
    results: StoredResults, name: str, keys: list[str], section: Section
) -> dict[str, mne.Evoked]:
    evokeds = {}
    for key in keys:
        path = results.folder / trf_file_name(name, key)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                evoked = mne.read_evokeds(path, 0, proj=False, verbose="error")
        except Exception:  # MNE meets a damaged file with any kind of error
            text = f"{results.name}/{path.name} is missing or damaged. {REPLAY}"
            section.findings.append(Finding(text, "incomplete"))
            continue
        read_trf_description(evoked, path)
        if len(evoked.info["bads"]) < len(evoked.ch_names):
            evokeds[key] = evoked.drop_channels(evoked.info["bads"])
    return evokeds


def _draw(name: str, evokeds: dict[str, mne.Evoked]) -> bytes:
    kinds = list(dict.fromkeys(k for own in evokeds.values() for k in own.get_channel_types()))
    with drawing(0.4 + 2.1 * len(kinds)) as figure:
        grid = figure.subplots(len(kinds), len(evokeds), sharex=True, sharey="row", squeeze=False)
        for row, kind in zip(grid, kinds, strict=True):
            unit, scale = UNITS.get(kind, ("SI units", 1.0))
            for axes, (key, evoked) in zip(row, evokeds.items(), strict=True):
                weights = scale * evoked.data[np.array(evoked.get_channel_types()) == kind]
                if len(weights):
                    lags_ms = 1000 * evoked.times
                    rms = np.sqrt(np.mean(weights**2, axis=0))
                    alpha = min(0.8, 3 / np.sqrt(len(weights)))
                    axes.plot(lags_ms, weights.T, color=COLOURS[0], linewidth=0.5, alpha=alpha)
                    axes.plot(lags_ms, rms, "k", linewidth=1.8)
                axes.set(title=f"{label(name, 18)}, {key}", xlim=(0, None))
            row[0].set_ylabel(f"{kind.upper()} weight ({unit}\nper unit of envelope)")
        for axes in grid[-1]:
            axes.set_xlabel("Lag of the brain behind the sound (ms)")
        return png(figure)
