"""The streams in which a recording keeps its clock measurements. See docs/clocks.md."""

from dyadlink.recording.streams import Stream, numbers_stream
from dyadlink.sync.peer.clock import ClockProbe

# The error bound of this site's session time, and the age of the probe that it rests on.
BOUND = numbers_stream(
    "clock", "ClockBound", {"bound_s": "seconds", "age_s": "seconds"}, local=True
)
# One sample for each answer of an NTP server.
UTC = numbers_stream(
    "utc",
    "Utc",
    {
        "utc_offset_s": "seconds",
        "bound_s": "seconds",
        "round_trip_s": "seconds",
        "stratum": "none",
        "server": "none",
    },
    local=True,
)


def probes_stream(peer: str) -> Stream:
    """The stream with the four timestamps of every probe of a peer's clock."""
    units = dict.fromkeys(ClockProbe._fields, "seconds")
    return numbers_stream(f"probes of {peer}", "ClockProbes", units, local=True)
