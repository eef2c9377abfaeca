"""What a calibration plays, and when. Every site derives the same plan from the session file."""

import itertools
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dyadlink.config import Session

# Until every site has learned of the start.
FIRST_S = 0.5
# Until the playout buffers have settled and the earphones have faded in.
LEAD_S = 2.0
# A site returns what it hears for one slot, so a probe must get there in less.
SLOT_S = 0.5
SLOT_MARGIN_S = 0.2
MIN_PROBES_PER_PATH = 3
# The timecode sends a pulse train every 10 s, which takes up to 3 s.
TIMECODE_S = 14.0
# An audio loop-back channel needs two whole segments of 4 s, with the low frequencies that an
# amplifier passes.
SPEECH_NOISE_S = 13.0
# For the last tone's epoch, and its filter.
TAIL_S = 1.2
# Before each block of tones.
PAUSE_S = 1.0

# How a probe returns: copied in software, or through the far site's loop-back cable. A local one
# goes straight to its own site's earphones.
Way = Literal["software", "cable", "local"]


class AudioProbe(NamedTuple):
    """A noise burst that `sender` sends in place of a microphone, and `returner` sends back."""

    number: int
    at_s: float
    sender: str
    returner: str
    way: Way


class Tone(NamedTuple):
    """A tone that `site` plays to its own listeners, and sends to everyone else's."""

    at_s: float
    site: str


class Period(NamedTuple):
    """A step of the plan, in seconds from the session's start."""

    start_s: float
    stop_s: float

    def contains(self, at_s: float) -> bool:
        return self.start_s <= at_s < self.stop_s


@dataclass(frozen=True)
class CalibrationPlan:
    """The schedule of a calibration. Times count from the session's start.

    The network is probed before any audio is sent, so that a computer which is busy with audio is
    not mistaken for a slow path. Markers are timed with the audio, under its load. Then the
    `speech_noise_sites` play speech-like noise to their own listeners, and last come the tones.
    """

    network: Period
    audio: Period
    slot_s: float
    probes: tuple[AudioProbe, ...]
    speech_noise_sites: tuple[str, ...]
    tones: tuple[Tone, ...]
    length_s: float


def make_plan(session: Session) -> CalibrationPlan:
    """Returns the plan for a session from `wiring.rewire`."""
    paths = _probe_paths(session)
    slot_s = max(SLOT_S, (session.audio.delay_ms or 0) / 1000 + SLOT_MARGIN_S)
    duration_s = session.calibration.duration_s
    if paths:
        step_s = duration_s / 2
        network = Period(FIRST_S, FIRST_S + step_s)
        n_probes = max(math.floor(step_s / slot_s), MIN_PROBES_PER_PATH * len(paths))
        audio_start_s = network.stop_s + LEAD_S
        audio = Period(audio_start_s, audio_start_s + max(step_s, n_probes * slot_s))
    else:  # with no audio, the markers are timed together with the network
        network = Period(FIRST_S, FIRST_S + duration_s)
        n_probes = 0
        audio = network
    probes = tuple(
        AudioProbe(number, audio.start_s + number * slot_s, *paths[number % len(paths)])
        for number in range(n_probes)
    )

    loop_back_sites = [
        name
        for name, site in session.sites.items()
        if any(amplifier.audio_copy for amplifier in site.amplifiers.values())
    ]
    noise_sites = tuple(site for site in loop_back_sites if probe_listeners(session, site))
    noise_stop_s = audio.stop_s + SPEECH_NOISE_S if loop_back_sites else audio.stop_s
    tones, tones_stop_s = _schedule_tones(session, noise_stop_s)

    length_s = tones_stop_s + TAIL_S + slot_s
    if any(site.timecode for site in session.sites.values()):
        length_s = max(length_s, TIMECODE_S)
    return CalibrationPlan(network, audio, slot_s, probes, noise_sites, tones, math.ceil(length_s))


def probe_inputs(session: Session, site: str) -> list[str]:
    """Returns the audio inputs that a calibration takes over. Experimenters keep their intercom."""
    if not session.sites[site].has_sound_card:
        return []
    return [name for name in session.microphones(site) if name not in session.experimenters]


def probe_microphone(session: Session, site: str) -> str | None:
    """Returns the microphone in whose place a site sends its probes and tones."""
    return next(iter(probe_inputs(session, site)), None)


def probe_listeners(session: Session, site: str) -> list[str]:
    """Returns the participants and outputs to which a site plays the probes and tones."""
    return [name for name in session.earphones(site) if name not in session.experimenters]


def can_be_tested(session: Session, name: str) -> bool:
    """Whether a participant has earphones for the tones, and an amplifier that is not a file."""
    participant = session.participants[name]
    amplifier = session.sites[participant.site].amplifiers.get(participant.amplifier or "")
    is_live = amplifier is not None and amplifier.driver != "file"
    return is_live and name in probe_listeners(session, participant.site)


def _probe_paths(session: Session) -> list[tuple[str, str, Way]]:
    """Returns each sender, returner and way that the probes take in turn."""
    senders = [site for site in session.sites if probe_microphone(session, site)]
    receivers = [site for site in session.sites if probe_listeners(session, site)]
    ways: tuple[Way, ...] = ("software", "cable")
    paths: list[tuple[str, str, Way]] = [
        (sender, receiver, way)
        for way, sender, receiver in itertools.product(ways, senders, receivers)
        if sender != receiver
    ]
    # A site's own cable is measured with the probes that it plays, so it must play some.
    for site in receivers:
        if all(sender == site for sender in senders):
            paths.append((site, site, "local"))
    return paths


def _schedule_tones(session: Session, start_s: float) -> tuple[tuple[Tone, ...], float]:
    """Returns the tones, and the time at which their last block ends."""
    settings = session.calibration
    if not settings.tones or not any(can_be_tested(session, name) for name in session.participants):
        return (), start_s
    sites = [
        site
        for site in session.sites
        if probe_microphone(session, site) or probe_listeners(session, site)
    ]
    tones = []
    at_s = start_s
    for _ in range(settings.blocks):
        for site in sites:
            at_s += PAUSE_S
            for _ in range(settings.tones):
                tones.append(Tone(at_s, site))
                at_s += settings.tone_interval_s
    return tuple(tones), at_s
