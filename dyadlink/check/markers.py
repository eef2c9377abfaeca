"""Checks the marker streams, the trigger box, and that its timecode reaches the amplifiers."""

import threading
from collections.abc import Iterator

import numpy as np

from dyadlink.check.amplifier import AmplifierCheck
from dyadlink.check.findings import MAX_NAMED, CheckFinding
from dyadlink.config import Session
from dyadlink.config.amplifiers_common import TRIGGER_BITS
from dyadlink.config.triggers import timecode_bit
from dyadlink.hardware.lsl.marker_streams import (
    CONFIRM_IT,
    LIST_IT,
    guess_note,
    passed_over_note,
    why_not_recorded,
)
from dyadlink.hardware.lsl.resolve import LslStream
from dyadlink.runtime.clock import now
from dyadlink.signals import Floats
from dyadlink.site.triggers.box_check import try_box
from dyadlink.sync.triggers.decoder import EdgeDetector
from dyadlink.text import as_it_looks, join_names, quote

# An amplifier has opened and sent, or failed to, by then.
AMPLIFIERS_S = 30.0
# One pulse is a rising and a falling edge.
EDGES_OF_A_PULSE = 2


def check_marker_streams(
    names: tuple[str, ...] | None, streams: list[LslStream]
) -> Iterator[CheckFinding]:
    """`names` are the streams that the session file lists; None takes those of this computer."""
    for name in names or ():
        if any(as_it_looks(stream.name) == as_it_looks(name) for stream in streams):
            yield CheckFinding("ok", "markers", f"The LSL stream {quote(name)} is there.")
        else:
            yield CheckFinding(
                "failed",
                "markers",
                f"There is no LSL stream named {quote(name)}, and the session would wait for it. "
                "Start the program that sends it, or correct markers in the session file.",
            )
    taken = [quote(stream.name) for stream in streams if why_not_recorded(stream, names) is None]
    if names is None and taken:
        text = f"These LSL streams will be recorded: {join_names(taken, MAX_NAMED)}."
        yield CheckFinding("ok", "markers", text)
    if names == ():
        return
    for stream in streams:
        if note := passed_over_note(stream, names):
            yield CheckFinding("skipped", "markers", f"{note} {LIST_IT}")
        if guess := guess_note(stream, names):
            yield CheckFinding("ok", "markers", f"{guess} {CONFIRM_IT}")


def check_box(
    session: Session, site: str, amplifiers: list[AmplifierCheck], pulsed: threading.Event
) -> Iterator[CheckFinding]:
    """Pulses each trigger line once, when all amplifiers are being read. Then sets `pulsed`."""
    try:
        if session.sites[site].trigger_box is not None:
            until_s = now() + AMPLIFIERS_S
            for amplifier in amplifiers:
                amplifier.listens.wait(max(0, until_s - now()))
            yield CheckFinding("ok", "trigger box", try_box(session, site))
    finally:
        pulsed.set()


def check_timecodes(
    session: Session, site: str, amplifiers: list[AmplifierCheck]
) -> Iterator[CheckFinding]:
    """Looks for the box's test pulses in what the amplifiers have delivered."""
    settings = session.sites[site]
    for amplifier in amplifiers:
        wired = settings.amplifiers[amplifier.name].timecode
        if wired is not None and amplifier.timecode:
            # With no bit given, the cable is taken to be straight.
            bit = timecode_bit(settings.trigger_box, settings.timecode) or 0
            where = f"{wired.channel} of {amplifier.subject}"
            yield evaluate_timecode(where, np.concatenate(amplifier.timecode), wired.bit, bit)


def evaluate_timecode(where: str, values: Floats, given: int | None, expected: int) -> CheckFinding:
    """Takes (samples,) of a trigger channel, during which each line of the box was pulsed once.

    `given` is the timecode's bit by the session file, and `expected` its bit on a straight cable.
    """
    words = EdgeDetector(1.0, 2**TRIGGER_BITS - 1).add(values, np.arange(float(len(values)))).words
    bit = expected if given is None else given
    n_edges = [np.count_nonzero(np.diff((words >> at) & 1)) for at in range(TRIGGER_BITS)]
    where = f"bit {bit} of {where}"
    remedy = "the channel and bit of the amplifier's timecode"
    if n_edges[bit] == EDGES_OF_A_PULSE:
        return CheckFinding("ok", "timecode", f"The box's pulse reached {where}.")
    if n_edges[bit] > EDGES_OF_A_PULSE:
        text = (
            f"Something besides the box drives {where}. Free that trigger line, or change {remedy}."
        )
        return CheckFinding("failed", "timecode", text)
    text = f"No pulse of the box reached {where}"
    if given is None and EDGES_OF_A_PULSE in n_edges:
        remedy = "If the cable is crossed on purpose, give the amplifier's timecode its bit."
        return CheckFinding("warning", "timecode", f"{text}, but other bits had one. {remedy}")
    return CheckFinding("failed", "timecode", f"{text}. Check the trigger cable, and {remedy}.")
