"""What each figure is called, and what it includes."""

from typing import NamedTuple

from dyadlink.calibration.metrics import Name

UNITS = {"ms": ("ms", 2), "percent": ("%", 2), "s": ("s", 6), "ppm": ("ppm", 1)}
WAY = "{of} → {site}"
TRIP = "{site} → {of} → {site}"
SEEN = "{of} from {site}"
AT = "{of} at {site}"


class MetricKind(NamedTuple):
    section: str
    title: str
    subject: str
    meaning: str


KINDS: dict[Name, MetricKind] = {
    "network_delay_ms": MetricKind(
        "Network",
        "Network delay",
        WAY,
        "The median for a small message that arrived at the first try, before any sound is sent. "
        "It includes encryption and both computers' handling, and rests on the shared clock, which "
        "takes the path to be symmetric.",
    ),
    "network_round_trip_ms": MetricKind(
        "Network", "Network round trip", TRIP, "The sum of both ways, which needs no shared clock."
    ),
    "network_jitter_ms": MetricKind(
        "Network",
        "Jitter",
        WAY,
        "The span in which the middle half of those delays lie. Rare long ones show in the delay's "
        "details, and as stalls.",
    ),
    "network_loss_percent": MetricKind(
        "Network",
        "Packet loss",
        WAY,
        "Packets that TCP had to send again, known by one connection waiting while three others "
        "went on. The range is a 95 % interval.",
    ),
    "network_stalls_percent": MetricKind(
        "Network",
        "Stalls",
        WAY,
        "The share of the time in which all four connections were over 10 ms late: from a queue, "
        "a burst of losses, an outage or a busy computer.",
    ),
    "clock_offset_s": MetricKind(
        "Clocks", "Clock offset", SEEN, "The other site's LSL clock less this one's, at the start."
    ),
    "clock_drift_ppm": MetricKind("Clocks", "Clock drift", SEEN, "How fast that offset changed."),
    "clock_bound_ms": MetricKind(
        "Clocks",
        "Clock error bound",
        SEEN,
        "The most by which the offset can be wrong, even if all the path's delay lay in one "
        "direction. On a symmetric path the error is far smaller.",
    ),
    "clock_live_error_ms": MetricKind(
        "Clocks",
        "Live clock against hindsight",
        SEEN,
        "The largest difference between the offset used live and the one fitted afterwards.",
    ),
    "clock_ntp_difference_ms": MetricKind(
        "Clocks",
        "Shared clock against NTP",
        SEEN,
        "How far the offset by the sites' NTP servers lay from the one by their own probes.",
    ),
    "marker_delay_ms": MetricKind(
        "Markers",
        "Marker delay",
        WAY,
        "The median from a program's push into LSL to another's pull from LSL. A marker keeps the "
        "time of its origin, so this matters only to programs that react to it.",
    ),
    "audio_delay_ms": MetricKind(
        "Audio",
        "Audio delay",
        WAY,
        "The median from input to output converter, found in the sound as played. It includes the "
        "network, the playout buffer and the buffers that both drivers report, but not their "
        "unreported latency, tubes, air, or any delay that the session adds on purpose.",
    ),
    "audio_port_delay_ms": MetricKind(
        "Audio",
        "Audio delay, port to port",
        WAY,
        "The same without the cards' buffers, as a meter on the sound server's ports sees it.",
    ),
    "audio_round_trip_ms": MetricKind(
        "Audio",
        "Audio round trip in software",
        TRIP,
        "The other site sends each frame back as if captured at the moment at which it is heard. "
        "It includes what the audio delay does, each way, and needs no shared clock.",
    ),
    "cable_round_trip_ms": MetricKind(
        "Audio",
        "Audio round trip through a cable",
        TRIP,
        "The same through a cable from the other site's output to its input, and so with that "
        "card's unreported latency. The first site's own comes on top.",
    ),
    "card_unreported_ms": MetricKind(
        "Audio",
        "Unreported latency of the card",
        "{site}",
        "From output to input through the site's own cable, beyond what its driver reports.",
    ),
    "audio_dropouts_percent": MetricKind(
        "Audio", "Dropouts", WAY, "The share of the sound that came too late and was concealed."
    ),
    "trigger_delay_ms": MetricKind(
        "Amplifiers",
        "Trigger delay",
        AT,
        "From writing an edge of the timecode to the stamp of the sample that shows it. It "
        "includes the trigger line and the amplifier.",
    ),
    "audio_copy_delay_ms": MetricKind(
        "Amplifiers",
        "Audio copy delay",
        AT,
        "From a sound's stamp to that of its copy in an auxiliary channel. It includes the "
        "amplifier and one direction of the card's unreported latency.",
    ),
    "amplifier_delay_ms": MetricKind(
        "Amplifiers",
        "Amplifier delay",
        AT,
        "What a later session takes off this amplifier's stamps.",
    ),
    "n100_local_ms": MetricKind(
        "Tone test",
        "N100 to local tones",
        AT,
        "From the tone leaving the listener's own card to the peak, at the clearest sensor. The "
        "card's and the amplifier's delays are taken off where known; an earphone tube is not. "
        "The range is a 95 % bootstrap interval.",
    ),
    "n100_remote_ms": MetricKind(
        "Tone test", "N100 to remote tones", AT, "The same for tones that came over the link."
    ),
    "n100_difference_ms": MetricKind(
        "Tone test",
        "Remote less local N100",
        AT,
        "Zero, within the noise, if remote sounds are timed as well as local ones.",
    ),
}


def unit(name: Name) -> str:
    return UNITS[name.rpartition("_")[2]][0]


def amount(name: Name, value: float) -> str:
    symbol, decimals = UNITS[name.rpartition("_")[2]]
    return f"{round(value, decimals) + 0:.{decimals}f} {symbol}"
