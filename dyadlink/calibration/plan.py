"""What is played when. Every site works out the same plan from the same session file."""

import itertools
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dyadlink.config import Session

# Until every site has heard of the start.
FIRST_S = 0.5
# Until the playout buffers have settled and the earphones have faded in.
LEAD_S = 2.0
# A site returns what it hears for one slot, so a probe must get there in less.
SLOT_S = 0.5
SLOT_MARGIN_S = 0.2
# A train of the timecode comes every 10 s and takes up to 3.
TIMECODE_S = 14.0
# An audio copy needs two whole stretches of 4 s with the low pitches that an amplifier passes.
SPEECH_NOISE_S = 13.0
# For the last tone's epoch, and its filter.
TAIL_S = 1.2
PAUSE_S = 1.0

Way = Literal["software", "cable", "local"]


class AudioProbe(NamedTuple):
    """`sender` speaks a probe and `returner` sends it back. A local one goes to the earphones."""

    number: int
    at_s: float
    sender: str
    returner: str
    way: Way


class Tone(NamedTuple):
    """`site` plays it to its own listeners, and speaks it to everyone else's."""

    at_s: float
    site: str


class Period(NamedTuple):
    start_s: float
    stop_s: float

    def contains(self, at_s: float) -> bool:
        return self.start_s <= at_s < self.stop_s


@dataclass(frozen=True)
class CalibrationPlan:
    """Times count from the session's start.

    The network is probed before any card's sound is sent, so that a computer which is busy with
    audio is not taken for a slow path. Markers are timed with the audio, under its load. Then the
    sites in `speech_noise_sites` play speech-like noise, and then come the tones.
    """

    network: Period
    audio: Period
    slot_s: float
    probes: tuple[AudioProbe, ...]
    speech_noise_sites: tuple[str, ...]
    tones: tuple[Tone, ...]
    length_s: float


def make_plan(session: Session) -> CalibrationPlan:
    """Takes a session from `wiring.rewire`."""
    settings = session.calibration
    speaking = [site for site in session.sites if probe_microphone(session, site)]
    hearing = [site for site in session.sites if probe_listeners(session, site)]
    pairs = [pair for pair in itertools.product(speaking, hearing) if pair[0] != pair[1]]
    ways: tuple[Way, ...] = ("software", "cable")
    turns: list[tuple[str, str, Way]] = [(*pair, way) for way in ways for pair in pairs]
    # A site's own cable is measured on the probes that it hears, so it must hear some.
    turns += [(site, site, "local") for site in hearing if set(speaking) <= {site}]
    slot_s = max(SLOT_S, (session.audio.delay_ms or 0) / 1000 + SLOT_MARGIN_S)
    share_s = settings.duration_s / (2 if turns else 1)
    network = Period(FIRST_S, FIRST_S + share_s)
    count = max(math.floor(share_s / slot_s), 3 * len(turns)) if turns else 0
    at_s = network.stop_s + LEAD_S if turns else FIRST_S
    audio = Period(at_s, at_s + max(share_s, count * slot_s))
    probes = tuple(
        AudioProbe(number, at_s + number * slot_s, *turns[number % len(turns)])
        for number in range(count)
    )
    at_s = audio.stop_s
    copying = [
        s for s in session.sites if any(a.audio_copy for a in session.sites[s].amplifiers.values())
    ]
    at_s += SPEECH_NOISE_S if copying else 0
    speech_noise_sites = tuple(site for site in copying if site in hearing)

    tones: list[Tone] = []
    if settings.tones and any(can_be_tested(session, name) for name in session.participants):
        sources = [site for site in session.sites if site in speaking or site in hearing]
        for _, site in itertools.product(range(settings.blocks), sources):
            at_s += PAUSE_S
            for _ in range(settings.tones):
                tones.append(Tone(at_s, site))
                at_s += settings.tone_interval_s
    length_s = at_s + TAIL_S + slot_s
    if any(site.timecode for site in session.sites.values()):
        length_s = max(length_s, TIMECODE_S)
    return CalibrationPlan(
        network, audio, slot_s, probes, speech_noise_sites, tuple(tones), math.ceil(length_s)
    )


def probe_inputs(session: Session, site: str) -> list[str]:
    """The sound card inputs that a calibration takes over. Experimenters keep their intercom."""
    names = session.microphones(site) if session.sites[site].has_sound_card else {}
    return [name for name in names if name not in session.experimenters]


def probe_microphone(session: Session, site: str) -> str | None:
    """The microphone in whose place a site sends its probes and tones."""
    return next(iter(probe_inputs(session, site)), None)


def probe_listeners(session: Session, site: str) -> list[str]:
    """The listeners and outputs that get the probes and tones."""
    return [name for name in session.earphones(site) if name not in session.experimenters]


def can_be_tested(session: Session, name: str) -> bool:
    """Whether a participant can hear tones, and has a brain that can answer them."""
    participant = session.participants[name]
    amplifier = session.sites[participant.site].amplifiers.get(participant.amplifier or "")
    is_live = amplifier is not None and amplifier.driver != "file"
    return is_live and name in probe_listeners(session, participant.site)
