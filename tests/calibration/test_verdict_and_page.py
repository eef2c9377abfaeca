"""A calibration's verdict, methods paragraph and page."""

from pathlib import Path

import numpy as np
import pytest

from dyadlink.calibration.catalogue import KINDS
from dyadlink.calibration.metrics import Measurements, measured, trace, unmeasured
from dyadlink.calibration.page import render
from dyadlink.calibration.report import make_report
from dyadlink.config import parse_session
from dyadlink.config.calibration import Limits
from dyadlink.errors import DyadlinkError
from rig.page import Page

ODD = "<b>$\\x{0}$ 脳"
SESSION = f"""
session.name = '{ODD}'
sites.a = {{}}
sites.'{ODD}' = {{}}
participants.p.site = "a"
[calibration.limits]
"""


def findings():
    found = Measurements(
        [
            measured("network_delay_ms", "a", ODD, 15.0),
            measured("network_delay_ms", ODD, "a", 17.0),
            measured("clock_drift_ppm", "a", ODD, -80.0),
        ],
        [trace("network", "a", ODD, f"_{ODD}", np.arange(5000), np.ones(5000), ODD)],
        problems=[("a", ODD)],
    )
    found.add(unmeasured(["audio_delay_ms"], "a", ODD, "Site a has no audio interface."))
    return found


def report(limits="", found=None, omissions=()):
    session = parse_session(SESSION + limits, Path("s.toml"))
    return make_report(session, "a", found or findings(), 1.8e9, list(omissions))


@pytest.mark.parametrize(
    ("limits", "verdict", "reason"),
    [
        ("", "passed", None),
        ("network_round_trip_ms = 32\nnetwork_delay_ms = 'Off'", "passed", None),
        ("network_round_trip_ms = 31.9", "failed", "32.00 ms, past the limit of 31.9 ms"),
        ("clock_drift_ppm = 50", "failed", "-80.0 ppm"),
        ("audio_delay_ms = 150", "incomplete", "Site a has no audio interface."),
        ("trigger_delay_ms = 5", "incomplete", "No site has an amplifier."),
    ],
)
def test_the_labs_limits_decide_and_one_on_what_was_not_measured_is_not_met(
    limits, verdict, reason
):
    result = report(limits)
    assert result.verdict == verdict
    assert [reason in said for said in result.reasons] == ([True] if reason else [])
    assert {row.verdict for row in result.figures if row.value is None} == {"not measured"}


def test_a_failed_measurement_a_silent_site_or_an_early_stop_cannot_pass():
    faulty = findings()
    faulty.add(unmeasured(["marker_delay_ms"], "a", ODD, "None came.", is_fault=True))
    alone = Measurements([measured("network_delay_ms", "a", ODD, 15.0)])
    for result in (
        report(found=faulty),
        report(found=alone),
        report(omissions=["It was stopped."]),
    ):
        assert result.verdict == "incomplete"


def test_a_misspelled_limit_is_refused_and_every_limit_has_its_measurement():
    with pytest.raises(DyadlinkError, match='Did you mean "audio_delay_ms"'):
        report("audio_delay = 20")
    assert set(Limits.model_fields) <= set(KINDS)


def test_the_methods_paragraph_quotes_what_was_measured_and_names_what_was_not():
    methods = report().methods
    assert f"17.00 ms (a → {ODD}) and 15.00 ms ({ODD} → a)" in methods
    assert "audio delay" in methods.partition("Not measured:")[2]
    assert "Baess" not in methods


def test_only_a_calibration_that_passed_is_called_calibrated_and_the_others_say_why():
    assert "was calibrated" in report().methods
    failed = report("network_round_trip_ms = 31.9").methods
    assert "was calibrated" not in failed
    assert "failed its calibration" in failed
    assert "32.00 ms, past the limit of 31.9 ms" in failed
    stopped = report(omissions=["It was stopped."]).methods
    assert "was calibrated" not in stopped
    assert "was incomplete. It was stopped." in stopped


def test_names_stay_text_in_the_page_and_it_needs_no_other_file():
    page = render(report(), findings().traces).decode()
    assert "<b>" not in page
    assert "&lt;b&gt;$\\x{0}$ 脳" in page
    assert page.count("src=") == page.count('src="data:image/png') == 1
    assert "href=" not in page


def test_the_page_says_all_that_the_report_does(tmp_path):
    result = report("network_round_trip_ms = 31.9", omissions=["It was stopped."])
    result.simulated = ["the amplifier eeg at a"]
    (tmp_path / "page.html").write_bytes(render(result, []))
    page = Page(tmp_path / "page.html")
    failure, omission = result.reasons
    assert f"Fault: {failure}" in page.text
    assert f"Note: {omission}" in page.text
    notes = [row.note for row in result.figures]
    meanings = [kind.meaning for kind in KINDS.values()]
    for text in (*result.problems, *result.simulated, result.methods, *notes, *meanings):
        assert text in page.text
    assert page.after(f"{ODD} → a → {ODD}")[0] == ["32.00 ms", "31.9 ms", "failed", ""]
    rows = [row for row in page.rows if len(row) == 5 and row[3] != "Verdict"]
    assert [row[3] for row in rows] == [row.verdict for row in result.figures]
    assert {attributes.get("title") for _, attributes in page.tags} >= set(KINDS)
