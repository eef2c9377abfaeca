"""A paragraph for a paper's methods section. It quotes only what was measured."""

from dyadlink.calibration.catalogue import KINDS, Topic
from dyadlink.calibration.metrics import Name
from dyadlink.calibration.verdict import LimitCheck, MetricRow, Verdict
from dyadlink.config import Session
from dyadlink.config.simulated_parts import simulated_parts
from dyadlink.text import counted, join_names

OPENINGS: dict[Verdict, str] = {
    "passed": "The set-up at {sites} was calibrated on {date} with dyadlink {version}.",
    "failed": "The set-up at {sites} failed its calibration on {date} with dyadlink {version}.",
    "incomplete": "The calibration of the set-up at {sites}, on {date} with dyadlink {version}, "
    "was incomplete.",
}
SENTENCES: dict[Name, str] = {
    "network_delay_ms": "The median one-way network delay, including encryption and assuming a "
    "symmetric path, was {}.",
    "network_jitter_ms": "Its jitter (the interquartile range) was {}.",
    "network_loss_percent": "Packet loss, inferred from TCP retransmissions, was {}.",
    "clock_drift_ppm": "The computers' clocks were compared continuously, and drifted by {}.",
    "clock_bound_ms": "The error of their offset, allowing for any asymmetry of the path, was at "
    "most {}.",
    "marker_delay_ms": "Markers kept their original timestamps, and went from one program's LSL "
    "outlet to another's inlet in a median of {}.",
    "audio_delay_ms": "The median audio delay was {}; it was measured by cross-correlating noise "
    "bursts, and includes the network, the playout (jitter) buffer and the buffers that the audio "
    "interfaces' drivers report, but not unreported latency, earphone tubes or air.",
    "audio_round_trip_ms": "The round trip, looped in software, was {}.",
    "cable_round_trip_ms": "Through a loop-back cable at the far site, and so including that audio "
    "interface's converters, it was {}.",
    "card_unreported_ms": "A loop-back cable showed an unreported latency, of output and input "
    "together, of {}.",
    "audio_dropouts_percent": "The fraction of the audio that arrived late and was concealed was "
    "{}.",
    "trigger_delay_ms": "A timecode in the trigger channel showed a delay of trigger line and "
    "amplifier of {}.",
    "audio_copy_delay_ms": "An audio loop-back channel of the amplifier lagged the audio's "
    "timestamps by {}.",
    "n100_local_ms": "For local tones the N100 peaked at {}.",
    "n100_remote_ms": "For remote tones it peaked at {}.",
}
TONE_TEST = (
    "Following Baess et al. (2012), each site played {blocks} of {tones} tones (500 Hz, 50 ms, 10 "
    "ms ramps, one every {interval_ms:,.0f} ms), which were heard at all sites. Epochs (-200 to "
    "700 ms, low-pass 40 Hz) were timed from when each tone left the listener's own audio "
    "interface, corrected for the interface's and the amplifier's delay where known but not for "
    "earphone tubes, and averaged at the sensor with the clearest response."
)


def write_methods(session: Session, check: LimitCheck, version: str, date: str) -> str:
    """Returns the paragraph. It begins with the verdict, and ends with what was not measured."""
    rows = check.rows
    sites = join_names(session.sites)
    sentences = [OPENINGS[check.verdict].format(sites=sites, date=date, version=version)]
    sentences += check.reasons
    if simulated := simulated_parts(session):
        sentences.append(f"These parts were simulated: {join_names(simulated)}.")
    not_measured = []
    is_tone_test_described = False
    for name, sentence in SENTENCES.items():
        values = [_quote(row) for row in rows if row.name == name and row.value is not None]
        if not values:
            not_measured.append(KINDS[name].noun)
            continue
        if KINDS[name].topic is Topic.TONE_TEST and not is_tone_test_described:
            sentences.append(_describe_tone_test(session))
            is_tone_test_described = True
        sentences.append(sentence.format(join_names(values)))
    if not_measured:
        sentences.append(f"Not measured: {join_names(not_measured)}.")
    return " ".join(sentences)


def _describe_tone_test(session: Session) -> str:
    settings = session.calibration
    return TONE_TEST.format(
        blocks=counted(settings.blocks, "block"),
        tones=settings.tones,
        interval_ms=1000 * settings.tone_interval_s,
    )


def _quote(row: MetricRow) -> str:
    if KINDS[row.name].topic is Topic.TONE_TEST and "count" in row.details:
        return f"{row.shown} ({row.subject}; {row.details['count']:.0f} tones)"
    return f"{row.shown} ({row.subject})"
