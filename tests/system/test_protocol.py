"""Perez's protocol from `examples/`, shortened, on two sites with their participants' pages."""

import csv
import re
from pathlib import Path

import mne
import numpy as np
import pytest

from dyadlink.analysis_offline.sources.recordings import RecordedSession
from rig.browser import Tab, chromium, monitor_url
from rig.exporting import export
from rig.lab import PARTICIPANTS, SIMULATED, Lab, Xdf

pytestmark = pytest.mark.alone

EXAMPLE = Path(__file__).parents[2] / "examples/perez.toml"
TURN_S = 1.25
WATCH = """() => {
  window.cues = [];
  new MutationObserver(() => {
    const { phase, role } = document.body.dataset;
    cues.push([Date.now() / 1000, phase, role, document.body.innerText]);
  }).observe(document.body, { attributes: true });
}"""
# Only what is in sight is drawn, and the charts above push the table down as they appear.
SCROLL_TO_BLOCKS = """() => {
  document.querySelector("#chart-tab").scrollIntoView({ block: "center" });
  return Boolean(document.querySelector(".blocks tbody tr"));
}"""


def shortened():
    text = "[protocol]\nstart = 'manual'" + EXAMPLE.read_text().partition("\n[protocol]")[2]
    text = text.replace("duration_s = 90", f"duration_s = {TURN_S}")
    return text.replace("gap_s = 15", "gap_s = 0.25") + "\n[analysis]\nwindow_s = 1\n"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("perez")) as lab, chromium() as browser:
        session = lab.session(SIMULATED, SIMULATED, PARTICIPANTS + shortened())
        sites = [lab.run(session, name) for name in "ab"]
        for site in sites:
            site.wait_to_say("The monitor is at")
        tabs = [Tab(browser, monitor_url(site.said) + "participant") for site in sites]
        for tab in tabs:
            tab.wait_to_show("main", "We will begin shortly")
            tab.page.evaluate(WATCH)
        desk = Tab(browser, monitor_url(sites[1].said))
        desk.wait_to_show("#protocol", "The page of p2 is open")
        desk.wait_to_show("#synchrony .main-svg")
        desk.page.get_by_role("button", name="Start the protocol").click()
        desk.wait_to_show("#protocol", "Block 1 of 13: mornings, practice")
        # It would take the two cores from the pages that are being timed.
        desk.page.goto("about:blank")
        for tab in tabs:
            tab.wait_to_show("main", "That is all")
        lab.cues = [tab.page.evaluate("cues") for tab in tabs]

        desk.page.goto(monitor_url(sites[1].said))
        desk.page.get_by_role("tab", name="Blocks").click()
        desk.page.wait_for_function(SCROLL_TO_BLOCKS, polling=200)
        lab.first_block = desk.wait_to_show(".blocks tbody tr:last-child").inner_text()
        lab.errors = [error for tab in (*tabs, desk) for error in tab.errors]
        lab.dyadlink("stop", "--site", "a")
        desk.wait_to_show("#verdict-recording", "Recorded and saved")
        for site in sites:
            site.wait_to_end()
    return lab


def test_both_pages_change_together_and_when_the_recording_says(run):
    at_a, at_b = (np.array([cue[0] for cue in cues]) for cues in run.cues)
    assert len(at_a) == len(at_b) == 2 * 13 + 1
    recording = Xdf(run.folder / "a/a.xdf")
    ((_, started),) = recording.events("started")
    marked_s = [s for s, text in recording.texts("markers") if re.match("block/(?!end)", text)]
    planned_s = np.array(marked_s) - recording.start_s + started["unix_time_s"]
    # A shared machine stands still now and then. A fault of ours would be in more than a few.
    assert np.percentile(abs(at_a - at_b), 80) < 0.05
    assert np.percentile(abs(at_a[1::2] - planned_s), 80) < 0.05
    assert not run.errors


def test_each_sees_their_own_role_and_the_questions_and_no_result(run):
    one, other = ([cue for cue in cues if cue[1] == "block"] for cues in run.cues)
    roles = sorted((mine[2], theirs[2]) for mine, theirs in zip(one, other, strict=True))
    assert (
        roles == [("listener", "speaker")] * 6 + [("rest", "rest")] + [("speaker", "listener")] * 6
    )
    assert "What do you have for breakfast?" in one[0][3]
    for _, _, role, text in one:
        assert ("Your turn to speak" in text) == (role == "speaker")
        assert "PLV" not in text


def test_the_export_has_the_roles_as_mne_tags(run):
    raws, _ = export(run.folder, sources=(run.folder / "a", run.folder / "b"))
    events, names = mne.events_from_annotations(
        raws["p1"], regexp="block/(?!end)(?!.*/practice/)", verbose="error"
    )
    turns = mne.Epochs(raws["p1"], events, names, 0, TURN_S, baseline=None, verbose="error")
    assert [len(turns[f"p1={role}"].events) for role in ("speaker", "listener", "rest")] == [
        5,
        5,
        1,
    ]


def test_a_study_finds_each_ones_five_turns_and_the_rest(run):
    dyad = RecordedSession("perez", (run.folder / "a/a.xdf", run.folder / "b/b.xdf")).open(128)
    blocks = [block for block in dyad.blocks if not block.label.is_practice]
    assert sorted((block.label.roles["p1"], block.label.roles["p2"]) for block in blocks) == (
        [("listener", "speaker")] * 5 + [("rest", "rest")] + [("speaker", "listener")] * 5
    )
    lengths_s = [stop_s - start_s for block in blocks for start_s, stop_s in block.spans]
    assert lengths_s == pytest.approx([TURN_S] * 11, abs=0.002)


def test_results_are_summarised_by_block_and_role_in_the_files_and_on_the_page(run):
    with (run.folder / "b/results/roles.tsv").open(newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    rows = [row for row in rows if (row["measure"], row["band"]) == ("interbrain", "alpha")]
    assert [row["over"] for row in rows] == ["practice"] * 2 + ["block"] * 11 + ["roles"] * 3
    listening = [row for row in rows[2:] if row["source_role"] == "listener"]
    values, windows = np.array([(row["value"], row["windows"]) for row in listening], float).T
    assert values[-1] == pytest.approx(np.average(values[:-1], weights=windows[:-1]), abs=1e-3)
    assert run.first_block.startswith("mornings, practice")
    shown = [float(number) for number in re.findall(r"0\.\d{3}", run.first_block)]
    assert pytest.approx(float(rows[0]["value"]), abs=6e-4) in shown
