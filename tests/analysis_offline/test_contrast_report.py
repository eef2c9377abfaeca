"""What the suppression report says of a contrast that too few participants have."""

import numpy as np

from dyadlink.analysis_offline.cleaning import CleaningLog
from dyadlink.analysis_offline.common_channels import CommonChannels
from dyadlink.analysis_offline.jobs import Workers
from dyadlink.analysis_offline.suppression.contrast_report import ContrastReport
from dyadlink.analysis_offline.suppression.group_statistics import GroupModels, run_group_tests
from dyadlink.analysis_offline.suppression.participant import EncodingModel, ParticipantModels
from dyadlink.analysis_offline.suppression.plan import SuppressionPlan
from dyadlink.signals import Channel

CAP = tuple(Channel(name, "eeg", "volts") for name in ("A", "B"))
CONDITIONS = ("listening", "speaking", "listening_overlap", "silence")
PLAN = SuppressionPlan(("theta",), ("theta",), ("envelope",), CONDITIONS, 20, 20)


def participant(conditions, rng):
    """Nothing is predicted in any condition."""
    models = {
        (condition, "envelope"): EncodingModel(rng.normal(0, 0.01, (1, 2)), np.ones((1, 5)), {})
        for condition in conditions
    }
    return ParticipantModels(CAP, CleaningLog(), {}, models, {}, dict.fromkeys(conditions))


def test_a_contrast_that_was_not_computed_is_told_from_one_that_found_nothing():
    rng = np.random.default_rng(0)
    having = [("listening", "silence")] * 6 + [("listening", "silence", "speaking")] * 2
    participants = {str(number): participant(own, rng) for number, own in enumerate(having)}
    group = GroupModels(participants, PLAN, CommonChannels([CAP]))
    findings = run_group_tests(group, 0, Workers(1, lambda *_: None, print))
    section = ContrastReport(findings, "theta").section()

    rows = {row[0]: (row[2], row[4], row[-1]) for row in section.parts[0].rows}
    n, p, n_channels = rows.pop("listening minus silence")
    assert (n, n_channels) == ("8", "0")
    assert float(p) > 0.05
    assert rows == {
        "speaking minus silence": ("2", "not computed", "\N{EN DASH}"),
        "listening minus speaking": ("2", "not computed", "\N{EN DASH}"),
        "listening in overlap minus silence": ("0", "not computed", "\N{EN DASH}"),
    }
    assert [finding.tone for finding in section.findings] == [None, *["incomplete"] * 3]
