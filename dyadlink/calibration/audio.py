"""Measures audio delays, by finding the probes in the audio that a site played and captured."""

from typing import NamedTuple

import numpy as np

from dyadlink.calibration.matched_filter import INTACT, RECOGNISED, Match, find
from dyadlink.calibration.metrics import Measurements, Name, measured, median_of, trace, unmeasured
from dyadlink.calibration.plan import AudioProbe, probe_inputs, probe_listeners, probe_microphone
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.calibration.sounds import probe_sound
from dyadlink.config import Session
from dyadlink.recording.events import AudioEvent

# A driver that overstates its latency makes a probe seem to arrive before it was played.
MAX_EARLY_S = 0.4
# How long after it was played a probe is looked for at the other end of a site's own cable.
MAX_CABLE_DELAY_S = 1
# A delay is measured only if this many probes were found, and this fraction of those sent.
MIN_FOUND = 2
MIN_FOUND_FRACTION = 0.25
ONE_WAY: list[Name] = ["audio_delay_ms", "audio_dropouts_percent"]
ROUND_TRIPS: dict[str, Name] = {"software": "audio_round_trip_ms", "cable": "cable_round_trip_ms"}
# The audio events in which a driver reports a latency, and its key in `latencies_ms`.
LATENCY_EVENTS = {"capture latency": "capture", "playback latency": "playback"}
NO_CABLE = (
    "The probes did not come back through a cable at {}. Connect a participant's earphone output "
    "there to a microphone input."
)
NEGATIVE_LATENCY = (
    "It is negative: the loop bypasses the converters, or the driver overstates its latency. "
    "It is not applied."
)


def measure_audio(calibration: CalibrationRecording) -> Measurements:
    """Measures the delays and dropouts from each other site, and this site's unreported latency."""
    session = calibration.session
    site = calibration.site
    events = calibration.recording.events(AudioEvent)
    latencies_ms = {
        LATENCY_EVENTS[event.what]: 1000 * event.value
        for _, event in events
        if event.what in LATENCY_EVENTS
    }
    found = Measurements(latencies_ms={site: latencies_ms})
    finder = _ProbeFinder(calibration)
    for peer in session.peers(site):
        why_none_heard = _why_no_path(session, sender=peer, receiver=site)
        if why_none_heard:
            found.add(unmeasured(ONE_WAY, site, peer, why_none_heard))
        else:
            found.add(finder.measure_delay("audio_delay_ms", peer, finder.probes(peer, site)))
            found.add(_measure_dropouts(calibration, peer, events))
        why_no_round_trip = why_none_heard or _why_no_path(session, sender=site, receiver=peer)
        for way, name in ROUND_TRIPS.items():
            if why_no_round_trip:
                found.add(unmeasured([name], site, peer, why_no_round_trip))
            else:
                probes = [probe for probe in finder.probes(site, peer) if probe.way == way]
                found.add(finder.measure_delay(name, peer, probes))
    if why_no_loop := _why_no_path(session, sender=site, receiver=site):
        found.add(unmeasured(["card_unreported_ms"], site, "", why_no_loop))
    else:
        found.add(finder.measure_unreported_latency(sum(latencies_ms.values())))
    return found


def _why_no_path(session: Session, sender: str, receiver: str) -> str | None:
    """Says why no probe can go from one site to the other. Returns None if one can."""
    for site in (sender, receiver):
        if not session.sites[site].has_sound_card:
            return f"Site {site} has no audio interface."
    if not probe_microphone(session, sender):
        return f"No participant at {sender} has a microphone."
    if not probe_listeners(session, receiver):
        return f"No participant at {receiver} has earphones."
    return None


def _measure_dropouts(
    calibration: CalibrationRecording, peer: str, events: list[tuple[float, AudioEvent]]
) -> Measurements:
    """Measures how much of a peer's audio was concealed, from the first probe on."""
    name: Name = "audio_dropouts_percent"
    start_s = calibration.plan.audio.start_s
    if calibration.length_s <= start_s:
        return unmeasured([name], calibration.site, peer, "No audio was sent.")
    durations_s = [
        event.value
        for local_s, event in events
        if event.what == "concealed"
        and event.subject == peer
        and calibration.since_start_s(np.array(local_s)) >= start_s
    ]
    percent = 100 * sum(durations_s) / (calibration.length_s - start_s)
    return Measurements([measured(name, calibration.site, peer, percent, count=len(durations_s))])


class _CableLoop(NamedTuple):
    """An input at which the played probes come back. Loops sort by their level."""

    level_db: float
    input_name: str
    delays_ms: list[float]


class _ProbeFinder:
    """Finds the plan's probes in one site's recorded audio, with a matched filter.

    All outputs of an audio interface play together, so only the first listener's is searched.
    """

    def __init__(self, calibration: CalibrationRecording) -> None:
        self._calibration = calibration
        self._site = calibration.site
        listeners = probe_listeners(calibration.session, calibration.site)
        self._played = calibration.sounds.get(f"heard by {listeners[0]}") if listeners else None
        self._matches: dict[AudioProbe, Match | None] = {}

    def probes(self, sender: str | None, returner: str) -> list[AudioProbe]:
        """Returns the probes whose slot ended within the recording. None is any sender."""
        plan = self._calibration.plan
        return [
            probe
            for probe in plan.probes
            if sender in (None, probe.sender)
            and probe.returner == returner
            and probe.at_s + plan.slot_s < self._calibration.length_s
        ]

    def measure_delay(self, name: Name, peer: str, probes: list[AudioProbe]) -> Measurements:
        """Measures the time from when each probe was sent to when this site played it."""
        site = self._site
        times_s = []
        delays_ms = []
        for probe in probes:
            if played := self._find_played(probe):
                times_s.append(probe.at_s)
                delays_ms.append(1000 * (played.at - self._calibration.local_s(probe.at_s)))
        if _are_too_few(len(delays_ms), len(probes)):
            if name == "cable_round_trip_ms":
                return unmeasured([name], site, peer, NO_CABLE.format(peer))
            why = f"Only {len(delays_ms)} of {len(probes)} probes arrived whole. See the dropouts."
            return unmeasured([name], site, peer, why, is_fault=True)
        panel, label = {
            "audio_delay_ms": ("One way", f"{peer} → {site}"),
            "audio_round_trip_ms": (f"Round trip from {site}", f"in software at {peer}"),
            "cable_round_trip_ms": (f"Round trip from {site}", f"through the cable at {peer}"),
        }[name]
        return Measurements(
            [median_of(name, site, peer, np.array(delays_ms), sent=len(probes))],
            [trace("audio", site, panel, label, np.array(times_s), np.array(delays_ms), "ms")],
        )

    def measure_unreported_latency(self, reported_ms: float) -> Measurements:
        """Measures the site's own loop-back cable, at the input where the probes are loudest."""
        name: Name = "card_unreported_ms"
        site = self._site
        inputs = probe_inputs(self._calibration.session, site)
        loops = [loop for input_name in inputs if (loop := self._find_loop(input_name))]
        if not loops:
            return unmeasured([name], site, "", NO_CABLE.format(site))
        loop = max(loops)
        delays_ms = np.array(loop.delays_ms)
        if np.median(delays_ms) < 0:
            note = NEGATIVE_LATENCY
        else:
            note = f"The cable is at the input of {loop.input_name}."
        details = {"reported_ms": reported_ms, "level_db": loop.level_db}
        return Measurements([median_of(name, site, "", delays_ms, note, **details)])

    def _find_loop(self, input_name: str) -> _CableLoop | None:
        """Looks at one input for the probes that this site played."""
        captured = self._calibration.sounds.get(f"spoken by {input_name}")
        if captured is None:
            return None
        n_played = 0
        delays_ms = []
        levels_db = []
        for probe in self.probes(None, self._site):
            played = self._find_played(probe)
            if played is None:
                continue
            n_played += 1
            template = probe_sound(probe.number, round(captured.sfreq))
            from_s = played.at - MAX_EARLY_S
            to_s = played.at + MAX_CABLE_DELAY_S
            if returned := find(captured, template, from_s, to_s, RECOGNISED):
                delays_ms.append(1000 * (returned.at - played.at))
                levels_db.append(returned.level_db - played.level_db)
        if _are_too_few(len(delays_ms), n_played):
            return None
        return _CableLoop(float(np.median(levels_db)), input_name, delays_ms)

    def _find_played(self, probe: AudioProbe) -> Match | None:
        """Returns when this site played a probe, in local time. Each is searched for only once."""
        if self._played is None:
            return None
        if probe not in self._matches:
            sent_s = self._calibration.local_s(probe.at_s)
            from_s = sent_s - MAX_EARLY_S
            to_s = sent_s + 2 * self._calibration.plan.slot_s + MAX_EARLY_S
            came_through_cable = probe.way == "cable" and probe.sender == self._site
            min_correlation = RECOGNISED if came_through_cable else INTACT
            template = probe_sound(probe.number, round(self._played.sfreq))
            self._matches[probe] = find(self._played, template, from_s, to_s, min_correlation)
        return self._matches[probe]


def _are_too_few(n_found: int, n_sent: int) -> bool:
    return n_found < max(MIN_FOUND, MIN_FOUND_FRACTION * n_sent)
