import threading

import pytest

from dyadlink.runtime.threads import BackgroundJob


def test_a_job_that_hangs_times_out_and_can_be_waited_for_again():
    released = threading.Event()
    job = BackgroundJob("hanging", released.wait)
    assert not job.wait(0)
    released.set()
    assert job.wait(60)
    job.raise_error()


def test_a_jobs_error_is_raised_in_the_thread_that_waits():
    job = BackgroundJob("failing", lambda: 1 / 0)
    assert job.wait(60)
    with pytest.raises(ZeroDivisionError):
        job.raise_error()
