"""Where a protocol is at any time, computed from its steps and the operators' actions alone.

The actions are sorted by time and replayed through a state machine. So sites that know the same
actions agree, in whichever order they received them.

    from            to        on
    waiting         running   start
    running         paused    pause, or reaching a step that waits
    paused          running   resume
    running/paused  (same)    skip, which goes on to the next step
    running/paused  (same)    a jump (repeat or goto), to the first step of any block
    running/paused  finished  the end of the last step, or skipping it
    finished        running   a jump
"""

import bisect
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from dyadlink.config.protocol import BLOCK_END, FINISHED, MOVED
from dyadlink.errors import DyadlinkError
from dyadlink.protocol.schedule import ProtocolStep
from dyadlink.streaming.messages import OperatorAction

Phase = Literal["waiting", "running", "paused", "finished"]
# Times are kept to the microsecond, so that no sum of durations leaves a sliver of a block.
DIGITS = 6
JUMPS = ("repeat", "goto")
# Two like requests that are closer than this are one: a double click, or two operators at once.
SAME_ACTION_S = 1.0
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
                ranked.append((segment.start_s, _BLOCK_START_RANK, FINISHED))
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

    def latest_block(self, time_s: float) -> int | None:
        """The number of the block that runs at that time, or else of the last that ran, if any."""
        for segment in reversed(self.segments):
            has_run = segment.start_s <= time_s and segment.phase == "running"
            if has_run and not self.steps[segment.index].is_gap:
                return self.steps[segment.index].number
        return None

    def make_action(self, action: str, site: str, time_s: float, subject: int) -> OperatorAction:
        """Checks an operator's request, and returns the action that takes effect at `time_s`.

        `subject` is the number of the block to start at or jump to, or the index of the step to
        skip. If the same has just been asked for, it returns that earlier action.
        """
        wanted = self._read_request(action, site, time_s, subject)
        segment = self.at(time_s)
        # A short block can have reached the next wait already, and that needs its own resume.
        resumes_a_wait = action == "resume" and segment.phase == "paused"
        if self._doubles_the_last(wanted) and not resumes_a_wait:
            return self.applied[-1]
        if refusal := self._refusal(wanted, segment):
            raise DyadlinkError(refusal)
        return wanted

    def _read_request(self, action: str, site: str, time_s: float, subject: int) -> OperatorAction:
        match action:
            case "start" | "repeat" | "goto":
                return OperatorAction(time_s, action, site, self._first_step_of(subject))
            case "skip":
                return OperatorAction(time_s, action, site, max(0, subject))
            case "pause" | "resume":
                return OperatorAction(time_s, action, site)
        raise DyadlinkError(f"A protocol can {', '.join(MOVED)}, and nothing else.")

    def _doubles_the_last(self, action: OperatorAction) -> bool:
        """Whether an operator's action that was applied a moment before is the same as this one."""
        if not self.applied or not self.applied[-1].site:
            return False
        last = self.applied[-1]
        is_alike = (last.action, last.index) == (action.action, action.index)
        return is_alike and abs(action.time_s - last.time_s) < SAME_ACTION_S

    def _refusal(self, wanted: OperatorAction, segment: ProtocolSegment) -> str | None:
        """Says why an action cannot be made in that segment, or returns None if it can."""
        action = wanted.action
        phase = segment.phase
        if phase == "finished" and action not in JUMPS:
            return "The protocol has finished. Repeat a block, or stop the session."
        if action == "start" and phase != "waiting":
            return "The protocol has started already. Pause, resume, skip or go to a block."
        if action != "start" and phase == "waiting":
            return "The protocol has not started. Use `dyadlink protocol start`."
        if action == "pause" and phase == "paused":
            return "The protocol is paused already. Resume it when you are ready."
        if action == "resume" and phase != "paused":
            return "The protocol is not paused, so there is nothing to resume."
        if action == "skip" and wanted.index != segment.index:
            return (
                f"What was on when you asked is over anyway, and {self.steps[segment.index]} "
                "follows it. Skip again only if you mean to skip that."
            )
        return None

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
        elif action.action in JUMPS:
            text += f" to block {self.steps[action.index].number}"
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
            case "repeat" | "goto":
                is_possible = self._phase != "waiting" and action.index < len(self.steps)
                return is_possible and not self._doubles_the_last(action)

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
            case "repeat" | "goto":
                if self._phase == "finished":
                    self._phase = "running"
                self._enter_step(action.index)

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
