"""A process that belongs to a daemon, which starts it again if it crashes or hangs.

It can neither block its daemon nor outlive it.
"""

import contextlib
import multiprocessing
import multiprocessing.connection
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from dyadlink.notices import Code, Notice, Notices, Severity
from dyadlink.runtime import child_process
from dyadlink.runtime.child_process import Failure, SupervisorEvent
from dyadlink.runtime.clock import now
from dyadlink.runtime.log import add_entry, log_crash, log_path, site_log_path, without_secrets
from dyadlink.runtime.threads import Worker, ask_for_report, drain

FINISH_S = 20.0
EXIT_S = 3.0
# The wait before each new start. The crash after the last of them is final. Together they
# leave time to find a cable.
PAUSES_S = (0.0, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0, 60.0)
# After a run this long, earlier crashes are forgotten.
SOUND_RUN_S = 60.0
# How long its imports may take on a busy computer.
STARTING_S = 60.0
# A longer wait between two looks was the daemon's own, and is not held against the child.
MAX_LOOK_S = 0.5
# Past this many unread messages, the child has to wait.
MAX_UNREAD = 1000
POLL_S = 0.1

# What a child with nothing to say sends instead. `receive` leaves it out.
ALIVE = SupervisorEvent.ALIVE
# Among what `receive` gives: a new process, whose first message is the next one sent.
RESTARTED = SupervisorEvent.RESTARTED


class _Process:
    """One process, and the messages that are meant for it alone."""

    def __init__(
        self, name: str, serve: Callable[..., None], arguments: tuple[Any, ...], backlog: int
    ) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, self.theirs = context.Pipe()
        self.log_connection, self.their_log = context.Pipe(duplex=False)
        self.process = context.Process(
            target=child_process.run,
            args=(pickle.dumps(serve), self.theirs, self.their_log, site_log_path(), *arguments),
            name=name,
            daemon=True,
        )
        self.outbox: deque[object] = deque(maxlen=backlog)
        self.silent_s = 0.0
        self.has_spoken = False
        self.is_told_to_end = False
        self.is_over = False
        self.failure: Failure | None = None

    def wait_for_message(self, timeout_s: float) -> bool:
        """Whether there is one. A log entry also ends the wait."""
        connections = [self.connection]
        if not self.log_connection.closed:
            connections.append(self.log_connection)
        return self.connection in multiprocessing.connection.wait(connections, timeout_s)


class SupervisedProcess:
    """Runs `serve(connection, *arguments)`, which is to return when it is sent None.

    If it raises, dies, or sends nothing for `silent_s`, an alarm with `code` tells the operator
    that and `meanwhile`, and it is started again. When that is given up they are told `remedy`,
    and the run has failed if the child `is_vital`. A `DyadlinkError` before its very first message
    is final at once. What it logs goes to this process's log. Past `backlog` unsent messages, the
    oldest are dropped.
    """

    def __init__(
        self,
        name: str,
        serve: Callable[..., None],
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
        self._silent_s = silent_s
        self._meanwhile = meanwhile
        self._remedy = remedy
        self._is_vital = is_vital
        self._new_life = partial(_Process, name, serve, arguments, backlog)
        # The one that the owner knows of, and the one that runs.
        self._life = self._newest = self._new_life()
        self._inbox: deque[object] = deque()
        self._posted = threading.Event()
        self._come = threading.Event()
        self._started = threading.Event()
        self._ending = threading.Event()
        self._gone = threading.Event()
        self._sender = Worker(f"line to the {name}", self._send_all, notices)
        self._keeper = Worker(f"supervisor of the {name}", self._keep, notices, POLL_S)
        self._looked_s = now()
        self._is_closed = False
        self.restarts = 0

    def __enter__(self) -> Self:
        with child_process.ignoring_ctrl_c():
            self._keeper.__enter__()
            self._started.wait()
        self._sender.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed = True
        self._ending.set()
        if not self._newest.is_over:
            self._kill(self._newest)
        self._keeper.__exit__()
        self._sender.__exit__()
        self._life.connection.close()

    @property
    def pid(self) -> int | None:
        return self._newest.process.pid

    @property
    def is_up(self) -> bool:
        """False from a crash until the new process has said something."""
        return self._life.has_spoken and not self._life.is_over

    @property
    def is_down(self) -> bool:
        """True from a crash until `receive` gives `RESTARTED`. What is sent meanwhile is lost."""
        return self._life.is_over

    def send(self, message: object) -> None:
        """May be called from any thread, and never waits."""
        if not (life := self._life).is_over:
            life.outbox.append(message)
            self._posted.set()

    def receive(self, timeout_s: float = 0.0) -> list[Any]:
        """What it has said. Call this often, and from one thread: it is also the watch on hangs."""
        if timeout_s:
            self._come.wait(timeout_s)
            self._come.clear()
        messages = drain(self._inbox)
        for at, message in enumerate(messages):
            if isinstance(message, _Process):
                self._life = message
                messages[at] = RESTARTED
        life = self._life
        now_s = now()
        life.silent_s += min(now_s - self._looked_s, MAX_LOOK_S)
        self._looked_s = now_s
        patience_s = self._silent_s if life.has_spoken else max(self._silent_s, STARTING_S)
        if life.silent_s > patience_s and not (life.is_over or self._ending.is_set()):
            life.failure = Failure(f"has not answered for {patience_s:g} s")
            self._kill(life)
        return messages

    def finish(self, within_s: float = FINISH_S) -> list[Any]:
        """Asks it to end, and gives all that it still has to say."""
        self._ending.set()
        messages = []
        until_s = now() + within_s
        while not self._gone.is_set() and now() < until_s:
            self._posted.set()
            messages += self.receive(POLL_S)
        if not self._gone.is_set():
            self._newest.failure = Failure("hung")
            self._kill(self._newest)
            self._gone.wait(EXIT_S)
        return messages + self.receive()

    def _kill(self, life: _Process) -> None:
        if life.process.pid is not None:
            life.process.kill()

    def _send_all(self) -> None:
        self._posted.wait(POLL_S)
        self._posted.clear()
        life = self._life
        is_ending = self._ending.is_set()
        with contextlib.suppress(OSError):  # `_listen` is where its death is seen
            while life.outbox:
                life.connection.send(life.outbox.popleft())
            if is_ending and not life.is_told_to_end:
                life.is_told_to_end = True
                life.connection.send(None)

    def _keep(self) -> None:
        """One thread makes every start, because Linux ends a child with its thread."""
        if self._gone.is_set():
            return
        try:
            self._supervise()
        finally:
            self._started.set()
            self._gone.set()
            self._come.set()

    def _supervise(self) -> None:
        crashes = 0
        while True:
            began_s = now()
            life = self._newest
            failure = self._live(life)
            if failure is None or self._is_closed:
                return
            if failure.advice and not (self.restarts or life.has_spoken):
                self._give_up(failure.advice)
                return
            what = f"The {self._name} {without_secrets(failure.cause)}"
            see_log = _refer_to_log(what, failure)
            crashes = 1 if now() - began_s > SOUND_RUN_S else crashes + 1
            if crashes <= len(PAUSES_S) and not self._ending.is_set():
                text = f"{what}, and is being started again. {self._meanwhile}"
                self._notices.raise_alarm(self._code, text, see_log, subject=self._name)
                if not self._ending.wait(PAUSES_S[crashes - 1]):
                    self._newest = self._new_life()
                    self.restarts += 1
                    self._post(self._newest)
                    continue
            if self._ending.is_set():
                self._give_up(f"{what}, and the session ended without it.", see_log)
            else:
                text = f"{what}. It has failed {crashes} times in a row, and is not started again."
                self._give_up(f"{text} {self._meanwhile}", f"{self._remedy} {see_log}".strip())
            return

    def _give_up(self, text: str, remedy: str = "") -> None:
        self._notices.clear_alarm(self._code, subject=self._name)
        report = self._notices.fail if self._is_vital else self._notices.raise_alarm
        report(self._code, text, remedy, subject=self._name)

    def _live(self, life: _Process) -> Failure | None:
        """Runs one process to its end."""
        try:
            with life.theirs, life.their_log:
                child_process.start(life.process)
        except OSError as error:
            life.is_over = True
            life.log_connection.close()
            return Failure(f"could not be started ({error.strerror})")
        finally:
            self._started.set()
        has_said_goodbye = self._listen(life)
        life.is_over = True
        life.outbox.clear()
        # A driver that has died may never let it end by itself.
        life.process.join(EXIT_S if has_said_goodbye else POLL_S)
        code = life.process.exitcode
        life.process.kill()
        life.process.join(EXIT_S)
        self._read_log(life)
        life.log_connection.close()
        return (
            None if has_said_goodbye else life.failure or Failure(child_process.describe_exit(code))
        )

    def _listen(self, life: _Process) -> bool:
        """A process that stops in the middle of a message blocks this thread, and no other."""
        with contextlib.suppress(EOFError, OSError):
            while not self._is_closed:
                self._read_log(life)
                if len(self._inbox) >= MAX_UNREAD:
                    time.sleep(POLL_S)
                elif life.wait_for_message(POLL_S):
                    message = life.connection.recv()
                    if message is None:
                        return True
                    if isinstance(message, Failure):
                        life.failure = message
                        break
                    self._hear(life, message)
                elif not life.process.is_alive() and not life.connection.poll():
                    break
        return False

    def _read_log(self, life: _Process) -> None:
        """Takes what has come through the child's second pipe."""
        try:
            for _ in range(MAX_UNREAD):  # a flood must not keep its messages waiting
                if not life.log_connection.poll():
                    return
                message = life.log_connection.recv()
                if isinstance(message, Notice):
                    self._report_thread_crash(message)
                else:
                    add_entry(message)
        except (EOFError, OSError):
            life.log_connection.close()

    def _report_thread_crash(self, notice: Notice) -> None:
        severity = Severity.FAILURE if self._is_vital else Severity.WARNING
        text = f"In the {self._name}: {notice.text}"
        subject = f"{notice.subject} of the {self._name}"
        self._notices.add(Notice(notice.code, severity, text, notice.remedy, subject=subject))

    def _hear(self, life: _Process, message: object) -> None:
        if not life.has_spoken:
            text = f"The {self._name} is running again."
            self._notices.clear_alarm(self._code, text, subject=self._name)
        life.has_spoken = True
        life.silent_s = 0.0
        if message is not ALIVE:
            self._post(message)

    def _post(self, message: object) -> None:
        self._inbox.append(message)
        self._come.set()


def _refer_to_log(what: str, failure: Failure) -> str:
    """Logs a child's unexpected end. Returns the sentence that names the log."""
    if failure.advice is None:
        return f"Please {ask_for_report(log_crash(what))}."
    path = log_path()
    return f"The details are in {path}." if path else ""
