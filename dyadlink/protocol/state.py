"""Where a protocol is at any time, computed from its steps and the operators' actions alone.

The actions are sorted by time and replayed through a state machine. So sites that know the same
actions agree, in whichever order they received them.

    from            to        on
    waiting         running   start
    running         paused    pause, or reaching a step that waits
    paused          running   resume
    running/paused  (same)    skip, which goes on to the next step
    running/paused  finished  the end of the last step, or skipping it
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
# The order of markers that have the same time.
_BLOCK_END_RANK = 0
_ACTION_RANK = 1
_BLOCK_START_RANK = 2


@dataclass(frozen=True)
class ProtocolSegment:
    """A time span with one phase and one step, of which `done_s` are over when the span starts."""

    start_s: float
    end_s: float
    phase: Phase
    index: int  # of the step
    done_s: float


class ProtocolState:
    """The whole timeline of a protocol, past and future, as it is if no further action comes.

    `segments` cover all time, in seconds from the session's start. `applied` are the actions that
    changed something. It does not change once it is made: a new action makes a new state.
    """

    def __init__(
        self, steps: list[ProtocolStep], seed: int, actions: Iterable[OperatorAction]
    ) -> None:
        self.steps = steps
        self.seed = seed
        self.segments: list[ProtocolSegment] = []
        self.applied: list[OperatorAction] = []

        # The state machine, which runs only here.
        self._phase: Phase = "waiting"
        self._since_s = -math.inf
        self._index = 0
        self._done_s = 0.0
        for action in sorted(actions):
            self._run_until(action.time_s)
            self._apply(action)
        self._run_until(math.inf)
        self._end_segment(math.inf)

    def at(self, time_s: float) -> ProtocolSegment:
        """The segment at that time."""
        return self.ahead(time_s, 1)[0]

    def ahead(self, time_s: float, count: int) -> list[ProtocolSegment]:
        """The segment at that time, and those that follow it: `count` in all."""
        first = bisect.bisect_right(self.segments, time_s, key=lambda segment: segment.end_s)
        return self.segments[first : first + count]

    def diverges_at(self, other: "ProtocolState") -> float:
        """The time up to which the two are the same."""
        in_only_one = set(self.applied) ^ set(other.applied)
        return min((action.time_s for action in in_only_one), default=math.inf)

    def markers(self) -> list[tuple[float, str]]:
        """The time and text of every marker, in order."""
        ranked = [(action.time_s, _ACTION_RANK, self._marker_of(action)) for action in self.applied]
        for segment in self.segments:
            if segment.phase == "finished":
                ranked.append((segment.start_s, _BLOCK_START_RANK, "protocol finished"))
            elif segment.phase == "running":
                step = self.steps[segment.index]
                if not step.is_gap:
                    ranked.append((segment.start_s, _BLOCK_START_RANK, step.label.marker))
                    ranked.append((segment.end_s, _BLOCK_END_RANK, BLOCK_END))
        return [(time_s, text) for time_s, _, text in sorted(ranked)]

    def stimuli(self, from_s: float, until_s: float) -> Iterator[tuple[float, str]]:
        """Yields the time and name of each stimulus that begins in this half-open range."""
        for segment in self.ahead(from_s, len(self.segments)):
            if segment.start_s >= until_s:
                return
            if segment.phase != "running":
                continue
            step_zero_s = segment.start_s - segment.done_s  # as if the step had never been paused
            step_from_s = max(from_s, segment.start_s) - step_zero_s
            step_until_s = min(until_s, segment.end_s) - step_zero_s
            step = self.steps[segment.index]
            for in_step_s, name in step.stimuli(self.seed, step_from_s, step_until_s):
                yield round(step_zero_s + in_step_s, DIGITS), name

    def make_action(self, action: str, site: str, time_s: float, subject: int) -> OperatorAction:
        """Checks an operator's request, and returns the action that takes effect at `time_s`.

        `subject` is the number of the block to start at, or the index of the step to skip.
        """
        segment = self.at(time_s)
        if action not in MOVED:
            raise DyadlinkError(f"A protocol can {', '.join(MOVED)}, and nothing else.")
        if segment.phase == "finished":
            raise DyadlinkError("The protocol has finished. Stop the session when you are ready.")
        if action == "start":
            if segment.phase != "waiting":
                raise DyadlinkError("The protocol has started already. Pause, resume or skip.")
            return OperatorAction(time_s, "start", site, self._first_step_of(subject))
        if segment.phase == "waiting":
            raise DyadlinkError("The protocol has not started. Use `dyadlink protocol start`.")
        if action == "pause":
            if segment.phase == "paused":
                raise DyadlinkError("The protocol is paused already. Resume it when you are ready.")
            return OperatorAction(time_s, "pause", site)
        if action == "resume":
            if segment.phase != "paused":
                raise DyadlinkError("The protocol is not paused, so there is nothing to resume.")
            return OperatorAction(time_s, "resume", site)
        if subject != segment.index:
            raise DyadlinkError(
                f"Nothing was skipped, since {self.steps[segment.index]} would have been hit, and "
                "not what was on when you asked. Skip again if you mean that."
            )
        return OperatorAction(time_s, "skip", site, segment.index)

    def _first_step_of(self, block_number: int) -> int:
        for index, step in enumerate(self.steps):
            if step.number == block_number:
                return index
        raise DyadlinkError(f"Give a block from 1 to {self.steps[-1].number}.")

    def _marker_of(self, action: OperatorAction) -> str:
        text = f"protocol {MOVED[action.action]}"
        if action.site:
            text += f" by {action.site}"
        if action.action == "start":
            text += f" with seed {self.seed}"
        return text

    def _is_applicable(self, action: OperatorAction) -> bool:
        match action.action:
            case "start":
                return self._phase == "waiting" and action.index < len(self.steps)
            case "pause":
                return self._phase == "running"
            case "resume":
                return self._phase == "paused"
            case "skip":  # it names its step, so two operators who skip at once skip only one
                return self._phase in ("running", "paused") and action.index == self._index

    def _apply(self, action: OperatorAction) -> None:
        if not self._is_applicable(action):
            return
        self.applied.append(action)
        self._end_segment(action.time_s)
        match action.action:
            case "start":
                self._phase = "running"
                self._index = action.index
                # A start by an operator does not wait for an operator again.
                if not action.site:
                    self._enter_step(action.index)
            case "pause":
                self._phase = "paused"
            case "resume":
                self._phase = "running"
            case "skip":
                self._enter_step(self._index + 1)

    def _run_until(self, time_s: float) -> None:
        """Lets the steps run out, one after another, up to that time."""
        while self._phase == "running":
            left_s = self.steps[self._index].duration_s - self._done_s
            end_s = round(self._since_s + left_s, DIGITS)
            if end_s > time_s:
                return
            self._end_segment(end_s)
            self._enter_step(self._index + 1)

    def _enter_step(self, index: int) -> None:
        self._index = index
        self._done_s = 0.0
        if index == len(self.steps):
            self._phase = "finished"
        elif self.steps[index].waits:
            self._phase = "paused"

    def _end_segment(self, end_s: float) -> None:
        since_s = self._since_s
        self._since_s = end_s
        if end_s > since_s:
            self.segments.append(
                ProtocolSegment(since_s, end_s, self._phase, self._index, self._done_s)
            )
        if self._phase == "running":
            self._done_s = round(self._done_s + end_s - since_s, DIGITS)
