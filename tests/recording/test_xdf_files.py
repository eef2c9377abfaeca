import json

import numpy as np
import pytest
import pyxdf
import soundfile

from dyadlink.config import Analysis
from dyadlink.errors import DyadlinkError
from dyadlink.file_names import file_name
from dyadlink.notices import Notices
from dyadlink.recording import recorder as recorder_module
from dyadlink.recording.disk.paths import claim_recording, claim_results
from dyadlink.recording.events import AudioEvent, Ended, Started
from dyadlink.recording.reader import find_recordings
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import Stream
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.signals import Block, Channel, Layout, SessionMarker, Signal
from dyadlink.sync.session_clock import ClockCorrection, RunInterval, SessionClock

AWKWARD = ["<a>&amp;</b>", "../../up", "tab\there", "=1+1", "Päivi Å", "no\u00a0break", 'q"\\']
CHANNELS = (Channel("Fz", "eeg", "volts"), Channel("Cz", "eeg", "volts"))
EEG = Stream("eeg", "EEG", Layout(500.0, CHANNELS), "local")
BRAIN = Signal("brain", "p1")
GRID = Stream("p1 brain", "Grid", Layout(128.0, CHANNELS), signal=BRAIN)
STARTED = Started(
    "id", "pilot", "espoo", 0.0, 0.0, 0.0, Analysis().model_dump(), [(BRAIN, CHANNELS)], ""
)


def to_session(local_s):
    return local_s + 5000 + 80e-6 * local_s


@pytest.fixture
def local(monkeypatch):
    """This computer's clock, which the test sets."""
    time_s = [0.0]
    monkeypatch.setattr(recorder_module, "now", lambda: time_s[0])
    return time_s


def recorder_in(folder, site="espoo", notices=None, span=RunInterval(0, 0, np.inf)):  # noqa: B008
    clock = SessionClock(is_reference=False)
    clock.correction, clock.span = ClockCorrection(0.0, 5000.0, 80e-6), span
    return Recorder(folder, site, clock, notices or Notices())


def load(path):
    return {stream["info"]["name"][0]: stream for stream in pyxdf.load_xdf(path)[0]}


def counter(start, stop, sfreq=128):
    counts = np.arange(start, stop)
    return Block(np.array([counts, -counts], dtype=np.float32), counts / sfreq)


def test_pyxdfs_defaults_give_every_sample_in_session_time_and_keep_a_200_ms_gap(tmp_path, local):
    block = counter(0, 10_000, 500.6)
    block.times_s[4321:] += 0.2
    with recorder_in(tmp_path) as recorder:
        for at in range(0, 10_000, 1000):
            recorder.add_samples(EEG, block[at : at + 300])
            recorder.add_samples(EEG, block[at + 300 : at + 1000])
            local[0] = float(block.times_s[at + 999])
            recorder.flush()
        recorder.add_samples(GRID, counter(640_000, 640_100))
    streams = load(recorder.path)
    assert np.array_equal(streams["eeg"]["time_series"].T, block.data)
    assert abs(streams["eeg"]["time_stamps"] - to_session(block.times_s)).max() < 1e-6
    assert streams["eeg"]["footer"]["info"]["sample_count"] == ["10000"]
    assert np.array_equal(streams["p1 brain"]["time_stamps"], 5000 + np.arange(100) / 128)


def test_a_stream_that_begins_just_before_a_crash_is_in_session_time_too(tmp_path):
    writer = XdfWriter(tmp_path / "a.xdf")
    writer.write_offset(0.0, 5000.0)
    writer.write_numbers(EEG, counter(0, 10))
    writer.abandon()
    assert load(tmp_path / "a.xdf")["eeg"]["time_stamps"][0] == 5000


@pytest.mark.parametrize("text", AWKWARD)
def test_names_and_markers_stay_text(tmp_path, local, text):
    stream = Stream(text, "EEG", Layout(500.0, (Channel(text, "eeg", "volts"),) * 2), "local")
    with recorder_in(tmp_path / "out", site=text) as recorder:
        recorder.add_event(STARTED)
        recorder.add_samples(stream, counter(0, 5))
        recorder.add_audio(f"{text} spoken", 8000.0, counter(0, 5, 8000).channel(0))
        recorder.add_marker(SessionMarker(5001.25, f"{text}\n\0", text, "keys"))
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [path.parent for path in files] == [tmp_path / "out"] * 2
    streams = load(recorder.path)
    assert streams[text]["info"]["desc"][0]["channels"][0]["channel"][0]["label"] == [text]
    assert streams["markers"]["time_series"] == [[f"{text}\n\0"]]
    assert streams["markers"]["time_stamps"].tolist() == [5001.25]
    assert float(streams["markers"]["info"]["nominal_srate"][0]) == 0
    assert stream in find_recordings([tmp_path])[0].streams.values()


def test_a_control_character_in_a_label_does_not_make_the_file_unreadable(tmp_path, local):
    stream = Stream("eeg", "EEG", Layout(500.0, (Channel("a\x01\uffff", "eeg", "volts"),) * 2))
    with recorder_in(tmp_path) as recorder:
        recorder.add_event(STARTED)
        recorder.add_samples(stream, counter(0, 5))
    assert len(load(recorder.path)["eeg"]["time_stamps"]) == 5
    assert stream in find_recordings([tmp_path])[0].streams.values()


def test_different_names_give_different_file_names_that_windows_allows():
    names = [*AWKWARD, "a/b", "a%2Fb", "a.", "..", "NUL", "com1.x", "😀" * 64, "😀" * 63]
    safe = [file_name(name) for name in names]
    assert len(set(safe)) == 15
    for name in safe:
        assert not set(name) & set('<>:"/\\|?*\t')
        assert name == name.strip(". ")
        assert name.partition(".")[0].upper() not in ("NUL", "COM1")
        assert len(name.encode()) <= 100


@pytest.mark.parametrize("make", [np.float64, np.int32, np.asfortranarray, lambda x: x[::-1]])
def test_arrays_of_any_type_and_order_keep_their_values_and_channels(tmp_path, local, make):
    block = counter(0, 7)
    with recorder_in(tmp_path) as recorder:
        recorder.add_samples(EEG, block[:0])
        recorder.flush()
        recorder.add_samples(EEG, Block(make(block.data), block.times_s))
    assert np.array_equal(load(recorder.path)["eeg"]["time_series"].T, make(block.data))


@pytest.mark.parametrize("shape", [(7, 2), (3, 7), (2, 1)])
def test_an_array_of_the_wrong_shape_is_refused_and_the_recording_goes_on(tmp_path, local, shape):
    with recorder_in(tmp_path) as recorder:
        with pytest.raises(ValueError, match=r"\(2, 7\)"):
            recorder.add_samples(EEG, Block(np.zeros(shape), np.arange(7.0)))
        recorder.add_samples(EEG, counter(0, 7))
    assert len(load(recorder.path)["eeg"]["time_stamps"]) == 7


def test_nothing_that_is_in_the_folder_is_overwritten(tmp_path, local):
    earlier = [tmp_path / "espoo.xdf", tmp_path / "espoo_run-2_a-b.wav", tmp_path / "results"]
    for path in earlier:
        path.write_text("earlier")
    with recorder_in(tmp_path) as recorder:
        for length, name in [(5, "a b"), (6, "a-b")]:
            recorder.add_audio(name, 8000.0, counter(0, length, 8000).channel(0))
    events = [json.loads(text) for (text,) in load(recorder.path)["events"]["time_series"]]
    lengths = {event["clock"]: soundfile.info(tmp_path / event["file"]).frames for event in events}
    assert lengths == {"a b": 5, "a-b": 6}
    assert claim_recording(tmp_path, "espoo").name == "espoo_run-3.xdf"
    assert [claim_results(tmp_path, "x").name for _ in range(2)] == ["results-x", "results-x-2"]
    with pytest.raises(FileExistsError):
        XdfWriter(earlier[0])
    assert [path.read_text() for path in earlier] == ["earlier"] * 3


def test_a_run_that_never_started_leaves_no_file(tmp_path, local):
    with recorder_in(tmp_path, span=None) as recorder:
        recorder.add_audio("p1 spoken", 8000.0, counter(0, 5, 8000).channel(0))
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def whole(tmp_path, local):
    """The bytes of a short session, whose grid is three chunks of 16 points."""
    with recorder_in(tmp_path / "whole") as recorder:
        recorder.add_event(STARTED)
        recorder.add_event(AudioEvent("level", "p1", np.nan))
        for at in (0, 16, 32):
            recorder.add_samples(GRID, counter(at, at + 16))
            recorder.flush()
        recorder.add_event(Ended(0.375))
    return recorder.path.read_bytes()


def read_grid(path, content):
    path.write_bytes(content)
    (recording,) = find_recordings([path])
    numbers = [number for number, stream in recording.streams.items() if stream.signal]
    blocks = [block.data[0] for number in numbers for block in recording.grid(number)]
    return recording, np.concatenate([[], *blocks])


@pytest.mark.slow
def test_a_file_cut_at_any_byte_gives_its_whole_chunks_and_no_invented_value(whole, tmp_path):
    ends = [whole.index(np.float32([n, -n]).tobytes()) + 8 for n in (15, 31, 47)]
    refused = []
    for size in sorted({*range(0, len(whole), 7), *range(ends[0] - 9, ends[0] + 45), *ends}):
        try:
            recording, values = read_grid(tmp_path / "cut.xdf", whole[:size])
        except DyadlinkError:
            refused.append(size)
            continue
        assert values.tolist() == list(range(16 * sum(size >= end for end in ends)))
        assert recording.stop_s == len(values) / 128
    assert max(refused) < whole.index(b'"value":null') + 20


def test_zeros_that_a_power_cut_left_at_the_end_are_ignored(whole, tmp_path):
    end = whole.index(np.float32([31, -31]).tobytes()) + 8
    recording, values = read_grid(tmp_path / "cut.xdf", whole[:end] + bytes(4096))
    assert (len(values), recording.was_closed) == (32, False)


def test_other_programs_xdf_files_are_refused_with_a_remedy(data):
    paths = list((data / "xdf").glob("*.xdf"))
    assert len(paths) == 5
    for path in paths:
        with pytest.raises(DyadlinkError, match="not a dyadlink recording"):
            find_recordings([path])
