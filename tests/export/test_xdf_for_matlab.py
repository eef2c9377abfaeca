"""What xdf-Matlab needs of our XDF. benchmarks/xdf_matlab.py runs that reader itself."""

import numpy as np
import pytest
import pyxdf

from dyadlink.export.alignment.align import align
from dyadlink.export.formats.xdf import write_as_xdf
from dyadlink.recording.reader import find_recordings
from rig.planted import START_S, PlantedSite, layout, sample_times


def plant(folder, times_s):
    """Its channel holds the true time, and its trigger lines are held at 5."""
    with PlantedSite(folder, "a", 20) as site:
        channels = layout(100, "float64", Cz="eeg", STI="stim")
        site.amplifier(channels, times_s, lambda at_s: [at_s, 5 + 0 * at_s])
        site.marker(1.0, "go")
    notes = write_as_xdf(align(find_recordings([folder]), place_codes=False), folder / "out")
    return site.path, folder / "out/planted.xdf", [note for note in notes if "load_xdf" in note]


def dejitter_error_s(path):
    """pyxdf's dejittering has the rule and the thresholds of xdf-Matlab's, once it is let run."""
    unflagged = path.with_name("unflagged.xdf")
    unflagged.write_bytes(path.read_bytes().replace(b"samples>True<", b"samples>None<"))
    (eeg,), _ = pyxdf.load_xdf(unflagged, [{"name": "p1"}])
    return np.nanmax(abs(eeg["time_stamps"] - START_S - eeg["time_series"][:, 0]))


def test_short_gaps_are_filled_so_that_dejittering_moves_no_sample(tmp_path):
    times_s = sample_times(0, 20, 100.3)
    is_lost = (abs(times_s - 2) < 0.1) | (abs(times_s - 6) < 2) | (abs(times_s - 14) < 3)
    recording, exported, notes = plant(tmp_path, times_s[~is_lost])
    assert dejitter_error_s(exported) < 1e-4
    assert notes == []
    (eeg,), _ = pyxdf.load_xdf(exported, [{"name": "p1"}])
    is_kept = abs(times_s - 14) >= 3  # that gap is long enough to be seen
    np.testing.assert_allclose(eeg["time_stamps"] - START_S, times_s[is_kept], atol=1e-4)
    assert np.isnan(eeg["time_series"][:, 0]).tolist() == is_lost[is_kept].tolist()
    assert set(eeg["time_series"][:, 1]) == {5}

    for path in (recording, exported):
        for stream in pyxdf.load_xdf(path, synchronize_clocks=False)[0]:
            info = stream["info"]
            (flag,) = info["desc"][0]["synchronization"][0]["can_drop_samples"]
            assert flag != "true"  # which sets off xdf-Matlab's search for dropped frames
            assert flag.lower() == "true"  # which keeps pyxdf from dejittering
            # FieldTrip compares the rate as text, and xdf-Matlab cannot fit probes of one time.
            assert info["nominal_srate"] in (["0"], ["100.0"])
            assert len(set(stream["clock_times"])) == len(stream["clock_times"]) > 0


def test_export_says_how_far_dejittering_moves_times_that_are_no_line(tmp_path):
    times_s = np.append(sample_times(0, 9, 100), sample_times(10.004, 20, 100))
    _, exported, (note,) = plant(tmp_path, times_s)
    said_ms = float(note.split("up to ")[1].split()[0])
    assert said_ms == pytest.approx(1000 * dejitter_error_s(exported), abs=0.15)
    assert said_ms > 1
