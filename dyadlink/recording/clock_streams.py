"""What a recording holds on the clocks. docs/clocks.md describes it for users."""

from dyadlink.recording.streams import Stream, numbers_stream
from dyadlink.sync.peer.clock import ClockProbe

_SECONDS = "seconds"
BOUND = numbers_stream("clock", "ClockBound", {"bound_s": _SECONDS, "age_s": _SECONDS}, local=True)
UTC = numbers_stream(
    "utc",
    "Utc",
    dict.fromkeys(("utc_offset_s", "bound_s", "round_trip_s"), _SECONDS)
    | dict.fromkeys(("stratum", "server"), "none"),
    local=True,
)


def probes_stream(peer: str) -> Stream:
    units = dict.fromkeys(ClockProbe._fields, _SECONDS)
    return numbers_stream(f"probes of {peer}", "ClockProbes", units, local=True)
