"""The files in `results/`, written from windows with planted numbers."""

import csv
import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest

from dyadlink.analysis_online.plan import LAGS_S, make_plan
from dyadlink.analysis_online.summary.array_layout import ArrayLayout
from dyadlink.analysis_online.summary.blocks import BlockRules, BlockTimeline
from dyadlink.analysis_online.summary.means import SessionMeans
from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.config import Analysis
from dyadlink.errors import DyadlinkError
from dyadlink.results.means import MeanFiles, summarise
from dyadlink.results.writer import ResultsWriter
from rig.windows import layout_of, planted, planted_window

ANALYSIS = Analysis(measures="coherence", regions={"front": ["Fz"]})
SCORES = ("", " chance", " p", " left_out")


def write(folder, name="p1", block="rest", after_each_mean=lambda: None):
    layout = layout_of([name], **{name: ["Cz ä", "Fz"], "p2": ["Fz", "O1", "-O2"]})
    plan = make_plan(ANALYSIS, layout)
    details = ArrayLayout(ANALYSIS, layout, plan)
    state = f"{name} speaks"
    window = planted_window(ANALYSIS, layout, 16_200.0)
    window.scores.value[1] = np.nan
    timeline = BlockTimeline()
    means = SessionMeans(ANALYSIS, details, len(plan.measures), ["silence", state], timeline)
    timeline.add(BlockRules({}).boundary(7, f"block {block}"))
    with (
        ResultsWriter(folder, ANALYSIS, layout, plan) as results,
        MeanFiles(folder, plan, details) as files,
    ):
        results.add([WindowScores.of(window, state)])
        for mean in [*means.add(window, state), *means.finish(16_201)]:
            files.add(mean)
            after_each_mean()
        results.finish("pilot", 62.0, {}, {"synchrony": summarise(mean, plan, details)}, {})


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize("name", ["p1", "<a>&", "../up", 'a\t"b"', "Päivi", "=1+1"])
def test_names_stay_text_in_every_table_and_path(tmp_path, name):
    write(tmp_path, name, block=name.replace("\t", ""))
    cell = "'=1+1" if name == "=1+1" else name
    first, second, *_ = rows(tmp_path / "synchrony.tsv")
    assert list(first)[:8] == ["time", "measure", "source", "target", "band", "plv", "chance", "p"]
    scores = [f"{planted(f'interbrain {name} p2 delta{score}'):.6f}" for score in SCORES]
    names = ["16200.0", "interbrain", cell, "p2", "delta"]
    assert list(first.values()) == [*names, *scores, f"{cell} speaks"]
    assert second["plv"] == "n/a"
    for table in ("means.tsv", "channel-means.tsv", "lag-means.tsv"):
        row = rows(tmp_path / table)[0]
        assert (row["name"], row["source"]) == (cell.replace("\t", ""), cell)
    assert len(list(tmp_path.glob("pair-means/*.npz"))) == 3
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["synchrony"]["interbrain"][name]["p2"]["theta"]["value"] is None
    assert summary["health"]["share_missing"] == 1 / 16


def test_regions_and_optional_measures_stay_out_of_the_fixed_table(tmp_path):
    write(tmp_path)
    fixed = pd.read_csv(tmp_path / "synchrony.tsv", sep="\t")
    assert set(fixed.measure) == {"interbrain", "interbrain_partial", "brain_audio"}
    assert not fixed.duplicated(["time", "measure", "source", "target", "band"]).any()
    optional = rows(tmp_path / "optional.tsv")[2]
    regional = rows(tmp_path / "regions.tsv")[2]
    assert float(optional["value"]) == planted("coherence p1 p2 alpha")
    assert (regional["source_region"], regional["target_region"]) == ("front", "front")
    assert float(regional["value"]) == planted("interbrain p1 p2 alpha front front")


def test_each_mean_is_under_its_own_channel_pair_and_lag(tmp_path):
    write(tmp_path)
    for table in ("channel-means.tsv", "lag-means.tsv"):
        for row in rows(tmp_path / table):
            *names, value = [cell.lstrip("'") for cell in row.values()][3:]
            assert float(value) == planted(*names)
    assert (row["over"], row["lag"]) == ("session", "0.3984375")
    with np.load(tmp_path / "pair-means/block-1-rest.npz") as pairs:
        band = pairs["bands"][3]
        row = pairs["channels p1"][0]
        column = pairs["channels p2"][2]
        expected = planted("coherence p1 p2", band, row, column)
        assert pairs["coherence p1 p2"][3, 0, 2] == pytest.approx(expected)
    summary = json.loads((tmp_path / "summary.json").read_text())["synchrony"]
    peak_s = max(LAGS_S.tolist(), key=lambda lag_s: planted(f"brain_audio p1 p2 beta {lag_s}"))
    assert summary["brain_audio"]["p1"]["p2"]["beta"]["peak_lag_s"] == peak_s
    silence = next(row for row in rows(tmp_path / "means.tsv") if row["name"] == "silence")
    assert (silence["windows"], silence["value"]) == ("0", "n/a")


@pytest.mark.skipif(os.name == "nt", reason="Windows does not move a folder with open files")
@pytest.mark.parametrize("fault", ["renamed", "deleted"])
def test_a_folder_that_is_taken_away_meanwhile_is_whole_at_the_end(tmp_path, fault):
    def contents(folder):
        return {
            path.relative_to(folder): dict(np.load(path)).keys()
            if path.suffix == ".npz"
            else path.read_bytes()
            for path in folder.rglob("*.*")
        }

    def take_away():
        if (tmp_path / "out").exists():
            moved = (tmp_path / "out").rename(tmp_path / f"moved-{len(list(tmp_path.iterdir()))}")
            if fault == "deleted":
                shutil.rmtree(moved)

    block = "talk/p1=speaker/p2=listener"
    write(tmp_path / "untouched", block=block)
    write(tmp_path / "out/results", block=block, after_each_mean=take_away)
    assert len(contents(tmp_path / "untouched")) == 12
    assert contents(tmp_path / "out/results") == contents(tmp_path / "untouched")


def test_results_are_never_written_over_earlier_ones(tmp_path):
    write(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(DyadlinkError, match="choose another --output"):
        write(tmp_path, "p3")
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
