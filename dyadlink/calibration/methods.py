"""A paragraph for a paper's methods section. It quotes only what was measured."""

from dyadlink.calibration.catalogue import KINDS
from dyadlink.calibration.metrics import Name
from dyadlink.calibration.verdict import MetricRow
from dyadlink.config import Session
from dyadlink.text import join_names

SENTENCES: dict[Name, str] = {
    "network_delay_ms": "The median one-way network delay, including encryption and assuming a "
    "symmetric path, was {}.",
    "network_jitter_ms": "Its jitter (the interquartile range) was {}.",
    "network_loss_percent": "Packet loss, inferred from TCP retransmissions, was {}.",
    "clock_drift_ppm": "The computers' clocks were compared continuously, and drifted by {}.",
    "clock_bound_ms": "The error of their offset, allowing for any asymmetry of the path, was at "
    "most {}.",
    "marker_delay_ms": "Markers kept the time of their origin, and went from one program's LSL "
    "outlet to another's inlet in a median of {}.",
    "audio_delay_ms": "The median audio delay was {}; it was measured by cross-correlating noise "
    "bursts, and includes the network, the playout buffer and the buffers that the sound cards' "
    "drivers report, but not unreported latency, earphone tubes or air.",
    "audio_round_trip_ms": "The round trip, looped in software, was {}.",
    "cable_round_trip_ms": "Through a loop-back cable at the far site, and so with that card's "
    "converters, it was {}.",
    "card_unreported_ms": "A loop-back cable showed an unreported latency, of output and input "
    "together, of {}.",
    "audio_dropouts_percent": "The share of the sound that came late and was concealed was {}.",
    "trigger_delay_ms": "A timecode in the trigger channel showed a delay of trigger line and "
    "amplifier of {}.",
    "audio_copy_delay_ms": "An audio copy in an auxiliary channel lagged the sound's time stamps "
    "by {}.",
    "n100_local_ms": "For local tones the N100 peaked at {}.",
    "n100_remote_ms": "For remote tones it peaked at {}.",
}
TONE_TEST = (
    "Following Baess et al. (2012), each site played {blocks} of {tones} tones (500 Hz, 50 ms, 10 "
    "ms ramps, one every {interval:,.0f} ms), which were heard at all sites. Epochs (-200 to 700 "
    "ms, low-pass 40 Hz) were timed from when each tone left the listener's own sound card, "
    "corrected for the card's and the amplifier's delay where known but not for earphone tubes, "
    "and averaged at the sensor with the clearest response."
)


def write_methods(session: Session, rows: list[MetricRow], version: str, date: str) -> str:
    said = [
        f"The set-up at {join_names(list(session.sites))} was calibrated on {date} with dyadlink"
    ]
    said[0] += f" {version}."
    if simulated := simulated_parts(session):
        said.append(f"These parts were simulated: {join_names(simulated)}.")
    settings = session.calibration
    lacking = []
    tested = False
    for name, sentence in SENTENCES.items():
        known = [row for row in rows if row.name == name and row.value is not None]
        if not known:
            title = KINDS[name].title
            is_abbreviation = title.split()[0].isupper()
            lacking.append(title if is_abbreviation else title[0].lower() + title[1:])
            continue
        if name.startswith("n100") and not tested:
            tested = True
            blocks = f"{settings.blocks} block{'s' * (settings.blocks > 1)}"
            interval_ms = 1000 * settings.tone_interval_s
            said.append(TONE_TEST.format(blocks=blocks, tones=settings.tones, interval=interval_ms))
        said.append(sentence.format(join_names([_quoted(row) for row in known])))
    if lacking:
        said.append(f"Not measured: {join_names(lacking)}.")
    return " ".join(said)


def simulated_parts(session: Session) -> list[str]:
    parts = []
    for name, site in session.sites.items():
        here = ["sound card"] if site.audio and site.audio.simulated else []
        here += ["trigger line"] if site.timecode and site.timecode.line == "simulated" else []
        here += [f"amplifier {n}" for n, a in site.amplifiers.items() if a.driver == "simulated"]
        parts += [f"the {join_names(here)} at {name}"] if here else []
    return parts


def _quoted(row: MetricRow) -> str:
    more = f"; {row.details['count']:.0f} tones" if "amplitude" in row.details else ""
    return f"{row.shown} ({row.subject}{more})"
