"""What each measurement is called, and what it includes."""

from enum import Enum
from typing import NamedTuple

from dyadlink.calibration.metrics import Name

# By the last word of a measurement's name: its unit's symbol, and the decimals to show.
UNITS = {"ms": ("ms", 2), "percent": ("%", 2), "s": ("s", 6), "ppm": ("ppm", 1)}
# How a measurement's subject is written. `site` measured it, and `of` is what it measured.
ONE_WAY = "{of} → {site}"
ROUND_TRIP = "{site} → {of} → {site}"
SEEN_FROM = "{of} from {site}"
AT_SITE = "{of} at {site}"


class Topic(Enum):
    """A group of measurements. The value is the title of its section on the page."""

    NETWORK = "Network"
    CLOCKS = "Clocks"
    MARKERS = "Markers"
    AUDIO = "Audio"
    AMPLIFIERS = "Amplifiers"
    TONE_TEST = "Tone test"


class MetricKind(NamedTuple):
    """The description of one kind of measurement. `noun` names it in the middle of a sentence."""

    topic: Topic
    noun: str
    subject: str
    meaning: str

    @property
    def title(self) -> str:
        return self.noun[0].upper() + self.noun[1:]


KINDS: dict[Name, MetricKind] = {
    "network_delay_ms": MetricKind(
        Topic.NETWORK,
        "network delay",
        ONE_WAY,
        "The median for a small message that arrived at the first try, before any audio is sent. "
        "It includes encryption and both computers' handling. It relies on the shared clock, which "
        "assumes a symmetric path.",
    ),
    "network_round_trip_ms": MetricKind(
        Topic.NETWORK,
        "network round trip",
        ROUND_TRIP,
        "The sum of both one-way delays, which needs no shared clock.",
    ),
    "network_jitter_ms": MetricKind(
        Topic.NETWORK,
        "jitter",
        ONE_WAY,
        "The interquartile range of the one-way delays. Rare long delays show in the delay's "
        "details, and as stalls.",
    ),
    "network_loss_percent": MetricKind(
        Topic.NETWORK,
        "packet loss",
        ONE_WAY,
        "Packets that TCP had to retransmit, detected when one connection waits while the three "
        "others go on. The range is a 95 % confidence interval.",
    ),
    "network_stalls_percent": MetricKind(
        Topic.NETWORK,
        "stalls",
        ONE_WAY,
        "The fraction of the time in which all four connections were over 10 ms late: from a "
        "queue, a burst of losses, an outage or a busy computer.",
    ),
    "clock_offset_s": MetricKind(
        Topic.CLOCKS,
        "clock offset",
        SEEN_FROM,
        "The other site's LSL clock minus this one's, at the start.",
    ),
    "clock_drift_ppm": MetricKind(
        Topic.CLOCKS, "clock drift", SEEN_FROM, "How fast that offset changed."
    ),
    "clock_bound_ms": MetricKind(
        Topic.CLOCKS,
        "clock error bound",
        SEEN_FROM,
        "The most by which the offset can be wrong, even if all the path's delay lay in one "
        "direction. On a symmetric path the error is far smaller.",
    ),
    "clock_live_error_ms": MetricKind(
        Topic.CLOCKS,
        "live clock against offline fit",
        SEEN_FROM,
        "The largest difference between the offset used live and the one fitted offline.",
    ),
    "clock_ntp_difference_ms": MetricKind(
        Topic.CLOCKS,
        "shared clock against NTP",
        SEEN_FROM,
        "The difference between the offset from the sites' NTP servers and that from their probes.",
    ),
    "marker_delay_ms": MetricKind(
        Topic.MARKERS,
        "marker delay",
        ONE_WAY,
        "The median from one program's push into LSL to another's pull from LSL. A marker keeps "
        "its original timestamp, so this matters only to programs that react to it.",
    ),
    "audio_delay_ms": MetricKind(
        Topic.AUDIO,
        "audio delay",
        ONE_WAY,
        "The median from input converter to output converter, measured in the audio as played. It "
        "includes the network, the playout (jitter) buffer and the buffers that both drivers "
        "report. It excludes latency that they do not report, earphone tubes, air, and any delay "
        "that the session adds on purpose.",
    ),
    "audio_port_delay_ms": MetricKind(
        Topic.AUDIO,
        "audio delay without the drivers' buffers",
        ONE_WAY,
        "The same from port to port of the sound servers, as a meter on JACK's ports sees it.",
    ),
    "audio_round_trip_ms": MetricKind(
        Topic.AUDIO,
        "audio round trip in software",
        ROUND_TRIP,
        "The other site sends each frame back as if captured at the moment at which it is heard. "
        "It includes what the audio delay does, each way, and needs no shared clock.",
    ),
    "cable_round_trip_ms": MetricKind(
        Topic.AUDIO,
        "audio round trip through a cable",
        ROUND_TRIP,
        "The same through a loop-back cable from the other site's output to its input. It includes "
        "that audio interface's unreported latency, but not the first site's.",
    ),
    "card_unreported_ms": MetricKind(
        Topic.AUDIO,
        "unreported latency of the audio interface",
        "{site}",
        "The delay from output to input through the site's own loop-back cable, minus the latency "
        "that its driver reports.",
    ),
    "audio_dropouts_percent": MetricKind(
        Topic.AUDIO,
        "dropouts",
        ONE_WAY,
        "The fraction of the audio that arrived too late and was concealed.",
    ),
    "trigger_delay_ms": MetricKind(
        Topic.AMPLIFIERS,
        "trigger delay",
        AT_SITE,
        "From writing an edge of the timecode to the timestamp of the sample that shows it. It "
        "includes the trigger line and the amplifier.",
    ),
    "audio_copy_delay_ms": MetricKind(
        Topic.AMPLIFIERS,
        "audio loop-back delay",
        AT_SITE,
        "From the timestamp of the audio to that of the same audio in the amplifier's loop-back "
        "channel (audio_copy). It includes the amplifier, and one direction of the audio "
        "interface's unreported latency.",
    ),
    "amplifier_delay_ms": MetricKind(
        Topic.AMPLIFIERS,
        "amplifier delay",
        AT_SITE,
        "What a later session subtracts from this amplifier's timestamps.",
    ),
    "n100_local_ms": MetricKind(
        Topic.TONE_TEST,
        "N100 to local tones",
        AT_SITE,
        "From the tone leaving the listener's own audio interface to the peak, at the sensor with "
        "the clearest response. The interface's and the amplifier's delays are subtracted where "
        "known; an earphone tube's is not. The range is a 95 % bootstrap interval.",
    ),
    "n100_remote_ms": MetricKind(
        Topic.TONE_TEST,
        "N100 to remote tones",
        AT_SITE,
        "The same for tones that came over the link.",
    ),
    "n100_difference_ms": MetricKind(
        Topic.TONE_TEST,
        "N100 latency, remote minus local",
        AT_SITE,
        "Zero, within the noise, if remote sounds are timed as well as local ones.",
    ),
}


def unit_of(name: Name) -> str:
    symbol, _ = UNITS[_unit_key(name)]
    return symbol


def format_value(name: Name, value: float) -> str:
    """Formats a measurement's value with its unit, as "12.30 ms"."""
    symbol, decimals = UNITS[_unit_key(name)]
    return f"{value:z.{decimals}f} {symbol}"


def _unit_key(name: Name) -> str:
    return name.rpartition("_")[2]
