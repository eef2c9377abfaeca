"""The engine in a process of its own, so that it can hold up neither audio nor recording."""

import os
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection

from threadpoolctl import threadpool_limits

from dyadlink.analysis_online.engine import Engine, Window
from dyadlink.analysis_online.trf import Trf
from dyadlink.background import explain
from dyadlink.signals import Floats, Signal

# A backlog that would take longer than this to work through is skipped instead.
MAX_CATCH_UP_S = 1.0
TRFS_EVERY_S = 2.0
# How long a pause in the daemon's sending means that the backlog has all come.
DRAIN_S = 0.002

# A hop's number, and every signal's samples in it.
Hop = tuple[int, dict[Signal, Floats]]


@dataclass(frozen=True)
class Answer:
    windows: list[Window]
    trfs: dict[str, dict[str, Trf]] | None = None
    skipped_hops: int = 0
    error: str | None = None


def serve(daemon: Connection) -> None:
    """Takes the engine's arguments, then hops, then None."""
    if hasattr(os, "nice"):
        os.nice(5)
    try:
        if (settings := daemon.recv()) is not None:
            with threadpool_limits(1):  # BLAS's threads spin, and would take the audio's core
                _work(daemon, Engine(*settings))
    except (EOFError, ConnectionError):
        return
    except Exception as error:
        daemon.send(Answer([], error=explain(error, "engine")))
    daemon.send(None)


def _work(daemon: Connection, engine: Engine) -> None:
    following, hop_cost_s, trfs_s, ending = 0, 0.001, time.monotonic(), False
    while not ending:
        received: list[Hop | None] = [daemon.recv()]
        while received[-1] is not None and daemon.poll(DRAIN_S):
            received.append(daemon.recv())
        ending = received[-1] is None
        affordable = max(1, int(MAX_CATCH_UP_S / hop_cost_s))
        windows, skipped = [], 0
        for number, data in [hop for hop in received if hop is not None][-affordable:]:
            windows += engine.skip(number - following)
            skipped += number - following
            # Processor time: being paused or pushed aside says nothing about what a hop costs.
            began_s = time.process_time()
            windows += engine.push(data)
            hop_cost_s += (max(time.process_time() - began_s, 1e-5) - hop_cost_s) / 16
            following = number + 1
        trfs = None
        if ending or time.monotonic() - trfs_s >= TRFS_EVERY_S:
            trfs, trfs_s = engine.trfs(), time.monotonic()
        daemon.send(Answer(windows, trfs, skipped))
