"""Pulses every line of a trigger box, for `dyadlink check`."""

import contextlib
import time

from dyadlink.config import Session
from dyadlink.hardware.triggers.lines import make_trigger_lines
from dyadlink.sync.triggers.scheduler import PulseTiming

# The pulses are long enough for an amplifier with this sampling rate.
SLOW_SFREQ = 125.0


def try_box(session: Session, site: str) -> str:
    """Pulses each line in turn. Returns a sentence on what the amplifier should have shown."""
    box = session.sites[site].trigger_box
    assert box is not None
    timing = PulseTiming.of(box, SLOW_SFREQ, has_timecode=False)
    codes = [1 << bit for bit in range(box.lines)]
    with contextlib.closing(make_trigger_lines(box, timing.pulse_s)) as lines:
        lines.open()
        time.sleep(timing.pulse_s)
        for code in codes:
            time.sleep(timing.gap_s)
            lines.write(code)
            time.sleep(timing.pulse_s)
            if not timing.ends_pulses:
                lines.write(0)
        lines.check()
    return (
        f"The {box.model.title} on {box.port} took the codes {', '.join(map(str, codes))}. Only "
        "the amplifier's own display can show that they arrived."
    )
