"""Says what a study's tests cannot find, with so few participants, data or permutations."""

import math

import numpy as np

from dyadlink.analysis_offline.statistics import LEVEL, MIN_OBSERVATIONS, log10_bayes_factor
from dyadlink.analysis_offline.suppression.group_statistics import GroupModels
from dyadlink.analysis_offline.suppression.plan import MIN_SECONDS
from dyadlink.analysis_offline.suppression.plots import condition_title

# The log₁₀ Bayes factor that Kass and Raftery call "substantial", as the paper has it.
SUBSTANTIAL_EVIDENCE = 0.5


def describe_limits(group: GroupModels) -> list[str]:
    """Returns a message for each limit that applies."""
    n_channels = len(group.channels)
    return [
        *_data_limits(group),
        *_permutation_limits(group.plan.permutations, n_channels),
        *_sample_size_limits(len(group.participants), n_channels),
    ]


def _data_limits(group: GroupModels) -> list[str]:
    n_participants = len(group.participants)
    texts = []
    for condition in group.plan.conditions:
        n_having = len(group.having(condition))
        if n_having == n_participants:
            continue
        text = (
            f"{n_participants - n_having} of {n_participants} participants have under "
            f"{MIN_SECONDS} s of {condition_title(condition)}, and no model for it."
        )
        if n_having and _min_sign_test_p(n_having) >= LEVEL:
            text += " The rest are too few for Wilcoxon's p to be significant."
        texts.append(text)
    return texts


def _permutation_limits(permutations: int, n_channels: int) -> list[str]:
    min_p = 1 / (permutations + 1)
    if min_p >= LEVEL:
        return [f"With {permutations} permutations nothing can be significant. Give more."]
    if min_p >= LEVEL / n_channels:
        return [
            f"With {permutations:,} permutations no channel can pass the paper's shuffling test, "
            f"which needs {math.ceil(n_channels / LEVEL):,} for Bonferroni across {n_channels} "
            "channels. The circular shifts can."
        ]
    return []


def _sample_size_limits(n: int, n_channels: int) -> list[str]:
    if n < MIN_OBSERVATIONS:
        return [f"A test across participants needs {MIN_OBSERVATIONS}, and this study has {n}."]
    texts = []
    min_p = _min_sign_test_p(n)
    if min_p >= LEVEL:
        texts.append(
            f"With {n} participants no Wilcoxon or TFCE p can be under {min_p:.2g}, so none can be "
            "significant."
        )
    elif min_p >= LEVEL / n_channels:
        n_needed = math.floor(math.log2(n_channels / LEVEL)) + 2
        texts.append(
            f"With {n} participants no single channel can pass Wilcoxon's test after Bonferroni, "
            f"which needs {n_needed}."
        )
    # A t of 0 is the strongest evidence for no difference.
    max_evidence = -float(log10_bayes_factor(np.zeros(()), np.array(n, float)))
    if max_evidence < SUBSTANTIAL_EVIDENCE:
        texts.append(
            f"With {n} participants a Bayes factor can favour no difference by "
            f"{10**max_evidence:.1f} at most, which is not substantial."
        )
    return texts


def _min_sign_test_p(n: int) -> float:
    """Returns the least two-sided p of a test that flips signs: 2 of the 2ⁿ patterns."""
    return float(2.0 ** (1 - n))
