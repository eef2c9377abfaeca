"""Errors are planted in every kind of thread and process, and must be found in the log."""

import errno
import logging
import os
import re
import sys
import threading
import warnings

import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notice, Notices, Severity
from dyadlink.runtime import log, log_file
from dyadlink.runtime.log import flush_log, log_error, log_notice, site_log
from dyadlink.runtime.supervisor import RESTARTED, SupervisedProcess
from dyadlink.runtime.threads import Worker, crash_notice, reporting_thread_crashes
from dyadlink.streaming.transport.keys import new_keys, write_keys
from rig.children import planted_error, serve
from rig.waiting import wait_for

LOW_DISK = Notice(Code.DISK_LOW, Severity.ALARM, "Väinö's disk is low.", "Free some.", "a")
TRACEBACK = re.compile(r"Traceback .*in planted_error\n.*ZeroDivisionError: planted", re.DOTALL)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(log_file, "log_folders", lambda: [tmp_path / "user"])
    return tmp_path / "out" / "a.log"


def read(path):
    return path.read_text("utf-8")


def caught():
    with pytest.raises(ZeroDivisionError) as raised:
        planted_error()
    return raised.value


def run_thread(target):
    thread = threading.Thread(target=target)
    thread.start()
    thread.join()


def test_each_run_appends_a_header_and_its_notices(tmp_path):
    for _ in range(2):
        with site_log(tmp_path, "a/b"):
            log_notice(LOW_DISK)
    header = r"=== dyadlink \d\S+, site 'a/b', Python 3\S+, .+, \d{4}-\S+\n"
    line = r"[\d-]{10} [\d:.]{12} ALARM disk_low \[a\] Väinö's disk is low. Free some.\n"
    assert re.fullmatch(2 * (header + line), read(tmp_path / "a%2Fb.log"))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not move an open file")
def test_a_log_whose_folder_was_renamed_is_put_back_beside_the_recording(tmp_path):
    with site_log(tmp_path / "out", "a"):
        log_notice(LOW_DISK)
        wait_for((tmp_path / "out/a.log").exists, "the log")
        (tmp_path / "out").rename(tmp_path / "renamed")
        (tmp_path / "out").mkdir()  # as the recorder does
    assert "ALARM disk_low" in read(tmp_path / "out/a.log")


def test_a_workers_error_is_one_notice_that_names_the_log(path):
    notices = Notices()
    with site_log(path.parent, "a"), Worker("cook", planted_error, notices, code=Code.LINK_DOWN):
        (notice,) = wait_for(notices.drain, "the notice")
    assert (notice.code, notice.severity) == (Code.LINK_DOWN, Severity.FAILURE)
    assert str(path) in notice.remedy
    assert "\n" not in notice.message
    assert TRACEBACK.search(read(path))


def test_errors_that_nobody_catches_reach_the_log_and_not_the_terminal(path, capfd):
    class Faulty:
        def __del__(self):
            raise KeyError("in a destructor")

    hooks = (threading.excepthook, sys.unraisablehook, warnings.showwarning)
    with site_log(path.parent, "a"), warnings.catch_warnings(action="always"):
        run_thread(planted_error)
        Faulty()
        warnings.warn("planted warning", stacklevel=1)
        logging.getLogger("asyncio").error("In a task", exc_info=OSError("in a task"))
    assert TRACEBACK.search(read(path))
    for text in ("KeyError: 'in a destructor'", "planted warning", "OSError: in a task"):
        assert text in read(path)
    assert capfd.readouterr() == ("", "")
    assert hooks == (threading.excepthook, sys.unraisablehook, warnings.showwarning)


def test_a_bare_threads_error_becomes_a_notice(path):
    told = []
    with site_log(path.parent, "a"), reporting_thread_crashes(told.append):
        run_thread(planted_error)
    assert [notice.code for notice in told] == [Code.THREAD_CRASHED]
    assert str(path) in told[0].remedy


def test_the_main_threads_error_names_the_sites_log_after_that_has_closed(path):
    with pytest.raises(ZeroDivisionError) as raised, site_log(path.parent, "a"):
        planted_error()
    assert str(path) in crash_notice(raised.value, "command").remedy
    assert TRACEBACK.search(read(path))


def test_an_error_that_the_operator_can_put_right_keeps_its_own_words(path):
    with site_log(path.parent, "a"):
        notice = crash_notice(DyadlinkError("No card. Plug it in."), "cook")
    assert notice.message == "No card. Plug it in."
    assert "Traceback" not in read(path)


@pytest.mark.parametrize(
    ("order", "code", "in_log"),
    [
        ("raise", Code.ENGINE_DOWN, TRACEBACK),
        ("raise in a thread", Code.THREAD_CRASHED, TRACEBACK),
        ("crash natively", Code.ENGINE_DOWN, r'children.py", line \d+ in serve'),
    ],
)
def test_a_childs_error_reaches_the_sites_log(path, capfd, order, code, in_log):
    notices = Notices()
    with (
        site_log(path.parent, "a"),
        SupervisedProcess("cook", serve, (), notices, Code.ENGINE_DOWN) as child,
    ):
        child.send("warn")
        child.send(order)
        notice = wait_for(notices.drain, "the notice")[0]
        if code is Code.ENGINE_DOWN:
            wait_for(lambda: RESTARTED in child.receive(), "the restart")
        child.finish()
    assert notice.code is code
    assert str(path) in notice.remedy
    assert re.search(in_log, read(path))
    assert order == "crash natively" or "planted warning" in read(path)
    assert capfd.readouterr() == ("", "")


def test_a_flood_is_cut_off_and_leaves_room_for_a_traceback(path, monkeypatch):
    monkeypatch.setattr(log_file, "MAX_BYTES", 10_000)
    with site_log(path.parent, "a"):
        for _ in range(5000):
            log_notice(LOW_DISK)
        log_error(caught(), "Late")
    assert path.stat().st_size < 12_000
    assert TRACEBACK.search(read(path))


def test_a_hung_disk_holds_up_nobody_and_costs_bounded_memory(path, monkeypatch):
    answers = threading.Event()
    write = log_file.LogFile._write_to
    monkeypatch.setattr(log_file.LogFile, "_write_to", lambda *a: answers.wait(60) and write(*a))
    monkeypatch.setattr(log, "FLUSH_S", 0.05)
    monkeypatch.setattr(log, "MAX_QUEUED", 10)
    with site_log(path.parent, "a"):
        (writer,) = (thread for thread in threading.enumerate() if thread.name == "log")
        for _ in range(100):
            log_notice(LOW_DISK)
        assert log_error(caught(), "Meanwhile") == path
    assert not path.exists()
    answers.set()
    writer.join()
    assert read(path).count("disk_low") == 10
    assert "90 entries" in read(path)
    assert TRACEBACK.search(read(path))


def test_what_a_full_disk_refused_is_written_once_there_is_space(path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with site_log(path.parent, "a"):
        with monkeypatch.context() as full:
            full.setattr(os, "write", refuse)
            log_notice(LOW_DISK)
            flush_log()
        log_notice(LOW_DISK)
    assert read(path).count("disk_low") == 2


def test_a_site_that_cannot_write_its_log_leaves_an_error_in_the_users_folder(path):
    path.parent.write_text("a file in the way")
    with site_log(path.parent, "a"):
        log_notice(LOW_DISK)
        flush_log()
        assert not (path.parents[1] / "user").exists()
        fallback = log_error(caught(), "Then")
    assert fallback.parent.name == "user"
    assert "disk_low" in read(fallback)
    assert TRACEBACK.search(read(fallback))


def test_no_secret_key_and_no_forged_line_gets_into_the_log(path, tmp_path):
    keys = new_keys()
    write_keys(tmp_path / "a.key", keys)
    with site_log(path.parent, "a"):
        notice = crash_notice(ValueError(f"bad key {keys.secret}"), "link")
        log_notice(Notice(Code.UNKNOWN, Severity.INFO, "one\n=== two \x1b[2J\ud800"))
    assert keys.secret not in read(path) + notice.message
    assert read(path).count("\n===") == 0
    assert "\x1b" not in read(path)


def test_outside_a_command_no_file_is_written(path, tmp_path, caplog):
    assert log_error(caught(), "In a library call") is None
    assert not list(tmp_path.iterdir())
    assert caplog.records[0].name.startswith("dyadlink.")
