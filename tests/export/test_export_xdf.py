"""The XDF export, as pyxdf reads it with its defaults."""

import json
import logging

import numpy as np
import pytest
import pyxdf

from dyadlink.errors import DyadlinkError
from dyadlink.export.alignment.align import align
from dyadlink.export.formats.xdf import write_as_xdf
from dyadlink.recording.reader import find_recordings
from rig.exporting import CODES, ODD_CHANNELS, ODD_NAMES, ODD_TEXTS, export, plant_dyad, plant_odd
from rig.planted import START_S


def load(source, output, caplog):
    write_as_xdf(align(find_recordings([source]), place_codes=False), output)
    with caplog.at_level(logging.WARNING):
        streams, _ = pyxdf.load_xdf(output / "planted.xdf")
    assert caplog.messages == []
    for stream in streams:
        assert int(stream["footer"]["info"]["sample_count"][0]) == len(stream["time_stamps"])
    return {stream["info"]["name"][0]: stream for stream in streams}


def recorded_times_s(stream):
    """Without the samples that fill a short gap."""
    return stream["time_stamps"][np.isfinite(stream["time_series"][:, 0])] - START_S


def test_every_recorded_sample_is_there_once_at_its_true_time(tmp_path, caplog):
    true_s = plant_dyad(tmp_path)
    streams = load(tmp_path, tmp_path / "out", caplog)
    for name, kind, sfreq in [("p1", "MEG", 1000), ("p2", "EEG", 500)]:
        info, values = streams[name]["info"], streams[name]["time_series"]
        assert (info["type"], float(info["nominal_srate"][0])) == ([kind], sfreq)
        np.testing.assert_allclose(recorded_times_s(streams[name]), true_s[name], atol=1e-4)
        values = values[np.isfinite(values[:, 0])]
        assert (values[:, 0] == np.float32(1e-5 * np.sin(2 * np.pi * 7 * true_s[name]))).all()
        assert set(values[:, -1]) == {0, *CODES}
    assert streams["markers"]["time_series"] == [["go"]]
    assert streams["markers"]["time_stamps"] - START_S == pytest.approx([3.2104], abs=1e-4)
    gaps = [json.loads(text) for (text,) in streams["bad spans"]["time_series"]]
    assert [gap["duration_s"] for gap in gaps] == pytest.approx([0.2, 1], abs=0.005)
    clock = streams["spoken-by-p2.wav"]
    assert clock["time_stamps"] == pytest.approx(
        START_S + clock["time_series"][:, 0] / 8000, abs=1e-9
    )
    inside = json.loads(streams["export.json"]["time_series"][0][0])
    assert inside == json.loads((tmp_path / "out/export.json").read_bytes())
    assert len(find_recordings([tmp_path])) == 3  # the export is not taken for a recording
    with pytest.raises(DyadlinkError, match="is there already"):
        load(tmp_path, tmp_path / "out", caplog)

    alone = load(tmp_path / "b.xdf", tmp_path / "crashed", caplog)
    assert "p1" not in alone
    np.testing.assert_allclose(
        recorded_times_s(alone["p2"]), true_s["p2"][true_s["p2"] < 8], atol=1e-4
    )


def test_names_and_markers_stay_text_in_xdf_and_fif(tmp_path, caplog):
    plant_odd(tmp_path / "in")
    streams = load(tmp_path / "in", tmp_path / "xdf", caplog)
    assert list(streams)[:3] == ODD_NAMES
    assert [text for (text,) in streams["markers"]["time_series"]] == ODD_TEXTS
    own = streams[ODD_NAMES[0]]
    channels = own["info"]["desc"][0]["channels"][0]["channel"]
    assert [channel["label"][0] for channel in channels] == [*ODD_CHANNELS, "STI"]
    assert set(own["time_series"][:, -1]) == {0, -3, 2**30 + 1}

    raws, _ = export(tmp_path, output="fif", sources=[tmp_path / "in"])
    assert list(raws) == ODD_NAMES
    assert list(raws[ODD_NAMES[0]].annotations.description) == ODD_TEXTS
    assert raws[ODD_NAMES[0]].ch_names == [*ODD_CHANNELS, "STI"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fif", "in", "xdf"]


def test_a_failure_half_way_leaves_no_file(tmp_path):
    def fail(_, share):
        if share > 0.3:
            raise KeyboardInterrupt

    plant_dyad(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write_as_xdf(align(find_recordings([tmp_path])), tmp_path / "out", fail)
    assert list((tmp_path / "out").iterdir()) == []
