"""A live site, a replay, the report and `analyze` find the same blocks: those that were planted."""

import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dyadlink.analysis_offline.sources.exports import find_export
from dyadlink.analysis_offline.sources.recordings import RecordedSession
from dyadlink.config import parse_session
from dyadlink.config.protocol import Label
from dyadlink.recording.reader import find_recordings
from dyadlink.recording.streams import Stream
from dyadlink.replaying.recordings import from_recordings
from dyadlink.replaying.run import replay
from dyadlink.signals import GRID_SFREQ, Block, Layout
from rig import planted
from rig.engine_thread import LiveEngine
from rig.exporting import TWO, clockwork, export
from rig.page import report
from rig.planted import START_S, PlantedSite, layout, sample_times
from rig.windows import layout_of

SECONDS = 60
STORY = "story/p1=speaker/p2=listener"
TURN = "food/p1=listener/p2=speaker"
SESSION = f"""{planted.SESSION}
[analysis]
hop_s = 0.5
bands = {{ alpha = [9, 12] }}
blocks."{STORY}" = {{ start = 11, end = 12 }}
"""
GRID = layout_of(p1="xy", p2="uv")
MARKERS = [
    (5, "11"),
    (14.5, "12"),
    (16, f"block/{TURN}"),
    (24, "block/end"),
    (24, "protocol paused by a"),
    (38, "protocol resumed by b"),
    (38, f"block/{TURN}"),
    (44, "block/end"),
    (44, f"block/{TURN}"),
    (51, "block rest"),
    (SECONDS + 1, "block afterwards"),
]
# The name, the spans, and how many windows of 4 s, one a second, lie wholly inside those.
PLANTED = [
    (STORY, [(5, 14.5)], 6),
    (TURN, [(16, 24), (38, 44)], 5 + 3),
    (TURN, [(44, 51)], 4),
    ("rest", [(51, SECONDS)], 6),
]
PLANTED_MEANS = [
    (number, name, spans[0][0], spans[-1][1], n_windows)
    for number, (name, spans, n_windows) in enumerate(PLANTED, start=1)
]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """The path of site a's recording, with its amplifier and both participants' grid."""
    rng = np.random.default_rng(0)
    grid_times_s = START_S + np.arange(SECONDS * GRID_SFREQ) / GRID_SFREQ
    analysis = parse_session(SESSION, Path("session.toml")).analysis
    folder = tmp_path_factory.mktemp("blocks") / "a"
    with PlantedSite(folder, "a", SECONDS, session=SESSION, analysis=analysis, grid=GRID) as site:
        site.amplifier(layout(250, **TWO), sample_times(0, SECONDS, 250), clockwork)
        for signal, channels in GRID.items():
            stream = Stream(f"grid {signal}", "Grid", Layout(GRID_SFREQ, channels), signal=signal)
            noise = rng.normal(size=(len(channels), len(grid_times_s)))
            for second in np.split(np.arange(len(grid_times_s)), SECONDS):
                site._xdf.write_numbers(stream, Block(noise[:, second], grid_times_s[second]))
        for time_s, text in MARKERS:
            site.marker(time_s, text)
    return site.path


def block_means(folder):
    table = pd.read_csv(folder / "means.tsv", sep="\t").query("over == 'block'")
    return list(table[["block", "name", "start", "end", "windows"]].itertuples(index=False))


def assert_planted(dyad):
    assert [block.label for block in dyad.blocks] == [Label.read(name) for name, *_ in PLANTED]
    for block, (_, spans, _) in zip(dyad.blocks, PLANTED, strict=True):
        np.testing.assert_allclose(block.spans, spans, atol=1e-6)


def test_a_live_site_whose_markers_come_late_and_out_of_order(tmp_path):
    arrivals = [
        (time_s + 7 - 2 * (n % 4), time_s, text) for n, (time_s, text) in enumerate(MARKERS)
    ]
    with LiveEngine(parse_session(SESSION, Path("session.toml")), GRID, tmp_path) as live:
        for arrival_s, time_s, text in sorted(arrivals):
            live.run_until(min(arrival_s, SECONDS))
            live.mark(time_s, text)
        live.finish()
    assert block_means(tmp_path) == PLANTED_MEANS


def test_a_replay_and_the_report(recording, tmp_path):
    source = from_recordings(find_recordings([recording]), None)
    result = replay(source, tmp_path, lambda _: None, print, threading.Event())
    assert block_means(result.folder) == PLANTED_MEANS

    page = report(tmp_path / "report.html", recording, result.folder)
    reported = [row for row in page.rows if row[0].startswith("Block ")]
    means = pd.read_csv(result.folder / "means.tsv", sep="\t").query("over == 'block'")
    for row, mean in zip(reported, means.itertuples(), strict=True):
        title, _, n_windows, value_and_chance = row
        assert (title, int(n_windows)) == (f"Block {mean.block:g}: {mean.name}", mean.windows)
        assert float(value_and_chance.split()[0]) == pytest.approx(mean.value, abs=0.0005)


def test_analyze_on_the_recording(recording):
    assert_planted(RecordedSession("planted", (recording,)).open(128))


def test_analyze_on_its_export(recording, tmp_path):
    export(tmp_path, sources=[recording])
    assert_planted(find_export(tmp_path / "out/export.json").open(128))
