import contextlib
import os
import sys
import threading

import pytest

from dyadlink.notices import Notices
from dyadlink.runtime.priority import REAL_TIME_PRIORITY, ahead_of_other_programs
from dyadlink.runtime.threads import Worker


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid(), reason="Needs root on Linux.")
def test_the_daemon_runs_behind_the_audio_with_urgent_threads_first_and_steps_down_again():
    def priorities():
        threads = {thread.name: thread.native_id for thread in threading.enumerate()}
        return [os.sched_getparam(threads[name]).sched_priority for name in ("plain", "pressing")]

    with contextlib.ExitStack() as stack:
        for name in ("plain", "pressing"):
            stack.enter_context(Worker(name, int, Notices(), 0.05, urgent=name == "pressing"))
        with ahead_of_other_programs():
            plain, pressing = priorities()
        assert 0 < plain < pressing < REAL_TIME_PRIORITY
        assert priorities() == [0, 0]
