"""The report's numbers against what was planted. tests/formats/ has it on a real crash."""

import csv
import json

import numpy as np
import pytest

from dyadlink.analysis_online.window import Scores
from dyadlink.cli.report import _report
from dyadlink.errors import DyadlinkError
from dyadlink.recording.events import AudioEvent, Calibrating, NoticeEvent
from dyadlink.recording.streams import numbers_stream
from dyadlink.report.means import WindowMeans
from dyadlink.report.timelines import N_BINS
from dyadlink.results.reader import Series, StoredWindow
from dyadlink.signals import Block
from rig.exporting import ODD_NAMES, ODD_TEXTS, TWO, clockwork, plant_odd
from rig.page import Page, report
from rig.planted import FAR, START_S, PlantedSite, layout, sample_times

SECONDS = 40
SCRIPT = "</pre></td><script>alert(1)</script>"
ELEMENTS = "html head meta title style body h1 h2 p div strong table tr th td a b section caption"
ELEMENTS += " thead tbody figure img figcaption details summary pre code"


def plant_results(folder, site, plv_at, names=("p1", "p2"), band="alpha"):
    """As docs/results.md describes them."""
    (results := folder / "results").mkdir()
    described = {"window_s": 4, "hop_s": 0.5, "bands": {band: {"edges_hz": [9, 12]}}}
    described |= {"session_id": "id", "site": site}
    summary = {"session": "planted", "seconds": SECONDS, "health": {"site": site}}
    for name, content in (("synchrony.json", described), ("summary.json", summary)):
        (results / name).write_text(json.dumps({"format_version": 1, **content}))
    with (results / "synchrony.tsv").open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, delimiter="\t", lineterminator="\n")
        table.writerow(
            [
                "time",
                "measure",
                "source",
                "target",
                "band",
                "plv",
                "chance",
                "p",
                "left_out",
                "state",
            ]
        )
        for end_s in np.arange(4, SECONDS + 0.1, 0.5).tolist():
            scores = ["n/a"] * 4 if (plv := plv_at(end_s)) is None else [plv, 0.2, 0.5, 0]
            table.writerow([end_s, "interbrain", *names, band, *scores, "n/a"])


@pytest.fixture(scope="module")
def dyad(tmp_path_factory):
    """Site b loses 0.25 s of EEG and 0.1 s of audio. Each site lacks other windows."""
    folder = tmp_path_factory.mktemp("dyad")
    eeg = layout(250, **TWO)
    with PlantedSite(folder / "a", "a", SECONDS) as a:
        a.amplifier(eeg, sample_times(0, SECONDS, 249.9), clockwork)
        a.marker(20, "block talk")
        a.event(NoticeEvent(SCRIPT, True), 7)
    with PlantedSite(folder / "b", "b", SECONDS, **FAR) as b:
        b.probes()
        times_s = sample_times(0, SECONDS, 250)
        b.amplifier(eeg, times_s[(times_s < 11) | (times_s > 11.25)], clockwork)
        times_s = np.arange(0, SECONDS, 0.1)
        playout = numbers_stream("playout of a", "Playout", {"frame": "", "delay": ""}, False)
        delays_s = np.where(times_s < 30, 0.025, 0.060)
        b._xdf.write_numbers(
            playout, Block(np.array([48e3 * times_s, delays_s]), START_S + times_s)
        )
        b.event(AudioEvent("concealed", "a", 0.02), 5)
        b.event(AudioEvent("concealed", "a", 0.08), 30)

    def plv_at(end_s):
        return 0.6 if end_s >= 24 else 0.23

    plant_results(folder / "a", "a", lambda end_s: None if 8 < end_s < 12 else plv_at(end_s))
    plant_results(folder / "b", "b", lambda end_s: None if end_s > 30 else plv_at(end_s))
    return folder


@pytest.fixture(scope="module")
def page(dyad):
    return report(dyad / "both.html", dyad / "b", dyad / "a")


def numbers(cells):
    return [float(cell) for cell in cells]


def test_it_gives_the_planted_rates_gap_and_clock(page):
    assert "Unusable" in page.text  # site b has a microphone, and recorded no voice
    assert "The EEG or MEG of p2 is missing for 2" in page.text
    (brain,) = page.after("p1", "eeg at a (lsl)", "2 EEG")
    assert numbers(brain[1:]) == pytest.approx([250, 249.9, SECONDS], abs=0.002)
    (gap,) = page.after("p2", "No data came")
    assert numbers(gap) == pytest.approx([11, 0.25], abs=0.008)
    ((drift_ppm, median_ms, worst_ms, _, bound_ms, unchecked_s),) = [
        row for row in page.after("b") if len(row) == 6
    ]
    assert abs(float(drift_ppm)) == pytest.approx(80, abs=2)
    assert numbers([median_ms, worst_ms, unchecked_s]) == pytest.approx([2, 2, 0], abs=0.1)
    assert float(bound_ms) == pytest.approx(15, abs=0.5)


def test_it_gives_the_planted_audio_delay_and_dropouts(page):
    (path,) = page.after("a", "b")
    assert numbers(path) == [25, 25, 60, 2, 0.1, 0.25, 80, 0]


def test_the_sites_fill_each_others_windows(page):
    # One window a second: 20 that end from 4 to 23 s, and 17 from 24 to 40 s.
    assert page.after("Whole session") == [["all", "37", "0.400 / 0.200"]]
    assert page.after("Block 1: talk") == [["all", "17", "0.600 / 0.200"]]
    assert "windows have no value" not in page.text


def test_one_site_alone_says_what_it_cannot_check(dyad, tmp_path):
    alone = report(tmp_path / "a.html", dyad / "a")
    assert "Check before use" in alone.text
    assert "What was recorded at b is not checked" in alone.text
    assert "Up to 8.1 % of the windows have no value" in alone.text  # 3 of 37
    with pytest.raises(DyadlinkError, match="nothing is ever overwritten"):
        report(tmp_path / "a.html", dyad / "a")


def test_a_calibration_needs_no_window_to_have_a_value(tmp_path):
    with PlantedSite(tmp_path, "a", SECONDS) as site:
        site.event(Calibrating({}))
    plant_results(tmp_path, "a", lambda end_s: 0.2 if end_s < 8 else None)
    page = report(tmp_path / "a.html", tmp_path)
    assert "This is a calibration" in page.text
    assert "windows have no value" not in page.text


def test_a_gap_in_the_copy_of_another_sites_data_is_not_blamed_on_that_site(tmp_path):
    eeg = layout(250, **TWO)
    times_s = sample_times(0, SECONDS, 250)
    with PlantedSite(tmp_path / "a", "a", SECONDS) as a:
        a.amplifier(eeg, times_s, clockwork)
        a.copy("b", eeg, times_s[(times_s < 10) | (times_s > 15)], clockwork)
    text = report(tmp_path / "a.html", tmp_path / "a").text
    assert "eeg at b (lsl)" in text
    assert "The raw-data copy of p2 lacks 5" in text
    findings = json.loads((tmp_path / "a.json").read_text())["findings"]
    (unknown,) = [finding for finding in findings if finding["code"] == "site_unknown"]
    assert (unknown["site"], unknown["severity"]) == ("b", "warning")
    assert "missing" in [finding["code"] for finding in unknown["consequences"]]
    assert "missing" not in [finding["code"] for finding in findings]


def test_names_markers_and_messages_stay_text_and_the_page_loads_nothing(page, tmp_path):
    plant_odd(tmp_path)
    band = "$\\x<i>"
    plant_results(tmp_path, "a", lambda _: 0.5, [ODD_NAMES[0], f"'{ODD_NAMES[2]}"], band)
    odd = report(tmp_path / "odd.html", tmp_path)
    assert [row[0] for row in odd.rows if row[1:3] == ["a", *row[:1]]] == [
        text.replace("\r\n", "\n") for text in ODD_TEXTS
    ]
    assert all(odd.after(name, f"amp{at} at a (lsl)") for at, name in enumerate(ODD_NAMES))
    assert f"Synchrony of {ODD_NAMES[0]} and {ODD_NAMES[2]} over time" in odd.pictures
    assert odd.after("Over", "PLV", "Windows") == [[band]]
    assert page.after("a", SCRIPT) == [["7.0", "1"]]
    for tag, attributes in page.tags + odd.tags:
        assert tag in ELEMENTS.split()
        assert attributes.get("src", "data:").startswith("data:")
        assert attributes.get("href", "#").startswith("#")


def test_a_second_report_in_a_folder_leaves_the_first(tmp_path):
    plant_results(tmp_path, "", lambda _: None)
    for _ in range(2):
        _report([tmp_path], None, None)
    first, second = (Page(tmp_path / name) for name in ("report.html", "report-2.html"))
    assert "These are results alone" in first.text == second.text


def test_hours_of_windows_are_pooled_into_few_points_with_their_means():
    sums = WindowMeans([], window_s=4, every_s=1)
    series = Series("interbrain", "p1", "p2", "alpha")
    for end_s in range(4, 5000):
        sums.add(StoredWindow(end_s, "", {series: Scores((end_s - 2) / 5000, 0.2, 0.5, 0)}))
    times_s, means = sums.over_time()
    assert N_BINS / 2 <= len(times_s) <= N_BINS
    np.testing.assert_allclose(means[1:-1, 0, 0], times_s[1:-1] / 5000)
