"""The whole recipe, from the sessions to the tables."""

import itertools
from collections.abc import Mapping
from functools import partial

import mne
import numpy as np

from dyadlink.analysis_offline import page
from dyadlink.analysis_offline.features import BY_PRAAT
from dyadlink.analysis_offline.group import CommonChannels
from dyadlink.analysis_offline.jobs import Workers
from dyadlink.analysis_offline.results import RecipeResults, crossed, evoked, stacked, table
from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.settings import StudySettings
from dyadlink.analysis_offline.suppression import person
from dyadlink.analysis_offline.suppression import plan as paper
from dyadlink.analysis_offline.suppression.encoding import LAGS_S
from dyadlink.analysis_offline.suppression.group_statistics import (
    GroupStatistics,
    Sides,
    sides,
    tfce,
)
from dyadlink.analysis_offline.suppression.plan import PREPARATION
from dyadlink.analysis_offline.suppression.plots import MEL_HZ
from dyadlink.analysis_offline.suppression.report import SuppressionReport
from dyadlink.analysis_online import plan as online
from dyadlink.file_names import file_name
from dyadlink.html.topomaps import Scalp

DEPARTURES = [
    "The data are filtered at 256 Hz, not 1,024. The sound is aligned by its recorded clock, or as "
    "the table says.",
    "Unless the table gives labels, speech is found by the live engine's detector; the paper's was "
    "labelled by people. A listener's brain is compared with what reached their ears, if that was "
    "recorded.",
    "Sound frames are centred on their grid points. Pitch and shimmer are 0 where there is no "
    "voice, and shimmer is Praat's local one over the last 0.1 s.",
    "Each fold chooses its own penalty, from its training data alone, for each band.",
    "Rows are shuffled within each fifth of the data, so that one product serves all five folds.",
    "Circular shifts are added, as shuffling ignores that neighbouring samples are alike. They "
    "move the brain round against the whole sound, in training and in test.",
    "Bayes factors are those of a paired t-test with a Cauchy prior of scale 0.707. As in the "
    "paper, the two people of a dyad count as independent.",
    "Left and right are also compared over participants, and with fewer than 12 channels a side if "
    "there are no more.",
    "For lagged PLV, brain and envelope pass the same zero-phase filter.",
]


class SuppressionRecipe:
    title = "Speech-induced suppression"
    paper = "Gonzalez et al. 2024, doi:10.1038/s42003-024-05945-9"
    preparation = PREPARATION

    def __init__(self, settings: StudySettings) -> None:
        self._settings = settings
        self._plan = paper.SuppressionPlan.of(settings)

    @staticmethod
    def check(data: SessionData) -> None:
        for name in data.dyad.people:
            data.check_speaking(name)

    def run(
        self, all_data: Mapping[str, SessionData], names: Mapping[str, list[str]], workers: Workers
    ) -> RecipeResults:
        settings = self._settings
        plan = self._plan
        jobs = {
            f"{dyad} {name}": partial(person.analyse, data, name, plan)
            for dyad, data in all_data.items()
            for name in names[dyad]
        }
        people = workers.run("Cleaning, fitting and permuting", jobs)
        everyones = {name: [one.channels] for name, one in people.items()}
        channels = CommonChannels.of(everyones, workers)
        group = GroupStatistics({name: people[name] for name in everyones}, plan, channels)
        report = self._test(group, workers)

        workers.progress("Drawing", 0)
        logs = {name: one.log for name, one in group.people.items()}
        cleaning, cleaning_table = page.describe_cleaning(logs, settings.cleaning)
        departures = page.cleaning_departures(logs, settings.cleaning, "the linked mastoids")
        departures += DEPARTURES
        departures.append(
            f"Tests against chance and TFCE are made in {', '.join(plan.tested_bands)}, for "
            "listening and speaking; --tested-bands adds bands."
        )
        if not settings.features and not {*BY_PRAAT} <= {*plan.features}:
            departures.append('Pitch and shimmer are left out: pip install "dyadlink[praat]".')
        bands = tuple("{} {}-{} Hz".format(name, *paper.BANDS[name]) for name in plan.bands)
        how = "0.1-100 Hz, notch, bad channels, ICA" if settings.cleaning.is_on else "none"
        model = "ridge on lags 1 to 77 at 128 Hz; five unshuffled folds; 32 penalties, 0.1 to 1e6"
        chosen = {"bands": bands, "model": model, "seed": settings.seed, "cleaning": how}
        return RecipeResults(
            report.headline(),
            [*report.sections(), cleaning],
            {"recipe": settings.recipe} | vars(plan) | chosen,
            departures,
            report.limits(),
            _tables(report) | {"cleaning.tsv": cleaning_table},
            _evokeds(group),
        )

    def _test(self, group: GroupStatistics, workers: Workers) -> SuppressionReport:
        plan = self._plan
        scalp = Scalp(group.channels.all)
        tested = [
            c for c in group.conditions if c in paper.TESTED_CONDITIONS and "mel" in plan.features
        ]
        keys = {f"TFCE for {c} in {b}": (c, b) for c in tested for b in plan.tested_bands}
        draws = (plan.tfce_permutations, self._settings.seed)
        jobs = {name: partial(tfce, group.mel(*key), *draws) for name, key in keys.items()}
        clusters = {keys[name]: p for name, p in workers.run("Testing", jobs).items()}
        compared = {
            (condition, feature, band): found
            for condition in group.conditions
            for r in [group.r(condition)[..., scalp.shown]]
            for (i, feature), (j, band) in itertools.product(
                enumerate(plan.features), enumerate(plan.bands)
            )
            if (found := sides(r[:, i, j], scalp.head))
        }
        return SuppressionReport(group, group.contrasts(), clusters, compared, scalp)


def _tables(report: SuppressionReport) -> dict[str, list[str]]:
    group = report.group
    plan = report.group.plan
    names = report.group.channels.names
    own = {name: [channel.name for channel in one.channels] for name, one in group.people.items()}
    key = ("condition", "feature", "band")
    return {
        "scores.tsv": stacked(
            crossed(
                {"participant": name, "condition": condition, "feature": feature},
                {"band": plan.bands, "channel": own[name]},
                {
                    "r": model.r,
                    "alpha": np.median(model.alphas, axis=1)[:, None],
                    "seconds": one.seconds[condition],
                },
            )
            for name, one in group.people.items()
            for (condition, feature), model in one.models.items()
        ),
        "significance.tsv": stacked(
            crossed(
                {"participant": name} | dict(zip(key, values, strict=True)),
                {"channel": own[name]},
                {
                    "p_shuffled": test.shuffled,
                    "p_shuffled_bonferroni": np.minimum(1, test.shuffled * len(own[name])),
                    "p_shifted": test.shifted,
                    "p_shifted_corrected": test.shifted_corrected,
                },
            )
            for name, one in group.people.items()
            for values, test in one.tests.items()
        ),
        "contrasts.tsv": stacked(
            crossed(
                {"condition": condition, "against": other},
                {"feature": plan.features, "band": plan.bands, "channel": [*names, "mean"]},
                contrast._asdict(),
            )
            for (condition, other), contrast in report.contrasts.items()
        ),
        "mel_tfce.tsv": stacked(
            crossed(
                {"condition": condition, "band": band},
                {"mel_hz": MEL_HZ, "lag_s": LAGS_S.tolist()},
                {"weight": group.mel(condition, band).mean(axis=0), "p": p},
            )
            for (condition, band), p in report.tfce.items()
        ),
        "lateralisation.tsv": table(
            [*key, *Sides._fields], ([*values, *found] for values, found in report.sides.items())
        ),
        "lagged_plv.tsv": stacked(
            crossed(
                {"condition": condition},
                {"lag_s": online.LAGS_S.tolist(), "channel": names},
                {"plv": group.lagged(condition)},
            )
            for condition in group.conditions
        ),
    }


def _evokeds(group: GroupStatistics) -> dict[str, list[mne.Evoked]]:
    plan = group.plan
    first_s = float(LAGS_S[0])
    files = {
        "trf-ave.fif": [
            evoked(trf, group.channels.all, first_s, f"{c}/{feature}/{band}", len(group.having(c)))
            for c, feature in itertools.product(group.conditions, plan.features)
            for band, trf in zip(plan.bands, group.trf(c, feature), strict=True)
        ]
    }
    for name, one in group.people.items():
        files[f"participants/trf-{file_name(name)}-ave.fif"] = [
            evoked(trf, one.channels, first_s, f"{condition}/{feature}/{band}")
            for (condition, feature), model in one.models.items()
            for band, trf in zip(plan.bands, model.by_channel, strict=True)
        ]
    return files
