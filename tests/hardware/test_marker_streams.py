"""Which LSL streams are markers and what their samples say: the rule, and who applies it."""

import socket

import numpy as np
import pytest

from dyadlink.check.markers import check_marker_streams
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.discovery import stream_entries
from dyadlink.hardware.lsl.marker_streams import MarkerDecoder, carries_markers
from dyadlink.hardware.lsl.resolve import LslStream
from rig.lab_recorder import stream, write
from rig.sources import open_keys


def header(kind, values="text", sfreq=0, n_channels=1, name="s", host=None, source_id=""):
    host = host or socket.gethostname()
    formats = (values == "text", values == "integers")
    return LslStream(name, kind, source_id, host, name, n_channels, sfreq, *formats)


@pytest.mark.parametrize(
    ("one", "is_markers"),
    [
        (header("LSL_Marker_Strings"), True),
        (header("Markers", "integers", 500), True),
        (header("Markers", "floats", 0, 8), True),
        (header("Events", "floats"), True),
        (header("Triggers", "integers", 1000), True),
        (header("stim", "floats"), True),
        (header(""), True),
        (header("", "floats"), True),
        (header("control", sfreq=10), True),
        (header("EEG"), True),
        (header("Presentation", "integers"), True),
        (header("Response", "floats"), True),
        (header("Markers", source_id="dyadlink:a markers"), True),
        (header("Markers", "floats", 25, 4), False),
        (header("Gaze", "floats", 0, 2), False),
        (header("Gaze"), False),
        (header("EEG", "floats"), False),
        (header("", "floats", 0, 8), False),
        (header("", "floats", 250), False),
        (header("HandTracking", sfreq=90), False),
        (header("FrameNumber", "integers"), False),
        (header("HR", "integers"), False),
        (header("Force", "floats"), False),
        (header("Stimulus", "floats", 100), False),
        (header("MarkerOrigins", source_id="dyadlink:marker origins"), False),
        (header("Markers", "floats", 0, 3, source_id="dyadlink:a RValues"), False),
    ],
)
def test_a_stream_is_markers_by_its_type_and_not_by_its_rate(one, is_markers):
    assert carries_markers(one) is is_markers


@pytest.mark.parametrize(
    ("sfreq", "step_s", "values", "expected"),
    [
        (0, 0.001, ["0", "", "a", "a", "-1", "1.0"], {0: "0", 2: "a", 3: "a", 4: "-1", 5: "1.0"}),
        (0, 1, [0.0, np.float32(1.1), b"caf\xe9"], {0: "0", 1: "1.1", 2: "café"}),
        (1, 0.8, [0, 7, 7], {0: "0", 1: "7", 2: "7"}),
        (100, 2, [0, 7, 7, 0], {0: "0", 1: "7", 2: "7", 3: "0"}),
        (100, 2, ["0"], {0: "0"}),
        (100, 0.01, [0, 0, 5, 5, 9, 0, -1, 9, np.nan, 0.3], {2: "5", 4: "9", 7: "9"}),
        (10, 0.1, ["", "go", "go", "", "0", "0.0", "go"], {1: "go", 6: "go"}),
        (100, 0.01, [(0, 0), (0, 4), (0, 4), (2, 4)], {1: "0\t4", 3: "2\t4"}),
        (0, 1, [("", ""), ("a", "")], {1: "a\t"}),
    ],
)
def test_a_sampled_code_is_one_marker_and_an_event_is_never_dropped(
    sfreq, step_s, values, expected
):
    decoder = MarkerDecoder(sfreq)
    markers = []
    for number, value in enumerate(values):
        markers += decoder.add(number * step_s, value if isinstance(value, tuple) else [value])
    markers += decoder.finish()
    assert markers == [(number * step_s, text) for number, text in expected.items()]


def test_a_stall_of_a_sampled_stream_makes_no_marker():
    decoder = MarkerDecoder(500)
    times_s = np.arange(40) / 500 + 0.3 * (np.arange(40) // 10)
    codes = [0] * 15 + [6] * 10 + [0] * 15
    markers = [decoder.add(time_s, [code]) for time_s, code in zip(times_s, codes, strict=True)]
    assert [marker for found in markers for marker in found] == [(times_s[15], "6")]


def test_check_and_devices_name_every_stream_that_is_not_recorded():
    streams = [
        header("LSL_Marker_Strings", name="Unity"),
        header("Markers", "integers", 500, name="sampled"),
        header("Gaze", "floats", 0, 2, name="eyes"),
        header("Events", name="far", host="elsewhere"),
        header("EEG", "floats", 500, name="amplifier"),
        header("Markers", name="ours", source_id="dyadlink:a markers"),
    ]

    def named(names, verdict):
        findings = check_marker_streams(names, streams)
        text = " ".join(finding.text for finding in findings if finding.verdict == verdict)
        return [one.name for one in streams if f'"{one.name}"' in text]

    assert named(None, "ok") == ["Unity", "sampled"]
    assert named(None, "skipped") == ["eyes", "far"]
    assert named(("far",), "ok") == ["far"]
    assert named(("far",), "skipped") == ["Unity", "sampled", "eyes"]
    assert named((), "skipped") == []
    keys = [entry.keys for entry in stream_entries(streams)[:4]]
    assert all(line.startswith("markers = [") for line in keys)
    assert ["only if listed" in line for line in keys] == [False, False, True, True]


def test_an_xdf_file_gives_the_markers_of_that_rule_and_names_the_other_streams(tmp_path):
    times_s = 1000 + np.arange(300) / 100
    codes = np.zeros((300, 1), int)
    codes[50:55] = 31
    texts = ["41" if number == 70 else "" for number in range(300)]
    integers = {"type": "Markers", "channel_format": "int32"}
    path = write(
        tmp_path / "a.xdf",
        stream(1, "eeg", times_s, np.ones((300, 2)), 100),
        stream(2, "sampled", times_s, codes, 100, **integers),
        stream(3, "sampled text", times_s, texts, 100),
        stream(4, "declared", [1001, 1002], np.array([[21], [21]]), 44_100, **integers),
        stream(5, "pair", [1002.5], np.array([[1, 0]]), 0, **integers),
        stream(6, "eyes", times_s, np.ones((300, 2)), 0, type="Gaze"),
        stream(7, "idle", times_s, 0 * codes, 100, **integers),
    )
    source = open_keys(driver="file", path=path)
    markers = sorted((round(sample), text) for sample, text in source.markers)
    assert markers == [(50, "31"), (70, "41"), (100, "21"), (200, "21"), (250, "1\t0")]
    assert [phrase.split('"')[1] for phrase in source.interpretation.passed_over] == [
        "eyes",
        "idle",
    ]


def test_the_electrode_contact_that_real_headsets_call_markers_makes_none(data):
    path = data / "xdf" / "four-muse-headsets.xdf"
    source = open_keys(driver="file", path=path, stream="Blue-Muse-2265: EEG")
    assert source.markers == []
    assert len(source.interpretation.passed_over) == 8
    assert source.interpretation.guesses == []


def test_eeg_with_no_rate_is_refused_for_that(tmp_path):
    path = write(tmp_path / "a.xdf", stream(1, "eeg", np.arange(9.0), np.ones((9, 2)), 0))
    with pytest.raises(DyadlinkError, match="declares no sampling rate"):
        open_keys(driver="file", path=path)
