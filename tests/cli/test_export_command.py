import contextlib
import io

import numpy as np
import pytest

from dyadlink.cli import export, progress
from dyadlink.errors import DyadlinkError
from rig.lab import DYADLINK
from rig.planted import PlantedSite, layout, sample_times
from rig.waiting import wait_for


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ({"file_format": "edf"}, "Give --format fif, bids or xdf"),
        ({"file_format": "xdf", "sfreq": 500.0}, "Leave out --sfreq"),
        ({"task": "talk"}, "--task is only for BIDS"),
        ({"file_format": "bids", "session": "../1"}, "all that BIDS allows"),
        ({"file_format": "bids", "subject": ["07"]}, "as in p1=07"),
        ({"file_format": "bids", "subject": ["p1=a", "p2=A"]}, "a label of their own"),
        ({"file_format": "bids", "line_freq": 5.0}, "Give 50 or 60"),
        ({"sfreq": float("nan")}, "Give 32 to 20000 Hz"),
        ({"sfreq": 0.0}, "--sfreq is 0"),
    ],
)
def test_a_wrong_option_is_refused_at_once(tmp_path, options, sentence):
    with pytest.raises(DyadlinkError, match=sentence):
        export.export([tmp_path], tmp_path / "out", **options)
    assert list(tmp_path.iterdir()) == []


def test_an_export_that_is_told_to_end_leaves_nothing(lab):
    with PlantedSite(lab.folder / "a", "a", 20_000) as site:
        site.amplifier(layout(20_000, Cz="eeg"), sample_times(0, 1, 20_000), np.sin)
    out = lab.folder / "out"
    process = lab.start([*DYADLINK, "export", lab.folder / "a", "--output", out])
    wait_for(lambda: list(out.glob("*/p1_raw.fif")), lambda: process.said)
    process.popen.terminate()
    assert "Nothing was exported" in process.wait_to_end(code=130)
    assert list(out.iterdir()) == []


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_plain_lines_elsewhere(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "LOG_EVERY_S", 0)
    with contextlib.redirect_stdout(screen), progress.show_progress() as show:
        show("Reading [/p1]", 0.25)
    assert "Reading [/p1]" in screen.getvalue()
    assert (screen.getvalue() == "Reading [/p1]: 25 %\n") != is_terminal
