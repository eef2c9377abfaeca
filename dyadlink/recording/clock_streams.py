"""What a recording holds on the clocks. docs/clocks.md describes it for users."""

from dyadlink.recording.streams import Event, Stream, numbers_stream
from dyadlink.sync.peer.clock import Probe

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
    units = dict.fromkeys(Probe._fields, _SECONDS)
    return numbers_stream(f"probes of {peer}", "ClockProbes", units, local=True)


class Unsynchronised(Event, tag="unsynchronised"):
    """This site has not been tied to the first site's clock since `from_s`, in session time."""

    from_s: float


class TimeTakenBack(Event, tag="time_taken_back"):
    """The first site came back with another clock, and has session time from `site`.

    Its time before and after the restart can be apart by `bound_s`.
    """

    site: str
    offset_s: float
    bound_s: float


class TimeSetAnew(Event, tag="time_set_anew"):
    """At the other sites, just before the first probe of a first site that took its time back."""


class Resynchronised(Event, tag="resynchronised"):
    from_s: float
    to_s: float
