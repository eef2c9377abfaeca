"""A report on paper, as Chromium lays it out."""

from dyadlink.html.parts import Collapsible, Finding, Page, Section, Table, Text
from dyadlink.html.render import render
from dyadlink.report.audio import COLUMNS
from rig.browser import Tab, chromium

# A4 less its margins is 180 by 267 mm, at CSS's 96 pixels an inch.
PRINTABLE = (680, 1009)
PATH = "C:\\Users\\lab\\" + "a_long_folder_name\\" * 8
RIGHT_EDGES = "cells => cells.map(cell => cell.getBoundingClientRect().right)"


def means(n_bands):
    columns = ["Over", "PLV", "Windows", *(f"sensorimotor_{n}" for n in range(n_bands))]
    row = ["Block 1: food/p1=speaker/p2=listener", "speech regressed out", "1200"]
    return Table("Means", columns, [row + ["0.312 / 0.201"] * n_bands], n_labels=2)


def test_every_column_fits_on_a4_and_what_is_folded_on_screen_is_printed(tmp_path):
    files = Table("Files", ["File", PATH, "Seconds"], [[PATH, PATH, "12.5"]], n_labels=2)
    folded = Collapsible("More", [means(16), Collapsible("Yet more", [Text("Innermost")])])
    audio = Table("Audio", COLUMNS, [["helsinki", "espoo", *["100.00"] * 8]], n_labels=2)
    section = Section("Tables", [audio, means(4), means(7), files, folded], [Finding(PATH)])
    (tmp_path / "report.html").write_bytes(render(Page("A", "B", "C", "D", "passed", [section])))
    with chromium() as browser:
        page = Tab(browser, (tmp_path / "report.html").as_uri(), PRINTABLE).page
        innermost = page.get_by_text("Innermost")
        assert not innermost.is_visible()

        page.emulate_media(media="print")
        assert innermost.is_visible()
        assert max(page.locator("th, td").evaluate_all(RIGHT_EDGES)) <= PRINTABLE[0]

        page.emulate_media(media="screen")
        page.get_by_text("More", exact=True).click()
        assert not innermost.is_visible()
        page.get_by_text("Yet more").click()
        assert innermost.is_visible()
