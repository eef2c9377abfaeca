"""The marker streams, the trigger box, and whether its timecode line reaches the amplifiers."""

import socket
import threading
from collections.abc import Iterator

import numpy as np

from dyadlink.check.amplifier import AmplifierCheck
from dyadlink.check.findings import MAX_NAMED, CheckFinding
from dyadlink.config import Session
from dyadlink.config.amplifiers_common import TRIGGER_BITS
from dyadlink.config.triggers import timecode_bit
from dyadlink.hardware.lsl.resolve import SOURCE_ID_PREFIX, LslStream
from dyadlink.runtime.clock import now
from dyadlink.signals import Floats
from dyadlink.site.triggers.output import try_box
from dyadlink.sync.triggers.decoder import TriggerLines
from dyadlink.text import as_it_looks, fold, join_names, quote

# An amplifier has opened and sent, or failed to, by then.
AMPLIFIERS_S = 30.0


def check_marker_streams(
    names: tuple[str, ...] | None, streams: list[LslStream]
) -> Iterator[CheckFinding]:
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
    here = [
        quote(stream.name)
        for stream in streams
        if fold(stream.type) in ("markers", "marker")
        and fold(stream.host) == fold(socket.gethostname())
        and not stream.source_id.startswith(SOURCE_ID_PREFIX)
    ]
    if names is None and here:
        yield CheckFinding(
            "ok", "markers", f"These LSL streams will be recorded: {join_names(here, MAX_NAMED)}."
        )


def check_box(
    session: Session, site: str, amplifiers: list[AmplifierCheck], pulsed: threading.Event
) -> Iterator[CheckFinding]:
    """Pulses each line once, when the amplifiers listen."""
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
    """After the box's pulses."""
    settings = session.sites[site]
    for amplifier in amplifiers:
        wired = settings.amplifiers[amplifier.name].timecode
        if wired is not None and amplifier.timecode:
            # With no bit given, the cable is taken to be straight.
            bit = timecode_bit(settings.trigger_box, settings.timecode) or 0
            where = f"{wired.channel} of {amplifier.subject}"
            yield judge_timecode(where, np.concatenate(amplifier.timecode), wired.bit, bit)


def judge_timecode(where: str, values: Floats, given: int | None, expected: int) -> CheckFinding:
    """Takes a trigger channel during which each line of the box was pulsed once."""
    words = TriggerLines(1.0, 2**TRIGGER_BITS - 1).add(values, np.arange(float(len(values)))).words
    bit = expected if given is None else given
    edges = [np.count_nonzero(np.diff(words >> at & 1)) for at in range(TRIGGER_BITS)]
    where = f"bit {bit} of {where}"
    remedy = "the channel and bit of the amplifier's timecode"
    if edges[bit] == 2:
        return CheckFinding("ok", "timecode", f"The box's pulse reached {where}.")
    if edges[bit] > 2:
        text = f"Something besides the box drives {where}. Free that line, or change {remedy}."
        return CheckFinding("failed", "timecode", text)
    text = f"No pulse of the box reached {where}"
    if given is None and 2 in edges:
        remedy = "If the cable is crossed on purpose, give the amplifier's timecode its bit."
        return CheckFinding("warning", "timecode", f"{text}, but other bits had one. {remedy}")
    return CheckFinding("failed", "timecode", f"{text}. Check the trigger cable, and {remedy}.")
