"""Runs a study's jobs on this computer or on a Dask cluster."""

import contextlib
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import TypeVar

import joblib
import mne
import numpy as np
from threadpoolctl import threadpool_limits

from dyadlink.errors import DyadlinkError
from dyadlink.export.progress import Progress
from dyadlink.runtime.log import log_crash
from dyadlink.runtime.threads import ask_for_report, describe_error

T = TypeVar("T")

CONNECT_TIMEOUT_S = 10


def seeded_rng(seed: int, *names: str) -> np.random.Generator:
    """Returns a generator that depends only on the seed and the names.

    So a result does not depend on which worker computes it, or on what else is analysed.
    """
    name_bytes = "\0".join(names).encode(errors="replace")
    return np.random.default_rng([seed, *name_bytes])


@dataclass(frozen=True)
class _Crash:
    """A job's unexpected error as text, which any worker can send back."""

    description: str
    traceback: str


class Workers:
    """Runs jobs in parallel with joblib. A job that fails does not stop the others.

    `faults` has a message for everything that was left out, which is also passed to `on_fault`.
    """

    def __init__(self, n_jobs: int, progress: Progress, on_fault: Callable[[str], None]) -> None:
        self._n_jobs = n_jobs
        self.progress = progress
        self._on_fault = on_fault
        self.faults: list[str] = []

    def run(self, step: str, jobs: Mapping[str, Callable[[], T]]) -> dict[str, T]:
        """Returns the results of the jobs that succeeded, in the jobs' order.

        Each job is named after its session or participant. `step` labels the progress bar.
        """
        outcomes = self._run_all(step, jobs)
        results = {}
        for name in jobs:
            outcome = outcomes[name]
            if isinstance(outcome, DyadlinkError):
                self.exclude(name, str(outcome))
            elif isinstance(outcome, _Crash):
                log = log_crash(f"The job for {name} failed", outcome.traceback)
                self.exclude(name, f"It gave {outcome.description}. Please {ask_for_report(log)}.")
            else:
                results[name] = outcome
        return results

    def require_any(self, remaining: Sized) -> None:
        """Ends the analysis if everything has been left out."""
        if not remaining:
            raise DyadlinkError("Nothing is left to analyse. Fix what is named above.")

    def exclude(self, name: str, reason: str) -> None:
        """Reports that a session or participant takes no further part."""
        fault = f"{name} is left out. {reason}"
        self.faults.append(fault)
        self._on_fault(fault)

    def _run_all(
        self, step: str, jobs: Mapping[str, Callable[[], T]]
    ) -> dict[str, T | DyadlinkError | _Crash]:
        outcomes = {}
        self.progress(step, 0)
        parallel = joblib.Parallel(self._n_jobs, return_as="generator_unordered", batch_size=1)
        calls = (joblib.delayed(_attempt)(name, job) for name, job in jobs.items())
        try:
            with warnings.catch_warnings():
                # Between jobs, joblib replaces a worker whose memory has grown. Nothing is lost.
                warnings.filterwarnings("ignore", "A worker stopped while some jobs")
                for name, outcome in parallel(calls):
                    outcomes[name] = outcome
                    self.progress(step, len(outcomes) / len(jobs))
        except joblib.externals.loky.process_executor.TerminatedWorkerError:
            raise DyadlinkError(
                "A worker was killed, as happens when memory runs out. Run the same command with "
                "fewer --jobs: it resumes from where it was."
            ) from None
        return outcomes


def _attempt(name: str, job: Callable[[], T]) -> tuple[str, T | DyadlinkError | _Crash]:
    """Runs one job, in a worker. Returns its name, and its result or its error."""
    try:
        # One thread, so that sums are rounded alike wherever a job runs.
        with threadpool_limits(1), mne.use_log_level("error"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return name, job()
    except DyadlinkError as error:
        return name, error
    except MemoryError:
        return name, DyadlinkError("There was not enough memory. Try again with fewer --jobs.")
    except Exception as error:  # or one odd recording would cost the whole study
        return name, _Crash(describe_error(error), traceback.format_exc())


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Makes `Workers` use the workers of the Dask scheduler at `address`, if there is one."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise DyadlinkError('--cluster needs Dask: pip install "dyadlink[dask]".') from None
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S)
    except (OSError, ValueError):
        raise DyadlinkError(
            f"No Dask scheduler answers at {address}. Start one, and give its address as "
            "tcp://host:8786."
        ) from None
    with client, joblib.parallel_config("dask"):
        # With one thread in all, joblib would silently do the work on this computer.
        if sum(client.nthreads().values()) < 2:
            raise DyadlinkError(f"The scheduler at {address} has under two workers. Start more.")
        yield
