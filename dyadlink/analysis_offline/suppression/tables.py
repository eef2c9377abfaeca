"""The tables and FIF files of the suppression recipe. docs/studies.md describes their columns."""

from collections.abc import Iterator

import mne
import numpy as np

from dyadlink.analysis_offline.results import (
    TableLines,
    concatenate_tables,
    long_table,
    make_evoked,
    table,
)
from dyadlink.analysis_offline.suppression.encoding import LAGS_S as TRF_LAGS_S
from dyadlink.analysis_offline.suppression.group_statistics import (
    GroupModels,
    Lateralisation,
    SuppressionFindings,
)
from dyadlink.analysis_offline.suppression.participant import ModelKey
from dyadlink.analysis_offline.suppression.plan import TrfKind
from dyadlink.analysis_offline.suppression.plots import MEL_HZ
from dyadlink.analysis_online.plan import LAGS_S as PLV_LAGS_S
from dyadlink.file_names import file_name

FILE_STEMS = {TrfKind.CAUSAL: "trf", TrfKind.ZERO_PHASE: "zero-phase-trf"}


def make_tables(findings: SuppressionFindings) -> dict[str, TableLines]:
    """Returns every table, by its file's name."""
    sides_rows = [[*model, *sides] for model, sides in findings.lateralisation.items()]
    return {
        "scores.tsv": concatenate_tables(_scores(findings.group)),
        "significance.tsv": concatenate_tables(_significance(findings.group)),
        "contrasts.tsv": concatenate_tables(_contrasts(findings)),
        "mel_tfce.tsv": concatenate_tables(_mel_tfce(findings)),
        "lateralisation.tsv": table([*ModelKey._fields, *Lateralisation._fields], sides_rows),
        "lagged_plv.tsv": concatenate_tables(_lagged_plv(findings.group)),
    }


def make_evokeds(group: GroupModels) -> dict[str, list[mne.Evoked]]:
    """Returns the mean TRFs and each participant's, by their file's path."""
    return _evokeds(group, TrfKind.CAUSAL) | _evokeds(group, TrfKind.ZERO_PHASE)


def _evokeds(group: GroupModels, kind: TrfKind) -> dict[str, list[mne.Evoked]]:
    plan = group.plan
    stem = FILE_STEMS[kind]
    tmin_s = float(TRF_LAGS_S[0])
    means = []
    for condition in group.conditions:
        n_participants = len(group.having(condition))
        for feature in plan.features:
            trfs = group.mean_trf(condition, feature, kind)
            for band, trf in zip(plan.bands, trfs, strict=True):
                comment = f"{condition}/{feature}/{band}"
                means.append(make_evoked(trf, group.channels.all, tmin_s, comment, n_participants))
    files = {f"{stem}-ave.fif": means}
    for name, participant in group.participants.items():
        files[f"participants/{stem}-{file_name(name)}-ave.fif"] = [
            make_evoked(trf, participant.channels, tmin_s, f"{condition}/{feature}/{band}")
            for (condition, feature), model in participant.models.items()
            for band, trf in zip(plan.bands, model.trfs[kind].by_channel, strict=True)
        ]
    return files


def _scores(group: GroupModels) -> Iterator[TableLines]:
    for name, participant in group.participants.items():
        ch_names = [channel.name for channel in participant.channels]
        for (condition, feature), model in participant.models.items():
            yield long_table(
                {"participant": name, "condition": condition, "feature": feature},
                {"band": group.plan.bands, "channel": ch_names},
                {
                    "r": model.r,
                    "alpha": np.median(model.alphas, axis=1, keepdims=True),
                    "seconds": participant.seconds[condition],
                },
            )


def _significance(group: GroupModels) -> Iterator[TableLines]:
    for name, participant in group.participants.items():
        ch_names = [channel.name for channel in participant.channels]
        for model, p in participant.tests.items():
            yield long_table(
                {"participant": name, **model._asdict()},
                {"channel": ch_names},
                {
                    "p_shuffled": p.shuffled,
                    "p_shuffled_bonferroni": np.minimum(1, p.shuffled * len(ch_names)),
                    "p_shifted": p.shifted,
                    "p_shifted_corrected": p.shifted_corrected,
                },
            )


def _contrasts(findings: SuppressionFindings) -> Iterator[TableLines]:
    plan = findings.group.plan
    ch_names = [*findings.group.channels.names, "mean"]
    for (condition, other), contrast in findings.contrasts.items():
        yield long_table(
            {"condition": condition, "against": other},
            {"feature": plan.features, "band": plan.bands, "channel": ch_names},
            contrast._asdict(),
        )


def _mel_tfce(findings: SuppressionFindings) -> Iterator[TableLines]:
    for (condition, band), p in findings.tfce_p.items():
        weights = {kind: findings.group.mel_trfs(condition, band, kind).mean(axis=0) for kind in p}
        yield long_table(
            {"condition": condition, "band": band},
            {"mel_hz": MEL_HZ, "lag_s": TRF_LAGS_S.tolist()},
            {
                "weight": weights[TrfKind.CAUSAL],
                "p": p[TrfKind.CAUSAL],
                "weight_zero_phase": weights[TrfKind.ZERO_PHASE],
                "p_zero_phase": p[TrfKind.ZERO_PHASE],
            },
        )


def _lagged_plv(group: GroupModels) -> Iterator[TableLines]:
    for condition in group.conditions:
        yield long_table(
            {"condition": condition},
            {"lag_s": PLV_LAGS_S.tolist(), "channel": group.channels.names},
            {"plv": group.mean_lagged_plv(condition)},
        )
