"""The daemon's tables and blocks, when messages are lost, the engine crashes or a write fails."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dyadlink.config import parse_session
from dyadlink.monitor.charts.messages import BlockScores
from dyadlink.notices import Code
from dyadlink.recording.disk.durable import DurableFile
from dyadlink.results.reader import StoredResults, merged_windows
from dyadlink.results.tsv import TableFile
from rig.engine_thread import LiveEngine
from rig.notices import select
from rig.planted import SESSION
from rig.waiting import wait_for
from rig.windows import layout_of

SETTINGS = "[analysis]\nwindow_s = 2\nhop_s = 0.5\nbands = { alpha = [9, 12] }\n"


@pytest.fixture
def live(tmp_path):
    session = parse_session(SESSION + SETTINGS, Path("session.toml"))
    with LiveEngine(session, layout_of(p1="xy", p2="uv"), tmp_path) as live:
        yield live


def values_by_time(folder):
    table = pd.read_csv(folder / "synchrony.tsv", sep="\t")
    assert list(table.time) == list(np.arange(2, table.time.max() + 0.1, 0.5))
    return table.set_index("time").plv


def wait_until_written(folder, end_s):
    path = folder / "synchrony.tsv"
    wait_for(lambda: path.exists() and f"\n{end_s}\t" in path.read_text(), "the writer's thread")


def blocks(folder):
    table = pd.read_csv(folder / "means.tsv", sep="\t").query("over == 'block'")
    return list(zip(table.block, table.name, table.start, table.end, strict=True))


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_lost_markers_are_sent_again_and_act_once(live, tmp_path):
    live.run_until(5)
    live.process.is_losing = True
    live.mark(6, "block rest")
    live.run_until(8)
    live.process.is_losing = False
    live.run_until(25)
    # Each batch repeats the markers before it, as none is acknowledged in between.
    live.mark(26, "block talk")
    live.mark(28, "block end")
    live.run_until(30)
    live.finish()

    assert blocks(tmp_path) == [(1, "rest", 6, 26), (2, "talk", 26, 28)]
    # Both ended in the last 10 s, and still reach the monitor.
    charted = [one for one in live.client.drain_chart_updates() if isinstance(one, BlockScores)]
    assert [block.name for block in charted] == ["rest", "talk"]
    assert summary(tmp_path)["health"]["skipped_s"] == 3
    values = values_by_time(tmp_path)
    assert values.loc[5.5:8].isna().all()
    assert values.loc[14:30].notna().all()
    codes = {notice.code for notice in live.notices.drain()}
    assert Code.ENGINE_SKIPPED in codes
    assert Code.BLOCK_MARKER_LATE not in codes


def test_a_restarted_engine_continues_the_blocks_and_every_window_has_a_row(live, tmp_path):
    live.mark(1, "block rest")
    live.run_until(15)
    live.mark(16, "block talk")  # the old engine may have it, but has not acknowledged it
    live.process.crash()
    live.mark(19, "block story")
    live.run_until(20)
    live.process.restart()
    live.run_until(30)
    live.finish()

    after_restart = blocks(tmp_path / "after-restart-1")
    assert after_restart == [(1, "rest", 1, 16), (2, "talk", 16, 19), (3, "story", 19, 30)]
    values = values_by_time(tmp_path)
    # The new engine starts with the hop after 21 s, and needs 2 s for its first window.
    assert values.loc[15.5:22.5].isna().all()
    assert values.loc[:15].notna().sum() > 20
    assert values.loc[24:30].notna().all()
    assert summary(tmp_path)["means_from_s"] == 21
    assert summary(tmp_path)["health"]["engine_restarts"] == 1


def test_an_engine_that_stays_down_leaves_complete_tables_and_a_summary(live, tmp_path):
    live.run_until(5)
    live.process.crash()
    live.run_until(9)
    live.finish()
    assert values_by_time(tmp_path).loc[5.5:].isna().tolist() == [True] * 8
    assert summary(tmp_path)["health"]["windows"] == 15


def test_windows_that_an_unexpected_error_costs_have_rows_with_no_value(
    live, tmp_path, monkeypatch
):
    add = TableFile.add

    def faulty(table, rows):
        rows = list(rows)
        if any(row[0] == "5.0" and np.isfinite(row[2]) for row in rows):
            raise ZeroDivisionError
        add(table, rows)

    monkeypatch.setattr(TableFile, "add", faulty)
    live.run_until(5)
    wait_until_written(tmp_path, 5.0)
    live.run_until(8)
    live.finish()
    values = values_by_time(tmp_path)
    assert np.isnan(values[5.0])
    assert values[5.5:].notna().sum() == 6
    assert live.notices.failed


@pytest.fixture
def full(monkeypatch):
    """The folders that take nothing more."""
    folders = set()
    append = DurableFile.append

    def refusing(file, *arguments, **options):
        if file.path.parent in folders:
            raise OSError(28, "No space left on device")
        append(file, *arguments, **options)

    monkeypatch.setattr(DurableFile, "append", refusing)
    return folders


def test_windows_wait_for_a_disk_that_is_full_for_a_while(live, tmp_path, full):
    live.run_until(3)
    full.add(tmp_path)
    live.run_until(6)
    wait_for(lambda: select(live.notices.active(), Code.RESULTS_NOT_WRITTEN), "the alarm")
    full.clear()
    live.finish()
    assert values_by_time(tmp_path).notna().sum() == summary(tmp_path)["health"]["windows"] == 9
    assert not select(live.notices.active(), Code.RESULTS_NOT_WRITTEN)
    assert not live.notices.failed


def test_results_go_on_in_another_folder_if_the_disk_stays_full(live, tmp_path, full):
    turn = "block/food/p1=speaker/p2=listener"
    for time_s, text in [(1, turn), (5, "block/end"), (21, turn), (24, "block/end")]:
        live.mark(time_s, text)
    live.run_until(18)
    wait_until_written(tmp_path, 18.0)
    full.add(tmp_path)
    live.run_until(20)
    other = tmp_path / "other"
    live.client.continue_in(other)
    live.run_until(25)
    live.finish()
    live.close()

    assert not live.notices.failed
    windows = merged_windows([StoredResults(tmp_path), StoredResults(other)], 0.5)
    assert [window.end_s for window in windows] == list(np.arange(2, 25.1, 0.5))
    assert [number for folder in (tmp_path, other) for number, *_ in blocks(folder)] == [1, 2]
    assert summary(other)["seconds"] == 25
    roles = pd.read_csv(other / "roles.tsv", sep="\t").query("over == 'roles'")
    assert roles.windows.tolist() == [5 + 3]
