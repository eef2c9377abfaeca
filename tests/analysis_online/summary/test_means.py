"""The live means by block, by dialogue state and over the session."""

import gc
import random
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from dyadlink.analysis_online.plan import make_plan
from dyadlink.analysis_online.speech.window_states import WindowStates
from dyadlink.analysis_online.summary.array_layout import ArrayLayout
from dyadlink.analysis_online.summary.blocks import BlockRules, BlockTimeline
from dyadlink.analysis_online.summary.means import SessionMeans
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.config import Analysis
from rig.windows import layout_of, planted_window

ANALYSIS = Analysis(
    blocks={"rest": {"start": 11, "end": [12, "Abort"]}, "talk": {"start": "T", "end": "T"}}
)
RULES = BlockRules(ANALYSIS.blocks)
LAYOUT = layout_of(a="xy", b="uvw")
PLAN = make_plan(ANALYSIS, LAYOUT)
WINDOW = planted_window(ANALYSIS, LAYOUT, 0.0)


def new_means(timeline):
    arrays = ArrayLayout(ANALYSIS, LAYOUT, PLAN)
    return SessionMeans(ANALYSIS, arrays, len(PLAN.measures), ["early", "late", "never"], timeline)


def window_at(end_s):
    """Its values are its time, so a mean tells which windows went into it."""
    return replace(WINDOW, end_s=end_s, scores=WINDOW.scores._replace(value=np.full(4, end_s)))


def blocks_of(markers, late_s=lambda: 0.0):
    timeline = BlockTimeline()
    means = new_means(timeline)
    done = []
    coming = sorted((time_s + late_s(), time_s, text) for time_s, text in markers)
    for end_s in np.arange(4, 60.1, 0.125):
        while coming and (coming[0][0] <= end_s or end_s == 60):
            timeline.add(RULES.boundary(*coming.pop(0)[1:]))
        done += means.add(window_at(end_s), None)
    blocks = [mean for mean in [*done, *means.finish(60)] if mean.block]
    found = [(m.name, m.n_windows, m.n_windows and m.scores.value[0]) for m in blocks]
    return found, timeline.n_late


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["block A", "block end"], [("A", 0, 1)]),
        (["Block:  eyes\nshut ", "BLOCK_2", "block 2 End"], [("eyes shut", 0, 1), ("2", 1, 2)]),
        (["block weekend", "block weekend", "block_end"], [("weekend", 0, 1), ("weekend", 1, 2)]),
        (["block end", "blocked", "block", "a block b", "12"], []),
        (
            ["11", "abort ", "block A", "12", "11", "12"],
            [("rest", 0, 1), ("A", 2, 4), ("rest", 4, 5)],
        ),
        (["t", "t", "t", "block end"], [("talk", 0, 1), ("talk", 2, 3)]),
    ],
)
def test_markers_open_and_close_blocks(texts, expected):
    timeline = BlockTimeline()
    for boundary in filter(None, (RULES.boundary(*marker) for marker in enumerate(texts))):
        timeline.add(boundary)
    assert [(b.name, b.start_s, b.end_s) for b in timeline.advance(99)] == expected
    assert timeline.open is None


@pytest.mark.parametrize("seed", range(4))
def test_a_block_has_the_windows_within_it_whenever_its_markers_come(seed):
    markers = [(5, "block A"), (20, "block end"), (20, "block B"), (22.5, "11"), (30.2, "12")]
    draw = random.Random(seed).uniform
    found = blocks_of([*markers, (52, "block C")], lambda: draw(-1, 9.8))
    # A has the windows that end at 9 to 20 s, rest those at 27 to 30, and C those at 56 to 60.
    assert found == ([("A", 12, 14.5), ("B", 0, 0), ("rest", 4, 28.5), ("C", 5, 58)], 0)


def test_a_marker_that_comes_too_late_is_counted_and_still_ends_its_block():
    found, n_late = blocks_of([(0, "block A"), (20, "block end")], iter([0, 15]).__next__)
    assert (found, n_late) == ([("A", 21, 14.0)], 1)


def test_a_missing_value_is_left_out_of_its_own_mean_only():
    means = new_means(BlockTimeline())
    comparison = PLAN.comparisons[0]
    for end_s, scale, state in [(4, 1.0, "early"), (5, 0.5, "early"), (7, 0.3, "late")]:
        window = planted_window(ANALYSIS, LAYOUT, end_s, scale)
        window.scores.p[:] = [np.float32(0.05), 0.06, np.nan, 0.01 if end_s == 4 else 0.5]
        window.pairs[comparison][2, 1, 0] *= np.nan if end_s == 5 else 1
        assert not list(means.add(window, state))
    assert not list(means.add(EngineWindow.missing(8, 4), None))
    early, late, never, session = means.finish(8)
    assert [mean.n_windows for mean in (early, late, never, session)] == [2, 1, 0, 4]
    for mean, usual, with_a_nan in [(early, 0.75, 1.0), (late, 0.3, 0.3), (session, 0.6, 0.65)]:
        scales = np.full((4, 2, 3), usual)
        scales[2, 1, 0] = with_a_nan
        np.testing.assert_allclose(
            mean.details["pairs"], (WINDOW.pairs[comparison] * scales).ravel(), 1e-6
        )
        np.testing.assert_allclose(mean.scores.value, usual * WINDOW.scores.value)
    np.testing.assert_allclose(session.scores.fraction_significant, [1, 0, np.nan, 1 / 3])


def test_memory_does_not_grow_with_time_or_blocks():
    timeline = BlockTimeline()
    means = new_means(timeline)
    sizes = []
    tracemalloc.start()
    for end_s in range(4, 1000):
        timeline.add(RULES.boundary(end_s // 5 * 5 + 5, f"block {end_s}"))
        list(means.add(window_at(end_s), "early"))
        if end_s in (199, 999):
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert timeline.n_blocks > 900
    assert sizes[1] - sizes[0] < 10_000


def test_a_window_has_the_state_that_fills_more_than_half_of_it():
    states = WindowStates(ANALYSIS, ["a", "b"])
    on = np.ones(16, bool)
    off = np.zeros(16, bool)
    script = [{"a": on, "b": off}, {"a": on, "b": on}, {"a": off, "b": on}, {"a": off, "b": off}]
    found = [states.push(hop) for hop in [*script, {"a": on}] for _ in range(32)]
    assert found[31::32] == ["a speaks", "overlap", "b speaks", "silence", None]
    assert found[46:49] == ["a speaks", None, "overlap"]
