"""A protocol in words, for the operator."""

from collections.abc import Iterator

from dyadlink.config import Session
from dyadlink.config.protocol import Protocol
from dyadlink.errors import DyadlinkError
from dyadlink.protocol.schedule import make_steps
from dyadlink.protocol.state import ProtocolState
from dyadlink.streaming.messages import OperatorAction


def describe_position(course: ProtocolState, time_s: float) -> str:
    stretch = course.at(time_s)
    if stretch.phase == "waiting":
        return "The protocol has not started."
    if stretch.phase == "finished":
        return "The protocol has finished. Stop the session when you are ready."
    step = course.steps[stretch.index]
    left_s = step.duration_s - stretch.done_s
    if stretch.phase == "paused":
        return f"The protocol is paused in {step}, with {left_s:.0f} s left, until it is resumed."
    return f"The protocol is in {step}, with {left_s - time_s + stretch.start_s:.0f} s left."


def describe_action(course: ProtocolState, move: OperatorAction) -> str:
    then = describe_position(course, move.time_s)
    return f"At {move.time_s:.3f} s: {then[0].lower()}{then[1:]}"


def protocol_of(session: Session) -> Protocol:
    if session.protocol is None:
        raise DyadlinkError("This session file has no protocol. Add [protocol.blocks.NAME] tables.")
    return session.protocol


def timetable(session: Session, seed: int | None) -> Iterator[str]:
    """Its blocks as they come if nobody pauses or skips, from the protocol's start."""
    protocol = protocol_of(session)
    seed = protocol.seed if seed is None else seed
    if seed is None:
        yield "With no seed in the file, each session draws its own order. This is that of seed 0."
    start_s = 0.0
    note = ""
    yield f"{'block':>5}  {'start':>8}  {'seconds':>7}  marker"
    for step in make_steps(protocol, list(session.participants), seed or 0):
        note += " (waits for resume)" * step.waits
        if not step.is_gap:
            if count := step.n_stimuli:
                note += f" ({count} {'stimuli' if count > 1 else 'stimulus'})"
            numbers = f"{step.number:5}  {start_s:8.1f}  {step.duration_s:7g}"
            yield f"{numbers}  {step.label.marker}{note}"
            note = ""
        start_s += step.duration_s
    yield f"It takes {round(start_s) // 60} min {round(start_s) % 60} s."
