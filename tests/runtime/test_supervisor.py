import os
import subprocess
import sys
import tracemalloc

import psutil
import pytest

from dyadlink.notices import Code, Notices, Severity
from dyadlink.runtime import supervisor as supervision
from dyadlink.runtime.priority import ahead_of_other_programs
from dyadlink.runtime.supervisor import RESTARTED, SupervisedProcess
from rig.children import alive, serve
from rig.notices import select
from rig.waiting import wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Uses Linux's signals.")
DOWN = Code.ENGINE_DOWN


def answer(child, order):
    child.send(order)
    return wait_for(child.receive, f"an answer to {order}")


def test_each_kind_of_death_is_named_and_a_child_that_keeps_dying_gets_a_last_word(monkeypatch):
    monkeypatch.setattr(supervision, "PAUSES_S", (0, 0, 0.2))
    notices = Notices()
    with SupervisedProcess(
        "cook", serve, (), notices, DOWN, silent_s=1, meanwhile="We eat.", remedy="Dine."
    ) as child:
        assert answer(child, "hello") == ["hello"]
        for order in ("raise", "exit", "stop in mid-message"):
            assert answer(child, order) == [RESTARTED]
            assert not child.is_up
            assert answer(child, "hello") == ["hello"]
            assert not notices.active()
        assert not notices.failed
        psutil.Process(child.pid).kill()
        wait_for(lambda: notices.failed, "the last word")
        assert (child.finish(), child.restarts, child.is_down) == ([], 3, True)
    problems = [notice for notice in notices.drain() if notice.is_problem]
    assert {notice.code for notice in problems} == {DOWN}
    assert [notice.severity for notice in problems] == [Severity.ALARM] * 3 + [Severity.FAILURE]
    causes = ("ZeroDivisionError: planted", "exit code 3", "1 s", "SIGKILL")
    for notice, cause in zip(problems, causes, strict=True):
        assert cause in notice.text
        assert "We eat." in notice.text
    assert "Dine." in problems[-1].remedy


def test_a_child_that_cannot_begin_says_why_at_once():
    notices = Notices()
    with SupervisedProcess("cook", serve, (), notices, DOWN, is_vital=False) as child:
        child.send("refuse")
        (alarm,) = wait_for(notices.active, "its reason")
        assert (alarm.code, alarm.message) == (DOWN, "There is no card. Plug it in.")
        assert (child.finish(), child.restarts, notices.failed) == ([], 0, False)


def test_a_childs_alarm_lasts_until_it_is_cleared_or_the_child_dies():
    notices = Notices("a")

    def is_active():
        return select(notices.active(), Code.AUDIO_INTERFACE_STOPPED, site="a")

    with SupervisedProcess("cook", serve, (), notices, DOWN) as child:
        for ending in ("clear the alarm", "exit"):
            child.send("raise an alarm")
            wait_for(is_active, "the alarm")
            child.send(ending)
            wait_for(lambda: not is_active(), "its end")
    assert len(select(notices.drain(), Code.AUDIO_INTERFACE_STOPPED)) == 2
    assert not notices.failed


@pytest.mark.parametrize(
    ("is_vital", "severity"), [(True, Severity.FAILURE), (False, Severity.WARNING)]
)
def test_a_failure_in_a_childs_last_moment_fails_the_run_if_the_child_is_vital(is_vital, severity):
    notices = Notices()
    with SupervisedProcess("cook", serve, (), notices, DOWN, is_vital=is_vital) as child:
        child.send("report a failure")
        child.finish()
        (notice,) = notices.drain()
    assert (notice.code, notice.severity) == (Code.RESULTS_NOT_WRITTEN, severity)
    assert notices.failed == is_vital
    assert notices.active() == ([notice] if is_vital else [])


def test_a_stopped_child_costs_only_its_backlog_and_cannot_delay_the_end():
    notices = Notices()
    with SupervisedProcess("cook", serve, (), notices, DOWN, backlog=10) as child:
        answer(child, "hello")
        process = psutil.Process(child.pid)
        process.suspend()
        tracemalloc.start()
        for _ in range(1000):
            child.send(bytes(100_000))
        held, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert child.finish(0.2) == []
    assert held < 2_000_000
    assert [(alarm.code, alarm.severity) for alarm in notices.active()] == [
        (DOWN, Severity.FAILURE)
    ]
    assert not process.is_running()


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid(), reason="Needs root on Linux.")
def test_a_child_that_is_started_during_a_recording_has_ordinary_priority():
    with SupervisedProcess("cook", serve, (), Notices(), DOWN) as child, ahead_of_other_programs():
        assert os.sched_getscheduler(0) == os.SCHED_RR
        assert answer(child, "exit") == [RESTARTED]
        assert answer(child, "policy") == [os.SCHED_OTHER]


def test_no_child_outlives_a_killed_daemon_whether_idle_stuck_or_stopped():
    stuck = "hold the interpreter"
    plain = "do without Linux"
    orders = [stuck, "hello,stop in mid-message", f"{plain},hello", f"{plain},{stuck}"]
    command = [sys.executable, "-m", "rig.children", *orders]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as daemon:
        assert daemon.stdout.readline() == b"ready\n"
        children = psutil.Process(daemon.pid).children()
        daemon.kill()

    try:
        assert len(children) >= len(orders)
        wait_for(lambda: not alive(children), "the children to end", 20)
    finally:
        for child in alive(children):
            child.kill()
