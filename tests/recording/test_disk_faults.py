"""A disk that fills, hangs, lies or goes away while a site records."""

import contextlib
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import pyxdf
import soundfile

from dyadlink.analysis_offline.sources.discovery import find_study
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices, Severity
from dyadlink.recording.disk import backlog, space
from dyadlink.recording.disk.durable import DurableFile
from dyadlink.recording.events import Ended
from dyadlink.recording.reader import find_recordings
from dyadlink.recording.recorder import Recorder
from dyadlink.runtime import console
from dyadlink.signals import Block, SessionMarker
from dyadlink.sync.session_clock import RunInterval, SessionClock
from rig.notices import History, codes, select
from rig.waiting import wait_for
from tests.recording.test_survival import EACH, EEG, STARTED, counter


class Site:
    def __init__(self, folder):
        clock, self.notices, self.steps = SessionClock(is_reference=True), Notices(), 0
        clock.span = RunInterval(0, 0, np.inf)
        self.recorder = Recorder(folder, "a", clock, self.notices)
        self._history = History(self.notices)
        self.recorder.add_event(STARTED)

    def told(self, code, **fields):
        return select(self._history(), code, **fields)

    @contextlib.contextmanager
    def when_waiting(self, action):
        """The operator, who acts once the site says that the end of the session is not saved."""

        def operate():
            wait_for(lambda: select(self.notices.active(), Code.RECORDING_UNSAVED), "the alarm")
            return action()

        with ThreadPoolExecutor(1) as pool:
            done = pool.submit(operate)
            yield
            done.result()

    def add_steps(self, steps):
        for step in range(self.steps, self.steps + steps):
            block = counter(step)
            self.recorder.add_samples(EEG, block)
            self.recorder.add_audio("spoken", 128.0, Block(block.data[:1], block.times_s))
        self.steps += steps

    def wait_until_saved(self):
        def saved():
            return self.recorder.samples_written(EEG), self.recorder.frames_written().get("spoken")

        wait_for(lambda: saved() == (self.steps * EACH,) * 2, "the disk")

    def steps_in_files(self):
        """As other programs read them."""
        (eeg,), _ = pyxdf.load_xdf(self.recorder.path, [{"type": "EEG"}])
        sound = soundfile.read(self.recorder.path.with_name("a_spoken.wav"))[0]
        for values in (eeg["time_series"][:, 0], sound):
            assert values.tolist() == list(range(1, len(values) + 1))
        return len(eeg["time_series"]) / EACH, len(sound) / EACH


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr("dyadlink.recording.recorder.WRITE_EVERY_S", 0.02)
    monkeypatch.setattr("dyadlink.recording.recorder.TICK_S", 0.02)
    return Site(tmp_path / "out")


@pytest.fixture
def full(monkeypatch):
    """While it is set, whatever is written fails to reach the disk."""
    is_full, fsync = threading.Event(), os.fsync

    def refusing(descriptor):
        if is_full.is_set():
            raise OSError(28, "No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", refusing)
    return is_full


def test_a_save_on_request_says_whether_the_disk_has_taken_it(site, full, monkeypatch):
    monkeypatch.setattr("dyadlink.recording.recorder.STUCK_WRITE_S", 60)
    with site.recorder:
        site.add_steps(2)
        assert site.recorder.save_now()
        assert site.recorder.samples_written(EEG) == 2 * EACH
        full.set()
        site.add_steps(1)
        assert not site.recorder.save_now()
        full.clear()


def test_a_full_disk_raises_an_alarm_and_costs_nothing_if_space_is_freed(site, full):
    with site.recorder:
        site.add_steps(2)
        site.wait_until_saved()
        full.set()
        site.add_steps(50)
        (alarm,) = wait_for(lambda: site.told(Code.DISK_REFUSES), "the alarm")
        assert "No space left on device" in alarm.text
        assert alarm.remedy
        assert site.recorder.samples_written(EEG) == 2 * EACH
        full.clear()
        site.wait_until_saved()
    assert site.told(Code.DISK_REFUSES, severity=Severity.INFO)
    assert not site.notices.failed
    assert site.steps_in_files() == (52, 52)


def test_a_disk_that_stays_full_leaves_whole_files_and_an_incomplete_session(site, full):
    with site.when_waiting(site.recorder.discard_unsaved), site.recorder:
        site.add_steps(2)
        site.wait_until_saved()
        full.set()
        site.add_steps(50)
    assert site.told(Code.RECORDING_CUT, severity=Severity.FAILURE)
    assert not site.told(Code.RECORDING_VERIFIED)
    assert not site.told(Code.RECORDING_UNVERIFIED)
    assert site.notices.failed
    assert site.steps_in_files() == (2, 2)


def test_the_end_of_a_session_waits_until_space_is_freed(site, full):
    with site.when_waiting(full.clear), site.recorder:
        site.add_steps(2)
        site.wait_until_saved()
        with pytest.raises(DyadlinkError, match="not waiting"):
            site.recorder.discard_unsaved()
        full.set()
        site.add_steps(50)
    assert site.told(Code.RECORDING_VERIFIED)
    assert not site.notices.failed
    assert not site.notices.active()
    assert site.steps_in_files() == (52, 52)


def test_a_site_with_no_operator_gives_a_full_disk_up(tmp_path, full, monkeypatch):
    monkeypatch.setattr("dyadlink.recording.recorder.HUNG_S", 0.5)
    clock, notices = SessionClock(is_reference=True), Notices()
    clock.span = RunInterval(0, 0, np.inf)
    with Recorder(tmp_path, "a", clock, notices, has_operator=False) as recorder:
        full.set()
        recorder.add_marker(SessionMarker(1.0, "never saved", "a", "test"))
    assert select(notices.active(), Code.RECORDING_CUT)


@pytest.fixture
def failing(monkeypatch):
    """Folders whose files take a write and then refuse to sync it, or hang until `answers`."""
    disks = SimpleNamespace(full=set(), hung=set(), answers=threading.Event(), stuck=[])
    sync = DurableFile.sync

    def faulty(file):
        if file.path.parent in disks.full:
            raise OSError(28, "No space left on device")
        if file.path.parent in disks.hung:
            disks.stuck.append(file)
            disks.answers.wait()
        sync(file)

    monkeypatch.setattr(DurableFile, "sync", faulty)
    monkeypatch.setattr("dyadlink.recording.recorder.STUCK_WRITE_S", 0.1)
    yield disks
    disks.answers.set()


def steps_read(*paths):
    """The whole steps of EEG and of audio in one recording, which must be the planted counter."""
    (recording,) = find_recordings(list(paths))
    assert recording.notes == []
    spoken = recording.sounds()["spoken"]
    assert spoken.check() is None
    both = recording.samples(recording.amplifier("eeg")).data[0], spoken.read(0, spoken.frames)
    for values in both:
        assert values.tolist() == list(range(1, len(values) + 1))
    return tuple(len(values) / EACH for values in both)


@pytest.mark.parametrize("steps_saved", [0, 2])
def test_what_waits_goes_to_another_folder_and_both_open_as_one_recording(
    site, failing, tmp_path, steps_saved
):
    first, second = tmp_path / "out", tmp_path / "stick"
    with site.when_waiting(lambda: site.recorder.continue_in(second)), site.recorder:
        site.add_steps(steps_saved)
        site.recorder.flush()
        failing.full.add(first)
        site.add_steps(50)
        site.recorder.add_event(Ended(26.0))
    assert site.told(Code.RECORDING_VERIFIED)
    assert not site.notices.failed
    whole = (50 + steps_saved,) * 2
    assert steps_read(first, second) == steps_read(second, first) == steps_read(tmp_path) == whole
    (source,) = find_study(tmp_path, lambda *_: None).sources
    assert steps_read(*source.runs) == whole

    assert not find_recordings([first])[0].was_closed
    with pytest.raises(DyadlinkError, match="part 1 is not among these files"):
        find_recordings([second])
    shutil.copytree(second, first, dirs_exist_ok=True)
    assert steps_read(first / "a.xdf") == steps_read(tmp_path) == whole


def test_a_recording_goes_on_past_a_hung_disk_and_then_a_full_one(site, failing, tmp_path):
    first, second, third = (tmp_path / name for name in ("out", "second", "third"))
    with site.recorder:
        site.add_steps(2)
        site.wait_until_saved()
        failing.hung.add(first)
        site.add_steps(3)
        wait_for(lambda: failing.stuck, "a write that hangs")
        site.add_steps(4)
        with pytest.raises(DyadlinkError, match="Choose another folder"):
            site.recorder.continue_in(first / "a.xdf" / "below")
        site.recorder.continue_in(second)
        site.wait_until_saved()
        failing.answers.set()  # the write that was left behind lands in the first folder after all
        failing.full.add(second)
        site.add_steps(5)
        wait_for(lambda: site.told(Code.DISK_REFUSES), "the alarm")
        site.recorder.continue_in(third)
        site.add_steps(6)
        site.recorder.add_event(Ended(10.0))
    assert site.told(Code.RECORDING_VERIFIED)
    assert steps_read(tmp_path) == (20, 20)
    with pytest.raises(DyadlinkError, match="part 2 is not among these files"):
        find_recordings([first, third])


def test_a_console_that_windows_closes_leaves_closed_files(site, monkeypatch):
    monkeypatch.setattr(console, "ORDINARY_END_S", 0)
    stop = threading.Event()
    with (
        console.ending_with_console(stop.set, site.recorder.close_at_once) as handle,
        site.recorder,
    ):
        site.add_steps(7)
        assert not handle(0)  # Ctrl-C
        assert not stop.is_set()
        assert handle(2)  # after which Windows ends the process
        assert stop.is_set()
        assert steps_read(site.recorder.path) == (7, 7)
        (eeg,), _ = pyxdf.load_xdf(site.recorder.path, [{"type": "EEG"}])
        assert eeg["footer"]["info"]["sample_count"] == [str(7 * EACH)]


def test_field_fault_19_a_hung_disk_shows_in_the_counts_and_memory_is_bounded(site, monkeypatch):
    monkeypatch.setattr(backlog, "SLOW_S", 0.25)
    monkeypatch.setattr(backlog, "MAX_BYTES", 100_000)
    answers, fsync = threading.Event(), os.fsync
    with site.recorder, contextlib.ExitStack() as stack:
        site.add_steps(2)
        site.wait_until_saved()
        stack.callback(answers.set)
        monkeypatch.setattr(os, "fsync", lambda descriptor: answers.wait() and fsync(descriptor))
        site.add_steps(1)
        wait_for(lambda: select(site.notices.active(), Code.DISK_SLOW), "the alarm")
        site.add_steps(1000)  # none of which waits
        assert site.recorder.samples_written(EEG) == 2 * EACH
        assert site.told(Code.RECORDING_STOPPED)
    assert site.notices.failed
    # A step is 1,792 bytes, and 1,000 are allowed for holding it.
    assert site.steps_in_files() == pytest.approx((37, 37), abs=3)


@pytest.mark.skipif(os.name == "nt", reason="Windows does not delete an open file")
def test_a_deleted_folder_raises_an_alarm_and_is_put_back(site):
    with site.recorder:
        site.add_steps(2)
        site.wait_until_saved()
        shutil.rmtree(site.recorder.path.parent)
        wait_for(lambda: site.told(Code.RECORDING_GONE), "the alarm")
        site.add_steps(3)
    assert not site.notices.failed
    assert site.steps_in_files() == (5, 5)


def test_field_fault_18_reading_back_finds_a_file_that_only_looks_whole(site):
    with site.recorder:
        for _ in range(3):
            site.add_steps(1)
            site.wait_until_saved()
        with site.recorder.path.open("r+b") as file:
            file.seek(file.read().index(counter(1).data[:, 5].tobytes()))
            file.write(b"\x01")
    (failure,) = site.told(Code.RECORDING_UNVERIFIED)
    assert f"EEG a eeg has {2 * EACH} of {3 * EACH} samples" in failure.text
    assert site.notices.failed


@pytest.mark.parametrize(
    ("free_mb", "remaining_s", "is_fat", "code", "lasts"),
    [
        (1200, 900, False, None, None),
        (1200, 1100, False, Code.DISK_LOW, " 17 minutes"),
        (1200, np.inf, False, Code.DISK_LOW, " 17 minutes"),
        (60, 40, False, None, None),
        (60, 3000, False, Code.DISK_ALMOST_FULL, " 50 s"),
        (5000, np.inf, False, None, None),
        (50_000, 9000, True, Code.DISK_FAT32, " 143 minutes"),
    ],
)
def test_a_full_disk_is_foreseen(tmp_path, monkeypatch, free_mb, remaining_s, is_fat, code, lasts):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free_mb * 1e6))
    monkeypatch.setattr(space, "is_fat", lambda _: is_fat)
    forecast = space.DiskSpaceForecast(tmp_path / "a.xdf", notices := Notices())
    for second in range(10):
        forecast.step(second, 500_000 * second, 1_000_000 * second, remaining_s)
    told = notices.drain()
    assert codes(told) == ([code] if code else [])
    assert all(lasts in notice.text for notice in told)
