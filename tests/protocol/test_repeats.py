"""A block that the operator has repeated counts only in its own means, and the verdict says so."""

from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from msgspec.structs import replace

from dyadlink.analysis_offline.session_data import SessionData
from dyadlink.analysis_offline.sources.blocks import marked_blocks
from dyadlink.analysis_offline.study import StudyDyad, StudyParticipant
from dyadlink.analysis_online.plan import make_plan
from dyadlink.analysis_online.summary.array_layout import ArrayLayout
from dyadlink.analysis_online.summary.blocks import BlockRules, BlockTimeline, find_blocks
from dyadlink.analysis_online.summary.means import SessionMeans
from dyadlink.assessment.verdict import assess
from dyadlink.config import Analysis
from dyadlink.config.protocol import Protocol
from dyadlink.protocol.progress import block_progress
from dyadlink.protocol.schedule import make_steps
from dyadlink.protocol.state import ProtocolState
from dyadlink.report import means as report_means
from dyadlink.results.means import MeanFiles
from dyadlink.streaming.messages import OperatorAction
from rig.windows import layout_of, planted, planted_window
from tests.assessment.test_verdict import facts

# Two turns of 10 s, each after a gap of 2 s: from 2 to 12 s, and from 14 to 24 s.
TURNS = {"food": {"kind": "turns", "duration_s": 10}}
STEPS = make_steps(Protocol.model_validate({"gap_s": 2, "blocks": TURNS}), ["p1", "p2"], seed=1)
FIRST = 0
SECOND = 2


def markers_of(*actions):
    given = [OperatorAction(at_s, action, "a", index) for at_s, action, index in actions]
    return ProtocolState(STEPS, 1, [OperatorAction(0, "start", ""), *given]).markers()


@pytest.mark.parametrize(
    ("actions", "replaces"),
    [
        ([(9, "repeat", FIRST)], [None, 1, None]),
        ([(13, "repeat", FIRST)], [None, 1, None]),
        ([(14.5, "repeat", FIRST)], [None, None, 1, None]),  # it was asked for in the gap
        ([(60, "repeat", SECOND)], [None, None, 2]),
        ([(5, "pause", 0), (6, "repeat", FIRST), (30, "resume", 0)], [None, 1, None]),
        ([(5, "repeat", FIRST), (10, "repeat", FIRST)], [None, 1, 2, None]),
        ([(13, "goto", FIRST)], [None, None, None]),
        ([(5, "pause", 0), (30, "resume", 0)], [None, None]),
    ],
)
def test_only_a_repeat_replaces_a_run(actions, replaces):
    blocks = find_blocks(markers_of(*actions), BlockRules({}), 99)
    assert [block.replaces for block in blocks] == replaces


def test_the_means_by_role_are_those_of_the_repeat(tmp_path: Path):
    analysis = Analysis(bands={"alpha": (9, 12)})
    layout = layout_of(p1="x", p2="u")
    plan = make_plan(analysis, layout)
    arrays = ArrayLayout(analysis, layout, plan)
    timeline = BlockTimeline()
    for marker in markers_of((13, "repeat", FIRST)):
        if boundary := BlockRules({}).boundary(*marker):
            timeline.add(boundary)
    means = SessionMeans(analysis, arrays, len(plan.measures), [], timeline)
    with MeanFiles(tmp_path, plan, arrays) as files:
        for end_s in range(4, 40):
            window = planted_window(analysis, layout, end_s, scale=0.1 if end_s < 13 else 1.0)
            for mean in means.add(window, None):
                files.add(mean)
        for mean in means.finish(40):
            files.add(mean)

    roles = pd.read_csv(tmp_path / "roles.tsv", sep="\t").query("over == 'roles'")
    assert roles.windows.tolist() == [7, 7]
    assert roles.value.tolist() == pytest.approx([planted("interbrain p1 p2 alpha")] * 2)
    blocks = pd.read_csv(tmp_path / "means.tsv", sep="\t").query("over == 'block'")
    assert blocks.replaces.fillna(0).tolist() == [0, 1, 0]


def test_the_report_names_the_spoiled_run_and_pools_it_with_no_other(monkeypatch):
    blocks = find_blocks(markers_of((13, "repeat", FIRST)), BlockRules({}), 99)
    titles = list(report_means.WindowMeans(blocks, 4, 1).by_block)
    assert ["replaced by block 2" in title for title in titles] == [True, False, False]
    monkeypatch.setattr(report_means, "MAX_BLOCK_ROWS", 2)
    assert report_means.WindowMeans(blocks, 4, 1).n_omitted_blocks == 1


def test_a_study_leaves_the_spoiled_run_out():
    blocks = marked_blocks(markers_of((13, "repeat", FIRST)), {}, 99)
    opened = StudyDyad(
        {"p1": StudyParticipant(None, None, [], None, [])}, 99, blocks, is_assessed=True
    )
    source = SimpleNamespace(files=(), open=lambda _: opened)
    dyad = SessionData(source, None, SimpleNamespace(sfreq=128), None).dyad
    assert [block.spans for block in dyad.blocks] == [[(15, 25)], [(27, 37)]]
    assert dyad.participants["p1"].bad_spans == [(2, 12)]
    assert len(dyad.notes) == 1


@pytest.mark.parametrize(
    ("action", "until_s", "verdict", "found"),
    [
        ("repeat", 99, "usable", [("block_repeated", 2, 12)]),
        ("repeat", 20, "unusable", [("protocol_unfinished", 20, 20), ("block_repeated", 2, 12)]),
        ("goto", 99, "check", [("block_ran_twice", 2, 12)]),
    ],
)
def test_the_verdict_says_which_runs_count(action, until_s, verdict, found):
    blocks = block_progress(STEPS, markers_of((13, action, FIRST)), until_s)
    assessment = assess(replace(facts(blocks=blocks), seconds=until_s))
    assert assessment.verdict == verdict
    assert [(one.code, one.start, one.end) for one in assessment.findings] == found
