"""Recordings that were cut short or damaged. The truth is what was planted, found by its bytes."""

import contextlib
import logging
import tracemalloc

import numpy as np
import pytest
import pyxdf
from hypothesis import given, settings
from hypothesis import strategies as st

from dyadlink import read_recording
from dyadlink.config import Analysis
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Notices
from dyadlink.recording import recorder as recorder_module
from dyadlink.recording.disk.durable import DurableFile
from dyadlink.recording.events import Ended, Started
from dyadlink.recording.reader import find_recordings
from dyadlink.recording.recorder import Recorder
from dyadlink.recording.streams import Stream
from dyadlink.recording.xdf import checksums
from dyadlink.recording.xdf import chunks as xdf
from dyadlink.recording.xdf.header import MAX_HEADER_BYTES
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.signals import Block, Channel, Layout, SessionMarker, Signal
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.exporting import TWO, clockwork, errors_ms, spans
from rig.planted import SESSION, PlantedSite, layout, sample_times

CHANNELS = (Channel("up", "eeg", "volts"), Channel("down", "eeg", "volts"))
EEG = Stream("a eeg", "EEG", Layout(128.0, CHANNELS), "local")
GRID = Stream("grid", "Grid", Layout(128.0, CHANNELS), signal=Signal("brain", "p1"))
STARTED = Started("id", "pilot", "a", 0.0, 0.0, 0.0, Analysis().model_dump(), [], SESSION)
STEPS, EACH, FRAMES = 8, 64, 400


def counter(step, scale=1):
    counts = np.arange(step * EACH, (step + 1) * EACH)
    return Block(np.float32([counts + 1, -counts - 1]) * scale, counts / 128)


def record(folder, after_step=lambda: None):
    clock, time_s = SessionClock(is_reference=True), [0.0]
    clock.span = RunInterval(0, 0, np.inf)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recorder_module, "now", lambda: time_s[0])
        patch.setattr(Recorder, "_step", lambda _: None)  # the test says when
        with Recorder(folder, "a", clock, Notices()) as recorder:
            recorder.add_event(STARTED)
            for step in range(STEPS):
                frames = np.arange(step * FRAMES, (step + 1) * FRAMES)
                recorder.add_audio("spoken", 800.0, Block(np.float32([frames + 1]), frames / 800))
                recorder.add_samples(EEG, counter(step))
                recorder.add_samples(GRID, counter(step, 1 / 1024))
                recorder.add_marker(
                    SessionMarker(step / 2, f"marker {step}.", "a", f"source {step}")
                )
                time_s[0] += 0.5
                recorder.flush()
                after_step()
            recorder.add_event(Ended(STEPS / 2))
    return recorder.path


class Whole:
    def __init__(self, folder):
        self.path, self.older = record(folder / "whole"), record(folder / "older").read_bytes()
        self.content, self.copy = self.path.read_bytes(), self.path.with_name("copy.xdf")
        # Where each step's samples end in the file.
        self.eeg, self.grid = (
            [self.end_of(counter(step, scale).data[:, -1].tobytes()) for step in range(STEPS)]
            for scale in (1, 1 / 1024)
        )
        self.markers = [self.end_of(f"marker {step}.".encode()) for step in range(STEPS)]
        with self.path.open("rb") as file:
            ends = (chunk.position + chunk.size for chunk in xdf.scan(file))
            self.started = next(end for end in ends if end > self.end_of(b'"session_file"'))

    def end_of(self, part):
        return self.content.index(part) + len(part)

    def read(self, content):
        self.copy.write_bytes(content)
        (recording,) = find_recordings([self.copy])
        return recording


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return Whole(tmp_path_factory.mktemp("survival"))


def values(recording, stream):
    number = recording.find(stream.type, stream.name)
    return recording.samples(number).data[0] if number else np.empty(0)


def read_everything(recording):
    for number, stream in recording.streams.items():
        if stream.layout:
            recording.samples(number)
        else:
            recording.texts(number)
    return recording.markers(), recording.sounds(), recording.stop_s, recording.session


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(data=st.data(), tail=st.sampled_from(["none", "zeros", "garbage", "an older recording"]))
@pytest.mark.slow
def test_a_cut_at_any_byte_gives_all_that_was_complete_and_nothing_else(whole, data, tail):
    near_an_end = st.builds(int.__add__, st.sampled_from(whole.eeg), st.integers(-20, 20))
    size = data.draw(st.integers(whole.started, len(whole.content)) | near_an_end)
    length = data.draw(st.integers(1, 20_000))
    content = whole.content[:size] + {
        "none": b"",
        "zeros": bytes(length),
        "garbage": np.random.default_rng(length).bytes(length),
        "an older recording": whole.older[-length:],
    }[tail]  # fmt: skip

    def complete(ends):  # by chance the tail can go on as the file did
        return sum(content[:end] == whole.content[:end] for end in ends)

    if not complete([whole.started]):
        return
    recording = whole.read(content)
    assert values(recording, EEG).tolist() == list(range(1, EACH * complete(whole.eeg) + 1))
    grid = 1024 * values(recording, GRID)
    assert grid.tolist() == list(range(1, EACH * complete(whole.grid) + 1))
    texts = [marker.text for marker in recording.markers()]
    assert texts == [f"marker {step}." for step in range(complete(whole.markers))]
    assert whole.copy.read_bytes() == content
    assert tail == "an older recording" or "damaged" not in " ".join(recording.notes)


def test_a_cut_before_the_start_was_saved_gives_a_sentence(whole):
    older = b"\1" + whole.older[whole.older.index(checksums.MARK) :]
    for size in range(0, whole.started - 20, 37):
        with pytest.raises(DyadlinkError):
            whole.read(whole.content[:size] + [b"", bytes(999), older][size % 3])


@pytest.mark.parametrize("tail", [bytes(5000), np.random.default_rng(1).bytes(5001)], ids=len)
def test_sound_that_the_recording_does_not_vouch_for_is_left_out(whole, tmp_path, tail):
    """The power went when the sound file's header was on the disk, and its new frames were not."""
    sound = whole.path.with_name("a_spoken.wav").read_bytes()
    (tmp_path / "a_spoken.wav").write_bytes(sound[: -4 * FRAMES * (STEPS - 3)] + tail)
    fourth_batch = whole.content.index(checksums.MARK, whole.markers[2])
    (tmp_path / "a.xdf").write_bytes(whole.content[:fourth_batch])
    spoken = find_recordings([tmp_path])[0].sounds()["spoken"]
    assert spoken.frames == 3 * FRAMES
    assert spoken.read(0, 4 * FRAMES).tolist() == [*range(1, 3 * FRAMES + 1), *[0] * FRAMES]


def test_a_changed_audio_frame_silences_only_the_frames_between_its_timestamps(whole, tmp_path):
    audio = bytearray(whole.path.with_name("a_spoken.wav").read_bytes())
    audio[-4 * FRAMES * (STEPS - 3) + 40] ^= 1  # in the tenth frame after the third write
    (tmp_path / "a_spoken.wav").write_bytes(audio)
    (tmp_path / "a.xdf").write_bytes(whole.content)
    spoken = find_recordings([tmp_path])[0].sounds()["spoken"]
    expected = np.arange(1, STEPS * FRAMES + 1)
    expected[3 * FRAMES : 4 * FRAMES] = 0
    assert spoken.damaged_ranges == [(3 * FRAMES, 4 * FRAMES)]
    assert spoken.read(0, STEPS * FRAMES).tolist() == expected.tolist()
    assert spoken.check() is not None


def test_plain_pyxdf_invents_nothing_from_a_write_that_was_interrupted(tmp_path, monkeypatch):
    pieces, append = [], DurableFile.append

    def watched(file, piece, head=b""):
        if file.path.suffix == ".xdf":
            pieces.append((file.path.read_bytes(), piece))
        append(file, piece, head)

    monkeypatch.setattr(DurableFile, "append", watched)
    record(tmp_path)
    before, piece = pieces[4]  # the header and three steps came first
    for size in range(7, len(piece), 53):
        for tail in (b"", bytes(len(piece) - size)):
            (tmp_path / "cut.xdf").write_bytes(before + piece[:size] + tail)
            (eeg,), _ = pyxdf.load_xdf(tmp_path / "cut.xdf", [{"type": "EEG"}])
            assert eeg["time_series"][:, 0].tolist() == list(range(1, 3 * EACH + 1))


def test_field_fault_18_a_bad_length_early_in_the_file_costs_one_chunk_and_is_told(whole):
    content = bytearray(whole.content)
    at = whole.eeg[1] - EACH * 17 - 2 - 6 - 5
    assert content[at] == 4
    content[at : at + 5] = b"\x77" * 5
    recording = whole.read(content)
    expected = np.arange(1.0, STEPS * EACH + 1)
    expected[EACH : 2 * EACH] = np.nan
    np.testing.assert_array_equal(values(recording, EEG), expected)
    assert len(values(recording, GRID)) == STEPS * EACH
    assert f"is damaged: {EACH * 17 + 13:,} bytes" in recording.notes[0]


def test_field_fault_20_footers_count_what_was_written_and_pyxdf_returns_it(tmp_path, caplog):
    writer, rng = XdfWriter(tmp_path / "a.xdf"), np.random.default_rng(1)
    for step in range(40):
        writer.write_numbers(EEG, counter(step))
        # The last offset is an outlier by pyxdf's measure.
        writer.write_offset(step / 2, rng.normal(0, 1e-6) + 60e-6 * (step == 39))
        writer.sync()
    writer.close()
    with caplog.at_level(logging.WARNING):
        (eeg,), _ = pyxdf.load_xdf(tmp_path / "a.xdf")
    assert eeg["footer"]["info"]["sample_count"] == [str(40 * EACH)]
    assert eeg["time_series"][:, 0].tolist() == list(range(1, 40 * EACH + 1))
    assert not caplog.records


def test_after_damage_export_marks_the_gap_and_keeps_later_samples_in_their_place(tmp_path):
    with PlantedSite(tmp_path, "a", 12) as site:
        site.amplifier(layout(500, **TWO), times_s := sample_times(0, 12, 499.8), clockwork)
    content = bytearray(site.path.read_bytes())
    content[content.index(np.float32(clockwork(times_s[315])).tobytes())] ^= 1
    site.path.write_bytes(content)
    recording = read_recording(tmp_path)
    raw = recording.raw("p1")
    assert "is damaged" in " ".join(recording.notes)
    (gap,) = (span for span in spans(raw, "BAD_gap") if 0.1 < span[0] < 11)
    assert gap == pytest.approx([0.5, 1.0], abs=0.01)
    assert np.nanmax(abs(errors_ms(raw)[600:-100])) < 0.1


def mutated(raw, rng):
    raw = bytearray(raw)
    for _ in range(rng.integers(1, 4)):
        # Lengths, counts and tags are near the start.
        at = rng.integers(len(raw) if rng.random() < 0.7 else min(24, len(raw)))
        size = rng.choice([1, 1, 2, 8, 600])
        new = [rng.bytes(size), b"\xff" * size, bytes(size), b"9" * size, b"[" * size, b""]
        raw[at : at + size * (rng.random() < 0.8)] = new[rng.integers(len(new))]
        raw = raw or bytearray(1)
    return bytes(raw)


def test_fuzzed_bytes_give_only_true_values_or_a_sentence(whole):
    rng, told = np.random.default_rng(5), 0
    for _ in range(300):
        with contextlib.suppress(DyadlinkError):
            recording = whole.read(mutated(whole.content, rng))
            markers, *_ = read_everything(recording)
            eeg = values(recording, EEG)
            assert ((eeg == np.arange(1, len(eeg) + 1)) | np.isnan(eeg)).all()
            assert all(m.source in ("", f"source {m.text[-2]}") for m in markers)
            assert recording.notes or np.isfinite(eeg).sum() == STEPS * EACH
            told += bool(recording.notes)
    assert told > 50


@pytest.mark.slow
def test_fuzzed_chunks_with_true_checksums_give_no_crash_and_take_little_memory(whole):
    start, rng, refused = whole.content.index(checksums.MARK) - 5, np.random.default_rng(6), 0
    with whole.path.open("rb") as file:
        chunks = [chunk for _, chunk, _ in checksums.intact_chunks(file, start, None)]
    key = int(whole.content.split(b"key>")[1][:-2])
    tracemalloc.start()
    try:
        for _ in range(300):
            changed, at = list(chunks), rng.integers(rng.choice([16, len(chunks)]))
            first = chunks[at].first if rng.random() < 0.8 else 2 ** int(rng.integers(64))
            changed[at] = checksums.ListedChunk(mutated(chunks[at].raw, rng), first)
            try:
                read_everything(
                    whole.read(whole.content[:start] + checksums.pack(key, 0, changed)[0])
                )
            except DyadlinkError:
                refused += 1
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert 50 < refused < 280


def test_a_fuzzed_sound_header_gives_sound_or_a_sentence(whole, tmp_path):
    sound, rng = whole.path.with_name("a_spoken.wav").read_bytes(), np.random.default_rng(7)
    (tmp_path / "a.xdf").write_bytes(whole.content)
    spoken, refused = find_recordings([tmp_path])[0].sounds()["spoken"], 0
    for _ in range(300):
        (tmp_path / "a_spoken.wav").write_bytes(mutated(sound[:108], rng) + sound[108:])
        try:
            assert len(spoken.read(0, spoken.frames)) <= STEPS * FRAMES
        except DyadlinkError:
            refused += 1
    assert 50 < refused < 300


def test_no_damage_to_the_file_header_costs_a_sample_or_hides_the_file(whole):
    header_bytes, key = whole.content.index(checksums.MARK) - 5, whole.end_of(b"<key>") + 5

    def flipped(at):
        return whole.content[:at] + bytes([whole.content[at] ^ 1]) + whole.content[at + 1 :]

    for content in (flipped(key), flipped(0), bytes(512) + whole.content[512:]):
        recording = whole.read(content)
        assert len(values(recording, EEG)) == STEPS * EACH
        assert f"{whole.copy} is damaged" in recording.notes[0]
    for at in [*range(12), *range(12, header_bytes, 29)]:
        assert len(values(whole.read(flipped(at)), EEG)) == STEPS * EACH


@pytest.mark.parametrize("damage", ["empty", "cut in its header", "zeros", "its start zeroed"])
def test_a_file_beyond_reading_is_named_beside_the_others(whole, tmp_path, damage):
    (tmp_path / "a.xdf").write_bytes(whole.content)
    (tmp_path / "._a.xdf").write_bytes(b"\0\5\26\7")  # macOS's, and no damage
    content = {
        "empty": b"",
        "cut in its header": whole.older[:100],
        "zeros": bytes(9000),
        "its start zeroed": bytes(whole.started) + whole.older[whole.started :],
    }[damage]
    (tmp_path / "a_run-2.xdf").write_bytes(content)
    (recording,) = find_recordings([tmp_path])
    (note,) = recording.notes
    assert "a_run-2.xdf is damaged" in note


def test_a_header_past_the_limit_is_refused_unread(whole):
    content = xdf.MAGIC + xdf.chunk(xdf.ChunkTag.FILE_HEADER, b"<" * (MAX_HEADER_BYTES + 1))
    with pytest.raises(DyadlinkError, match="not a dyadlink recording"):
        whole.read(content)


def test_a_recording_carries_its_session_file_and_software(whole):
    recording = whole.read(whole.content)
    assert recording.started.session_file == SESSION
    assert recording.versions["numpy"] == np.__version__
    assert {"dyadlink", "python", "system", "pylsl", "mne"} <= set(recording.versions)
