"""The entrainment report's tables of what a paper quotes: mean PLV, t, and channels by name."""

from collections.abc import Sequence

import numpy as np

from dyadlink.analysis_offline.entrainment.cases import BANDS
from dyadlink.analysis_offline.entrainment.group_statistics import (
    ROLES,
    CaseComparison,
    EntrainmentFindings,
)
from dyadlink.analysis_offline.statistics import nanmean
from dyadlink.html.numbers import NONE, NOT_COMPUTED, fixed, p_value
from dyadlink.html.parts import Table
from dyadlink.signals import Flags, Floats
from dyadlink.text import join_names

MAX_NAMED_CHANNELS = 32
PAIRS_PER_BAND = 5
MEANS_HEADERS = ("PLV, all", "Significant", "Their PLV", "Above surrogate", "Mean t", "Highest t")
MEANS_CAPTION = (
    "Mean PLV, with nothing subtracted, of all {things} and of the significant ones. The channels "
    "and the last three columns are of those too."
)


def interbrain_table(findings: EntrainmentFindings, ch_names: list[str]) -> Table:
    """Returns a row for each band."""
    rows = []
    for index, band in enumerate(BANDS):
        is_coupled = findings.interbrain.significant[index]
        listeners = _name_channels(ch_names, is_coupled.any(axis=1))
        speakers = _name_channels(ch_names, is_coupled.any(axis=0))
        means = _means(findings.interbrain, findings.interbrain_plv, (index,))
        rows.append((band, listeners, speakers, *means))
    headers = ("Band", "Listener's channels", "Speaker's channels", *MEANS_HEADERS)
    return Table(MEANS_CAPTION.format(things="pairs"), headers, rows, n_labels=3)


def envelope_table(findings: EntrainmentFindings, ch_names: list[str]) -> Table:
    """Returns a row for each role and band."""
    rows = []
    for role_index, role in enumerate(ROLES):
        for band_index, band in enumerate(BANDS):
            index = (role_index, band_index)
            names = _name_channels(ch_names, findings.envelope.significant[index])
            means = _means(findings.envelope, findings.envelope_plv, index)
            rows.append((role, band, names, *means))
    headers = ("Role", "Band", "Channels", *MEANS_HEADERS)
    return Table(MEANS_CAPTION.format(things="channels"), headers, rows, n_labels=3)


def strongest_pairs_table(findings: EntrainmentFindings, ch_names: list[str]) -> Table:
    """Returns the significant pairs with the highest t in each band."""
    interbrain = findings.interbrain
    excess = interbrain.excess
    pure = findings.pure
    rows = []
    for index, band in enumerate(BANDS):
        is_coupled = interbrain.significant[index]
        order = np.argsort(-interbrain.t[index][is_coupled])
        for listener, speaker in np.argwhere(is_coupled)[order[:PAIRS_PER_BAND]]:
            pair = (index, listener, speaker)
            row = (
                band,
                ch_names[listener],
                ch_names[speaker],
                "yes" if pure[pair] else "no",
                fixed(findings.interbrain_plv[pair], 3),
                fixed(excess[pair], 3),
                fixed(interbrain.t[pair], 2),
                fixed(interbrain.n[pair] - 1, 0),
                p_value(interbrain.p_fdr[pair]),
            )
            rows.append(row)
    headers = ("Band", "Listener", "Speaker", "Pure", "PLV", "Above surrogate", "t", "df", "p, FDR")
    caption = (
        f"In each band, up to {PAIRS_PER_BAND} significant pairs with the highest t. "
        "interbrain.tsv has all."
    )
    return Table(caption, headers, rows, n_labels=4)


def _name_channels(ch_names: list[str], is_named: Flags) -> str:
    names = [ch_names[pick] for pick in np.flatnonzero(is_named)]
    return join_names(names, MAX_NAMED_CHANNELS) or NONE


def _means(comparison: CaseComparison, plv: Floats, index: tuple[int, ...]) -> Sequence[str]:
    """Returns the cells under `MEANS_HEADERS`, for the pairs or channels at `index`."""
    overall = fixed(float(nanmean(plv[index].ravel())), 3)
    is_significant = comparison.significant[index]
    if not is_significant.any():
        is_tested = np.isfinite(comparison.p[index]).any()
        return (overall, "0" if is_tested else NOT_COMPUTED, NONE, NONE, NONE, NONE)
    t = comparison.t[index][is_significant]
    return (
        overall,
        f"{is_significant.sum():,}",
        fixed(plv[index][is_significant].mean(), 3),
        fixed(comparison.excess[index][is_significant].mean(), 3),
        fixed(t.mean(), 2),
        fixed(t.max(), 2),
    )
