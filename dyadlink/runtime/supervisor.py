"""Runs a child process for a daemon, and starts it again if it crashes or hangs.

The child can neither block its daemon nor outlive it. Two pipes join them. Their own messages go
both ways on the first. The child's notices and log entries, with its tracebacks, come up the
second. `child_process.py` is the child's side.
"""

import contextlib
import multiprocessing
import multiprocessing.connection
import pickle
import threading
import time
from collections import deque
from functools import partial
from typing import Any, Self

from msgspec.structs import replace

from dyadlink.notices import Code, Notices, Severity
from dyadlink.runtime import child_process
from dyadlink.runtime.child_process import Failure, NoticeUpdate, Serve, SupervisorEvent
from dyadlink.runtime.clock import now
from dyadlink.runtime.log import add_entry, log_crash, log_path, site_log_path, without_secrets
from dyadlink.runtime.threads import Worker, ask_for_report, drain

# How long a child gets to finish its work, and then to exit.
FINISH_S = 20.0
EXIT_S = 3.0
# The wait before each restart. The crash after the last of them is final. Together they leave time
# to find a cable.
PAUSES_S = (0.0, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0, 60.0)
# After a run this long, earlier crashes are forgotten.
HEALTHY_RUN_S = 60.0
# How long a child's imports may take on a busy computer.
STARTING_S = 60.0
# A longer time between two calls of `receive` is the daemon's own delay, not the child's silence.
MAX_RECEIVE_INTERVAL_S = 0.5
# Past this many unread messages, the child has to wait.
MAX_UNREAD = 1000
POLL_S = 0.1

# What an idle child sends, to show that it does not hang. `receive` leaves it out.
ALIVE = SupervisorEvent.ALIVE
# Among what `receive` returns: there is a new process, whose first message is the next one sent.
RESTARTED = SupervisorEvent.RESTARTED


class _Process:
    """One run of the child: its process, its pipes, and the messages meant for it alone."""

    def __init__(self, name: str, serve: Serve, arguments: tuple[Any, ...], backlog: int) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, self._child_connection = context.Pipe()
        self.reports, self._child_reports = context.Pipe(duplex=False)
        pipes = (self._child_connection, self._child_reports)
        self.process = context.Process(
            target=child_process.run,
            args=(pickle.dumps(serve), *pipes, site_log_path(), *arguments),
            name=name,
            daemon=True,
        )
        self.outbox: deque[object] = deque(maxlen=backlog)
        self.silent_s = 0.0
        # True from its first message on.
        self.has_started = False
        self.is_told_to_end = False
        self.is_over = False
        self.failure: Failure | None = None

    def start(self) -> None:
        """Raises OSError if the system refuses."""
        # Our copies of the child's ends are closed, or its death would not end the pipes.
        with self._child_connection, self._child_reports:
            child_process.start(self.process)

    def kill(self) -> None:
        if self.process.pid is not None:
            self.process.kill()

    def wait_for_message(self, timeout_s: float) -> bool:
        """Returns whether there is one. A notice or a log entry also ends the wait."""
        connections = [self.connection]
        if not self.reports.closed:
            connections.append(self.reports)
        return self.connection in multiprocessing.connection.wait(connections, timeout_s)

    def reap(self, timeout_s: float) -> int | None:
        """Waits for it to exit, and then kills it. Returns its exit code, if it had one by then."""
        self.process.join(timeout_s)
        exit_code = self.process.exitcode
        self.process.kill()  # a driver that has died may never let it end by itself
        self.process.join(EXIT_S)
        return exit_code


class SupervisedProcess:
    """A child process that runs `serve(connection, notices, *arguments)`.

    `serve` must return when it receives None. What it adds to its `notices` appears in the
    daemon's, and what it logs in the daemon's log. Its alarms end if it crashes.

    If it raises, dies, or sends nothing for `silent_s`, it is started again, and an alarm with
    `code` says so and adds `meanwhile`. After too many crashes the alarm has `remedy`, and the run
    has failed if the child `is_vital`. A `DyadlinkError` before its very first message is final at
    once. Past `backlog` unsent messages, the oldest are dropped.

    Any thread may call `send`; one thread calls the rest. There are two threads of its own: one
    sends, and the other starts, reads from and reaps each process.
    """

    def __init__(
        self,
        name: str,
        serve: Serve,
        arguments: tuple[Any, ...],
        notices: Notices,
        code: Code,
        backlog: int = 10_000,
        *,
        silent_s: float = 30.0,
        meanwhile: str = "Everything else goes on.",
        remedy: str = "Start this site again to get it back.",
        is_vital: bool = True,
    ) -> None:
        self._name = name
        self._notices = notices
        self._code = code
        self._max_silent_s = silent_s
        self._meanwhile = meanwhile
        self._remedy = remedy
        self._is_vital = is_vital
        self._new_process = partial(_Process, name, serve, arguments, backlog)
        # They differ from a restart until `receive` has returned RESTARTED.
        self._newest = self._new_process()
        self._known_to_owner = self._newest
        self._inbox: deque[object] = deque()
        self._has_outgoing = threading.Event()
        self._has_incoming = threading.Event()
        self._launched = threading.Event()
        self._ending = threading.Event()
        self._ended = threading.Event()
        self._threads = contextlib.ExitStack()
        self._received_s = now()
        self._is_closed = False
        self.restarts = 0

    def __enter__(self) -> Self:
        sender = Worker(f"sender to the {self._name}", self._send_all, self._notices, restarts=True)
        supervisor = Worker(
            f"supervisor of the {self._name}", self._step, self._notices, POLL_S, restarts=True
        )
        self._threads.enter_context(sender)
        with child_process.ignoring_ctrl_c():
            self._threads.enter_context(supervisor)
            self._launched.wait()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed = True
        self._ending.set()
        if not self._newest.is_over:
            self._newest.kill()
        self._threads.close()
        self._known_to_owner.connection.close()

    @property
    def pid(self) -> int | None:
        return self._newest.process.pid

    @property
    def is_up(self) -> bool:
        """False from a crash until the new process has sent a message."""
        return self._known_to_owner.has_started and not self._known_to_owner.is_over

    @property
    def is_down(self) -> bool:
        """True from a crash until `receive` returns `RESTARTED`. What is sent meanwhile is lost."""
        return self._known_to_owner.is_over

    def send(self, message: object) -> None:
        """Queues a message for the child. Never waits."""
        child = self._known_to_owner
        if not child.is_over:
            child.outbox.append(message)
            self._has_outgoing.set()

    def receive(self, timeout_s: float = 0.0) -> list[Any]:
        """Returns the child's messages. Call it often, since it also detects a child that hangs."""
        if timeout_s:
            self._has_incoming.wait(timeout_s)
            self._has_incoming.clear()
        messages: list[Any] = []
        for message in drain(self._inbox):
            if isinstance(message, _Process):
                self._known_to_owner = message
                messages.append(RESTARTED)
            else:
                messages.append(message)
        self._kill_if_hung(self._known_to_owner)
        return messages

    def finish(self, within_s: float = FINISH_S) -> list[Any]:
        """Asks the child to end, and returns its last messages."""
        self._ending.set()
        messages = []
        until_s = now() + within_s
        while not self._ended.is_set() and now() < until_s:
            self._has_outgoing.set()
            messages += self.receive(POLL_S)
        if not self._ended.is_set():
            self._newest.failure = Failure("hung")
            self._newest.kill()
            self._ended.wait(EXIT_S)
        return messages + self.receive()

    def _kill_if_hung(self, child: _Process) -> None:
        now_s = now()
        child.silent_s += min(now_s - self._received_s, MAX_RECEIVE_INTERVAL_S)
        self._received_s = now_s
        if child.is_over or self._ending.is_set():
            return
        limit_s = self._max_silent_s if child.has_started else max(self._max_silent_s, STARTING_S)
        if child.silent_s > limit_s:
            child.failure = Failure(f"has not answered for {limit_s:g} s")
            child.kill()

    def _send_all(self) -> None:
        """The sending thread's step."""
        self._has_outgoing.wait(POLL_S)
        self._has_outgoing.clear()
        child = self._known_to_owner
        is_ending = self._ending.is_set()
        with contextlib.suppress(OSError):  # the other thread detects the child's death
            while child.outbox:
                child.connection.send(child.outbox.popleft())
            if is_ending and not child.is_told_to_end:
                child.is_told_to_end = True
                child.connection.send(None)

    def _step(self) -> None:
        """The supervising thread's step. It starts every child, since Linux ends one with it."""
        if self._ended.is_set():
            return
        try:
            self._supervise()
        finally:
            self._launched.set()
            self._ended.set()
            self._has_incoming.set()

    def _supervise(self) -> None:
        """Runs one process after another, until one ends well or there are to be no more."""
        n_crashes = 0
        while True:
            began_s = now()
            child = self._newest
            failure = self._run(child)
            if failure is None or self._is_closed:
                return
            self._notices.merge(self._name, unread=[], active=[])
            if failure.advice and not self.restarts and not child.has_started:
                self._give_up(failure.advice)
                return
            n_crashes = 1 if now() - began_s > HEALTHY_RUN_S else n_crashes + 1
            if not self._await_restart(failure, n_crashes):
                return
            self._newest = self._new_process()
            self.restarts += 1
            self._deliver(self._newest)

    def _await_restart(self, failure: Failure, n_crashes: int) -> bool:
        """Reports a crash and waits out its pause. False if there is to be no new process."""
        what = f"The {self._name} {without_secrets(failure.cause)}"
        see_log = _refer_to_log(what, failure)
        if n_crashes <= len(PAUSES_S) and not self._ending.is_set():
            text = f"{what}, and is being started again. {self._meanwhile}"
            self._notices.raise_alarm(self._code, text, see_log, subject=self._name)
            if not self._ending.wait(PAUSES_S[n_crashes - 1]):
                return True
        if self._ending.is_set():
            self._give_up(f"{what}, and the session ended without it.", see_log)
        else:
            text = f"{what}. It has failed {n_crashes} times in a row, and is not started again."
            self._give_up(f"{text} {self._meanwhile}", f"{self._remedy} {see_log}".strip())
        return False

    def _give_up(self, text: str, remedy: str = "") -> None:
        self._notices.clear_alarm(self._code, subject=self._name)
        report = self._notices.fail if self._is_vital else self._notices.raise_alarm
        report(self._code, text, remedy, subject=self._name)

    def _run(self, child: _Process) -> Failure | None:
        """Runs one process to its end. Returns None if it ended as it was asked to."""
        try:
            child.start()
        except OSError as error:
            child.is_over = True
            child.reports.close()
            return Failure(f"could not be started ({error.strerror})")
        finally:
            self._launched.set()
        has_ended_well = self._read_messages(child)
        child.is_over = True
        child.outbox.clear()
        exit_code = child.reap(EXIT_S if has_ended_well else POLL_S)
        self._read_reports(child)
        child.reports.close()
        if has_ended_well:
            return None
        return child.failure or Failure(child_process.describe_exit(exit_code))

    def _read_messages(self, child: _Process) -> bool:
        """Reads until the child ends. Returns whether it ended by sending None.

        A process that stops in the middle of a message blocks this thread, and no other.
        """
        with contextlib.suppress(EOFError, OSError):
            while not self._is_closed:
                self._read_reports(child)
                if len(self._inbox) >= MAX_UNREAD:
                    time.sleep(POLL_S)
                elif child.wait_for_message(POLL_S):
                    message = child.connection.recv()
                    if message is None:
                        return True
                    if isinstance(message, Failure):
                        child.failure = message
                        break
                    self._handle_message(child, message)
                elif not child.process.is_alive() and not child.connection.poll():
                    break
        return False

    def _read_reports(self, child: _Process) -> None:
        """Takes over the notices and log entries that have come through the second pipe."""
        try:
            for _ in range(MAX_UNREAD):  # a flood must not keep its messages waiting
                if not child.reports.poll():
                    return
                report = child.reports.recv()
                if isinstance(report, NoticeUpdate):
                    self._merge_notices(report)
                else:
                    add_entry(report)
        except (EOFError, OSError):
            child.reports.close()

    def _merge_notices(self, update: NoticeUpdate) -> None:
        """A failure outlasts its process, so it becomes the daemon's own. An alarm does not."""
        alarms = [alarm for alarm in update.active if alarm.severity is not Severity.FAILURE]
        unread = [notice for notice in update.unread if notice.severity is not Severity.FAILURE]
        self._notices.merge(self._name, unread, alarms)
        severity = Severity.FAILURE if self._is_vital else Severity.WARNING
        for notice in update.unread:
            if notice.severity is Severity.FAILURE:
                self._notices.add(replace(notice, severity=severity))

    def _handle_message(self, child: _Process, message: object) -> None:
        if not child.has_started:
            text = f"The {self._name} is running again."
            self._notices.clear_alarm(self._code, text, subject=self._name)
        child.has_started = True
        child.silent_s = 0.0
        if message is not ALIVE:
            self._deliver(message)

    def _deliver(self, message: object) -> None:
        self._inbox.append(message)
        self._has_incoming.set()


def _refer_to_log(what: str, failure: Failure) -> str:
    """Logs a child's unexpected end. Returns the sentence that names the log."""
    if failure.advice is None:
        return f"Please {ask_for_report(log_crash(what))}."
    path = log_path()
    return f"The details are in {path}." if path else ""
