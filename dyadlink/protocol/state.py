"""Where a protocol is at any time: a function of its steps and of the operators' moves alone.

Sites that know the same moves therefore agree, in whichever order they heard of them.
"""

import bisect
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from dyadlink.config.protocol import BLOCK_END, MOVED
from dyadlink.errors import DyadlinkError
from dyadlink.protocol.schedule import ProtocolStep
from dyadlink.streaming.messages import OperatorAction

Phase = Literal["waiting", "running", "paused", "finished"]
# Times are kept to the microsecond, so that no sum of durations leaves a sliver of a block.
DIGITS = 6


@dataclass(frozen=True)
class ProtocolSegment:
    """A time in which nothing changes. By `start_s`, `done_s` of the step at `index` are over."""

    start_s: float
    end_s: float
    phase: Phase
    index: int
    done_s: float


class ProtocolState:
    """Times count from the session's start. `taken` are the moves that changed something."""

    def __init__(
        self, steps: list[ProtocolStep], seed: int, moves: Iterable[OperatorAction]
    ) -> None:
        self.steps = steps
        self.seed = seed
        self.segments: list[ProtocolSegment] = []
        self.applied: list[OperatorAction] = []
        self._phase: Phase = "waiting"
        self._since_s = -math.inf
        self._index = 0
        self._done_s = 0.0
        for move in sorted(moves):
            self._run_until(move.time_s)
            self._take(move)
        self._run_until(math.inf)
        self._close(math.inf)

    def at(self, time_s: float) -> ProtocolSegment:
        return self.ahead(time_s, 1)[0]

    def ahead(self, time_s: float, count: int) -> list[ProtocolSegment]:
        """The stretch at that time, and those that follow it."""
        first = bisect.bisect_right(self.segments, time_s, key=lambda stretch: stretch.end_s)
        return self.segments[first : first + count]

    def diverges_at(self, other: "ProtocolState") -> float:
        """The time up to which the two are the same."""
        return min((move.time_s for move in {*self.applied} ^ {*other.applied}), default=math.inf)

    def markers(self) -> list[tuple[float, str]]:
        """All of them, in order, as they will be if no further move is made."""
        ranked = [(move.time_s, 1, self._describe(move)) for move in self.applied]
        for stretch in self.segments:
            if stretch.phase == "finished":
                ranked.append((stretch.start_s, 2, "protocol finished"))
            elif stretch.phase == "running" and not (step := self.steps[stretch.index]).is_gap:
                ranked += [(stretch.start_s, 2, step.label.marker), (stretch.end_s, 0, BLOCK_END)]
        return [(time_s, text) for time_s, _, text in sorted(ranked)]

    def stimuli(self, from_s: float, until_s: float) -> Iterator[tuple[float, str]]:
        for stretch in self.ahead(from_s, len(self.segments)):
            if stretch.start_s >= until_s:
                return
            if stretch.phase == "running":
                zero_s = stretch.start_s - stretch.done_s
                span = (max(from_s, stretch.start_s) - zero_s, min(until_s, stretch.end_s) - zero_s)
                for at_s, name in self.steps[stretch.index].stimuli(self.seed, *span):
                    yield round(zero_s + at_s, DIGITS), name

    def make_action(self, action: str, site: str, time_s: float, subject: int) -> OperatorAction:
        """What an operator asks for, to act at `time_s`.

        `subject` is the number of the block to start at, or the index of the step to skip.
        """
        then = self.at(time_s)
        if action not in MOVED:
            raise DyadlinkError(f"A protocol can {', '.join(MOVED)}, and nothing else.")
        if then.phase == "finished":
            raise DyadlinkError("The protocol has finished. Stop the session when you are ready.")
        if action == "start":
            if then.phase != "waiting":
                raise DyadlinkError("The protocol has started already. Pause, resume or skip.")
            firsts = [at for at, step in enumerate(self.steps) if step.number == subject]
            if not firsts:
                raise DyadlinkError(f"Give a block from 1 to {self.steps[-1].number}.")
            return OperatorAction(time_s, "start", site, firsts[0])
        if then.phase == "waiting":
            raise DyadlinkError("The protocol has not started. Use `dyadlink protocol start`.")
        if action == "pause":
            if then.phase == "paused":
                raise DyadlinkError("The protocol is paused already. Resume it when you are ready.")
            return OperatorAction(time_s, "pause", site)
        if action == "resume":
            if then.phase != "paused":
                raise DyadlinkError("The protocol is not paused, so there is nothing to resume.")
            return OperatorAction(time_s, "resume", site)
        if subject != then.index:
            raise DyadlinkError(
                f"Nothing was skipped, since {self.steps[then.index]} would have been hit, and "
                "not what was on when you asked. Skip again if you mean that."
            )
        return OperatorAction(time_s, "skip", site, then.index)

    def _describe(self, move: OperatorAction) -> str:
        text = f"protocol {MOVED[move.action]}" + f" by {move.site}" * bool(move.site)
        return text + f" with seed {self.seed}" * (move.action == "start")

    def _take(self, move: OperatorAction) -> None:
        phase = self._phase
        is_on = self._phase in ("running", "paused")
        applies = {
            "start": phase == "waiting" and move.index < len(self.steps),
            "pause": phase == "running",
            "resume": phase == "paused",
            # It names its step, so two operators who skip at once skip only one.
            "skip": is_on and move.index == self._index,
        }
        if not applies[move.action]:
            return
        self.applied.append(move)
        self._close(move.time_s)
        if move.action == "start":
            self._phase = "running"
            self._index = move.index
            if not move.site:  # otherwise an operator has just said to go on
                self._enter(move.index)
        elif move.action == "skip":
            self._enter(self._index + 1)
        else:
            self._phase = "paused" if move.action == "pause" else "running"

    def _run_until(self, time_s: float) -> None:
        while self._phase == "running":
            left_s = self.steps[self._index].duration_s - self._done_s
            end_s = round(self._since_s + left_s, DIGITS)
            if end_s > time_s:
                return
            self._close(end_s)
            self._enter(self._index + 1)

    def _enter(self, index: int) -> None:
        self._index = index
        self._done_s = 0.0
        if index == len(self.steps):
            self._phase = "finished"
        elif self.steps[index].waits:
            self._phase = "paused"

    def _close(self, end_s: float) -> None:
        since_s = self._since_s
        self._since_s = end_s
        if end_s > since_s:
            self.segments.append(
                ProtocolSegment(since_s, end_s, self._phase, self._index, self._done_s)
            )
        if self._phase == "running":
            self._done_s = round(self._done_s + end_s - since_s, DIGITS)
