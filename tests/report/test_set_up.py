"""What a session's report quotes of the calibration that it used."""

from pathlib import Path

import pytest

from dyadlink.html.parts import Text
from dyadlink.recording.events import Calibrated
from dyadlink.report.set_up import _calibration_parts

STORED = Path(__file__).parents[1] / "formats/stored/0.1.0/calibration.json"


@pytest.mark.parametrize("verdict", ["passed", "failed", "incomplete"])
def test_a_stored_calibration_is_called_calibrated_only_if_it_passed(verdict):
    content = STORED.read_text(encoding="utf-8").replace('"passed"', f'"{verdict}"', 1)
    parts = _calibration_parts(Calibrated("c.json", "", "", verdict, {}, None, "", content))
    text = " ".join(part.text for part in parts if isinstance(part, Text))
    assert ("was calibrated" in text) == (verdict == "passed")
