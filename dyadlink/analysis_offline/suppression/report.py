"""The text, tables and scalp maps of the suppression report."""

import numpy as np

from dyadlink.analysis_offline.statistics import LEVEL, nanmean
from dyadlink.analysis_offline.suppression import plots
from dyadlink.analysis_offline.suppression.contrast_report import ContrastReport
from dyadlink.analysis_offline.suppression.group_statistics import SuppressionFindings
from dyadlink.analysis_offline.suppression.participant import ModelKey, ParticipantModels
from dyadlink.analysis_offline.suppression.plan import TESTED_CONDITIONS, TrfKind
from dyadlink.analysis_offline.suppression.plots import condition_title
from dyadlink.analysis_online.plan import LAGS_S
from dyadlink.html.numbers import fixed, p_value
from dyadlink.html.parts import Collapsible, Finding, PaperFigure, Part, Section, Table, Text
from dyadlink.html.topomaps import ScalpMap, draw_scalp_maps
from dyadlink.signals import Floats
from dyadlink.text import counted, join_names

# What comes before a condition's title in a sentence, if "while" does not.
PREPOSITIONS = {"silence": "in", "always": "over"}
CHANCE_HEADERS = ("Condition", "Feature", "Band", "Participants", "By shifts", "By shuffles")
TRF_METHOD = (
    "These TRFs are fitted to zero-phase filtered data, so a peak has its own latency and sign. "
    "All have the same penalty and unit, so conditions compare in size. They are in "
    "zero-phase-trf-ave.fif. The weights of the paper's models, which give r, are in trf-ave.fif: "
    "their causal filter delays a peak and can invert it, and their size follows each penalty."
)
SIDES_HEADERS = (
    "Condition",
    "Feature",
    "Band",
    "Channels a side",
    "Left r",
    "Right r",
    "p, participants",
    "p, electrodes",
)


class SuppressionReport:
    """Builds the report's sections.

    The verdict and the maps are of the main band, which is the first tested one, and the verdict is
    of the first feature. The rest are collapsed.
    """

    def __init__(self, findings: SuppressionFindings) -> None:
        self._findings = findings
        self._group = findings.group
        self._plan = findings.group.plan
        self._scalp = findings.scalp
        self._band = self._plan.tested_bands[0]
        self._band_index = self._plan.bands.index(self._band)

    def headline(self) -> str:
        available = self._group.conditions
        tested = [condition for condition in TESTED_CONDITIONS if condition in available]
        scores = []
        for condition in tested or available:
            r = nanmean(self._group.r(condition)[:, 0, self._band_index], axis=(0, 1))
            preposition = PREPOSITIONS.get(condition, "while")
            scores.append(f"{r:z.3f} {preposition} {condition_title(condition)}")
        feature = self._plan.features[0]
        return f"In {self._band}, the {feature} predicts with r = {join_names(scores)}"

    def sections(self) -> list[Section]:
        return [
            self._prediction_section(),
            self._chance_section(),
            ContrastReport(self._findings, self._band).section(),
            self._trfs_section(),
            self._sides_section(),
            self._lagged_plv_section(),
            self._participants_section(),
        ]

    def _prediction_section(self) -> Section:
        group = self._group
        rows = []
        for feature_index, feature in enumerate(self._plan.features):
            row = {}
            for condition in group.conditions:
                r = nanmean(group.r(condition)[:, feature_index, self._band_index])
                row[f"{feature},\n{condition_title(condition)}"] = ScalpMap(r)
            rows.append(row)
        scores = PaperFigure(
            "scores",
            "How well each feature predicts unseen data: r, across five folds and all channels",
            plots.draw_scores(group),
            "A small dot is one participant.",
        )
        maps = PaperFigure(
            f"scores-{self._band}",
            f"The same in {self._band}, by channel",
            draw_scalp_maps(self._scalp, rows, "r"),
            self._scalp.caveat,
        )
        return Section("Prediction", [scores, maps])

    def _chance_section(self) -> Section:
        tested_in: dict[ModelKey, list[ParticipantModels]] = {}
        for participant in self._group.participants.values():
            for model in participant.tests:
                tested_in.setdefault(model, []).append(participant)
        section = Section("Against chance")
        if not tested_in:
            return section
        rows = []
        maps_by_condition: dict[str, dict[str, ScalpMap]] = {}
        for model, participants in tested_in.items():
            by_shifts = sum(
                (one.tests[model].shifted_corrected < LEVEL).any() for one in participants
            )
            title = condition_title(model.condition)
            labels = (title, model.feature, model.band)
            by_shuffles = self._count_by_shuffles(model, participants)
            rows.append((*labels, str(len(participants)), str(by_shifts), by_shuffles))
            if model.band != self._band:
                continue
            maps = maps_by_condition.setdefault(model.condition, {})
            counts = self._count_by_channel(model, participants)
            maps[f"{model.feature}, {title}"] = ScalpMap(counts)
            if model.feature == self._plan.features[0]:
                text = (
                    f"{title.capitalize()}: {by_shifts} of {len(participants)} participants "
                    "have a significant channel by circular shifts."
                )
                section.findings.append(Finding(text))
        caption = (
            f"Participants with a channel at p < {LEVEL}, of {self._plan.permutations:,} draws. "
            "Circular shifts test the folds' mean r against the best channel of each draw. The "
            "paper's shuffles need every fold to pass, with Bonferroni across channels."
        )
        map_rows = list(maps_by_condition.values())
        figure = PaperFigure(
            f"significance-{self._band}",
            f"In how many participants each channel passes the shifts, in {self._band}",
            draw_scalp_maps(self._scalp, map_rows, "Participants", is_signed=False),
        )
        section.parts = [Table(caption, CHANCE_HEADERS, rows, n_labels=3), figure]
        return section

    def _count_by_shuffles(self, model: ModelKey, participants: list[ParticipantModels]) -> str:
        """Counts the participants with a channel that passes the paper's test, if any could."""
        fewest_channels = min(len(one.channels) for one in participants)
        if LEVEL * (self._plan.permutations + 1) <= fewest_channels:
            return "too few draws"
        passed = [one.tests[model].shuffled < LEVEL / len(one.channels) for one in participants]
        return str(sum(channels.any() for channels in passed))

    def _count_by_channel(self, model: ModelKey, participants: list[ParticipantModels]) -> Floats:
        """Returns (channels,): in how many participants each passes the circular shifts."""
        passed = []
        for one in participants:
            is_significant = one.tests[model].shifted_corrected < LEVEL
            passed.append(self._group.channels.arrange(is_significant.astype(float), one.channels))
        return np.asarray(np.nansum(passed, axis=0))

    def _trfs_section(self) -> Section:
        section = Section("TRFs", [Text(TRF_METHOD), *self._trf_images(self._band)])
        other_bands = [band for band in self._plan.bands if band != self._band]
        if other_bands:
            images = [image for band in other_bands for image in self._trf_images(band)]
            section.parts.append(Collapsible("The other bands", images))
        return section

    def _trf_images(self, band: str) -> list[Part]:
        trfs = PaperFigure(
            f"trfs-{band}",
            f"Mean TRFs in {band}: a thin line for each channel, and their mean",
            plots.draw_trfs(self._group, band),
            "The mel TRF is the mean of its bands. Weights are in standard deviations of a "
            "channel per standard deviation of the feature, over the whole session.",
        )
        p = {
            condition: values[TrfKind.ZERO_PHASE]
            for (condition, tested_band), values in self._findings.tfce_p.items()
            if tested_band == band
        }
        if not p:
            return [trfs]
        weights = {
            condition: self._group.mel_trfs(condition, band, TrfKind.ZERO_PHASE).mean(axis=0)
            for condition in p
        }
        mel = PaperFigure(
            f"mel-trf-{band}",
            f"The mel TRF in {band}, averaged across channels and participants",
            plots.draw_mel_trfs(weights, p),
            self._describe_tfce(p),
        )
        return [trfs, mel]

    def _describe_tfce(self, p: dict[str, Floats]) -> str:
        text = (
            f"A dot marks p < {LEVEL} by TFCE, with up to {self._plan.tfce_permutations:,} "
            "permutations."
        )
        untested = [condition_title(condition) for condition in p if np.isnan(p[condition]).all()]
        if untested:
            text += f" It was not computed for {join_names(untested)}: too few participants."
        return text

    def _sides_section(self) -> Section:
        rows = [
            (
                condition_title(model.condition),
                model.feature,
                model.band,
                str(sides.electrodes_a_side),
                fixed(sides.left, 3),
                fixed(sides.right, 3),
                p_value(sides.p_participants),
                p_value(sides.p_electrodes),
            )
            for model, sides in self._findings.lateralisation.items()
            if model.condition in TESTED_CONDITIONS and model.band in self._plan.tested_bands
        ]
        if not rows:
            text = Text("This needs frontal channels with positions on both sides.")
            return Section("Left and right", [text])
        caption = (
            "Each side's frontal channels with the highest r, by Wilcoxon's test, uncorrected. The "
            "paper tests across electrodes, which are not independent: rely on the test across "
            "participants."
        )
        return Section("Left and right", [Table(caption, SIDES_HEADERS, rows, n_labels=3)])

    def _lagged_plv_section(self) -> Section:
        row = {}
        for condition in self._group.conditions:
            plv = self._group.mean_lagged_plv(condition)
            peak = int(nanmean(plv, axis=1).argmax())
            title = f"{condition_title(condition)},\n{1000 * LAGS_S[peak]:.0f} ms"
            row[title] = ScalpMap(plv[peak])
        curves = PaperFigure(
            "lagged-plv",
            "PLV with the envelope in theta, by channel and as their mean",
            plots.draw_lagged_plv(self._group),
            "At a positive lag the EEG or MEG follows the audio. A condition with less data has a "
            "higher chance level.",
        )
        drawing = draw_scalp_maps(self._scalp, [row], "PLV", is_signed=False)
        maps = PaperFigure("lagged-plv-peaks", "The same at each peak", drawing)
        return Section("Lagged PLV", [curves, maps])

    def _participants_section(self) -> Section:
        conditions = self._plan.conditions
        rows = [
            [name, *(f"{participant.seconds[condition]:.1f}" for condition in conditions)]
            for name, participant in self._group.participants.items()
        ]
        titles = [condition_title(condition).capitalize() for condition in conditions]
        table = Table("Usable seconds.", ["Participant", *titles], rows, n_labels=1)
        channels = counted(len(self._group.channels), "channel")
        summary = Finding(f"{counted(len(rows), 'participant')}, {channels}.")
        return Section("Participants", [table], [summary])
