"""Runs a study's jobs on this computer or on a Dask cluster, and keeps what they have found."""

import contextlib
import os
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import joblib
import mne
import numpy as np
from threadpoolctl import threadpool_limits

from dyadlink.errors import DyadlinkError
from dyadlink.export.progress import Progress
from dyadlink.runtime.log import log_crash
from dyadlink.runtime.threads import ask_for_report, describe_error

T = TypeVar("T")

# With the versions below, it names the cache's folder: other code starts a cache of its own.
FORMAT_VERSION = 2
LIBRARIES = ("dyadlink", "mne", "numpy", "scipy")
CONNECT_S = 10


@dataclass(frozen=True)
class Cache:
    """A step's key holds all that its result depends on. A half-written step is no step."""

    folder: Path

    def get(self, key: tuple[object, ...], compute: Callable[[], T]) -> T:
        versions = joblib.hash([version(name) for name in LIBRARIES])[:8]
        memory = joblib.Memory(self.folder / f"format-{FORMAT_VERSION}-{versions}", verbose=0)
        result: T = memory.cache(_step, ignore=["compute"])(repr(key), compute)
        return result


def _step(key: str, compute: Callable[[], T]) -> T:
    return compute()


def fingerprint(paths: tuple[Path, ...]) -> list[tuple[int, int] | None]:
    stats = (os.stat(path) if os.path.exists(path) else None for path in paths)
    return [stat and (stat.st_size, stat.st_mtime_ns) for stat in stats]


def generator(seed: int, *address: str) -> np.random.Generator:
    """The same numbers for the same names, whichever worker asks and whatever else is analysed."""
    return np.random.default_rng([seed, *"\0".join(address).encode(errors="replace")])


@dataclass(frozen=True)
class _Crash:
    """A job's unexpected error as text, which any worker can send back."""

    description: str
    traceback: str


class Workers:
    """`faults` gathers a sentence for each job that failed. The others go on."""

    def __init__(self, n_jobs: int, progress: Progress, on_fault: Callable[[str], None]) -> None:
        self._n_jobs = n_jobs
        self.progress = progress
        self._on_fault = on_fault
        self.faults: list[str] = []

    def run(self, what: str, jobs: Mapping[str, Callable[[], T]]) -> dict[str, T]:
        """Takes jobs by the name of whom they are about, and keeps their order."""
        results: dict[str, Any] = {}
        self.progress(what, 0)
        parallel = joblib.Parallel(self._n_jobs, return_as="generator_unordered", batch_size=1)
        try:
            with warnings.catch_warnings():
                # joblib replaces a worker that has grown, between two jobs. Nothing is lost.
                warnings.filterwarnings("ignore", "A worker stopped while some jobs")
                for name, result in parallel(map(joblib.delayed(_attempt), jobs, jobs.values())):
                    results[name] = result
                    self.progress(what, len(results) / len(jobs))
        except joblib.externals.loky.process_executor.TerminatedWorkerError:
            raise DyadlinkError(
                "A worker was killed, as happens when memory runs out. Run the same command with "
                "fewer --jobs: it goes on from where it was."
            ) from None
        for name in jobs:
            if isinstance(results[name], DyadlinkError):
                self.exclude(name, str(results.pop(name)))
            elif isinstance(results[name], _Crash):
                crash = results.pop(name)
                log = log_crash(f"The job for {name} failed", crash.traceback)
                self.exclude(name, f"It gave {crash.description}. Please {ask_for_report(log)}.")
        return {name: results[name] for name in jobs if name in results}

    def require(self, left: Sized) -> None:
        if not left:
            raise DyadlinkError("Nothing is left to analyse. Mend what is named above.")

    def exclude(self, name: str, why: str) -> None:
        self.faults.append(f"{name} is left out. {why}")
        self._on_fault(self.faults[-1])


def _attempt(name: str, job: Callable[[], T]) -> tuple[str, T | DyadlinkError | _Crash]:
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
    """Within it, `Workers` use that Dask scheduler's."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise DyadlinkError('--cluster needs Dask: pip install "dyadlink[dask]".') from None
    try:
        client = Client(address, timeout=CONNECT_S)
    except (OSError, ValueError):
        raise DyadlinkError(
            f"No Dask scheduler answers at {address}. Start one, and give its address as "
            "tcp://host:8786."
        ) from None
    with client, joblib.parallel_config("dask"):
        # With one thread in all, joblib would do the work here and say nothing.
        if sum(client.nthreads().values()) < 2:
            raise DyadlinkError(f"The scheduler at {address} has under two workers. Start more.")
        yield
