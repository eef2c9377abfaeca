"""Describes a protocol and its state in words, for the operator."""

from collections.abc import Iterator

from dyadlink.config import Session
from dyadlink.config.protocol import Protocol
from dyadlink.errors import DyadlinkError
from dyadlink.protocol.schedule import make_steps
from dyadlink.protocol.state import ProtocolState
from dyadlink.streaming.messages import OperatorAction


def describe_position(state: ProtocolState, time_s: float) -> str:
    """A sentence on where the protocol is at that time."""
    return f"The protocol {_predicate(state, time_s)}"


def describe_action(state: ProtocolState, action: OperatorAction) -> str:
    """A sentence on where the protocol is once an action has taken effect."""
    return f"At {action.time_s:.3f} s: the protocol {_predicate(state, action.time_s)}"


def _predicate(state: ProtocolState, time_s: float) -> str:
    segment = state.at(time_s)
    if segment.phase == "waiting":
        return "has not started."
    if segment.phase == "finished":
        return "has finished. Stop the session when you are ready."
    step = state.steps[segment.index]
    left_s = step.duration_s - segment.done_s
    if segment.phase == "paused":
        return f"is paused in {step}, with {left_s:.0f} s left, until it is resumed."
    left_s -= time_s - segment.start_s
    return f"is in {step}, with {left_s:.0f} s left."


def protocol_of(session: Session) -> Protocol:
    """The session's protocol. Raises if it has none."""
    if session.protocol is None:
        raise DyadlinkError("This session file has no protocol. Add [protocol.blocks.NAME] tables.")
    return session.protocol


def timetable(session: Session, seed: int | None) -> Iterator[str]:
    """Yields the lines of a table of the blocks, as they come if nobody pauses or skips."""
    protocol = protocol_of(session)
    seed = protocol.seed if seed is None else seed
    if seed is None:
        yield "With no seed in the file, each session draws its own order. This is that of seed 0."
    yield f"{'block':>5}  {'start':>8}  {'seconds':>7}  marker"
    start_s = 0.0
    remarks = ""  # a gap has no line, so its remark goes on that of its block
    for step in make_steps(protocol, list(session.participants), seed or 0):
        if step.waits:
            remarks += " (waits for resume)"
        if not step.is_gap:
            if count := step.n_stimuli:
                remarks += f" ({count} {'stimuli' if count > 1 else 'stimulus'})"
            numbers = f"{step.number:5}  {start_s:8.1f}  {step.duration_s:7g}"
            yield f"{numbers}  {step.label.marker}{remarks}"
            remarks = ""
        start_s += step.duration_s
    minutes, seconds = divmod(round(start_s), 60)
    yield f"It takes {minutes} min {seconds} s."
