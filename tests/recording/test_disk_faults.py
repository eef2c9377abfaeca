"""A disk that fills, hangs, lies or goes away while a site records."""

import contextlib
import os
import shutil
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import pyxdf
import soundfile

from dyadlink.notices import Code, Notices, Severity
from dyadlink.recording.disk import backlog, space
from dyadlink.recording.recorder import Recorder
from dyadlink.signals import Block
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
    with site.recorder:
        site.add_steps(2)
        site.wait_until_saved()
        full.set()
        site.add_steps(50)
    assert site.told(Code.RECORDING_CUT, severity=Severity.FAILURE)
    assert not site.told(Code.RECORDING_VERIFIED)
    assert not site.told(Code.RECORDING_UNVERIFIED)
    assert site.notices.failed
    assert site.steps_in_files() == (2, 2)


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
