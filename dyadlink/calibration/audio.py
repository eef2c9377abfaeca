"""Audio delays, from where the probes lie in the sound that a site heard and picked up."""

import numpy as np

from dyadlink.calibration.matched_filter import INTACT, RECOGNISED, Match, find
from dyadlink.calibration.metrics import Measurements, Name, measured, trace, typical, unmeasured
from dyadlink.calibration.plan import AudioProbe, probe_inputs, probe_listeners, probe_microphone
from dyadlink.calibration.recording import CalibrationRecording
from dyadlink.calibration.sounds import probe_sound
from dyadlink.recording.events import AudioEvent

# A driver that overstates its latency makes a probe seem to arrive before it was played.
EARLY_S = 0.4
# Fewer than this many, or than this share of those sent, make no figure.
MIN_FOUND = 2
MIN_SHARE = 0.25
ONE_WAY: list[Name] = ["audio_delay_ms", "audio_dropouts_percent"]
ROUND_TRIPS: dict[str, Name] = {"software": "audio_round_trip_ms", "cable": "cable_round_trip_ms"}
NO_CABLE = (
    "The probes did not come back through a cable at {}. Connect a participant's earphone output "
    "there to a microphone input."
)
BYPASSED = (
    "Less than nothing: the loop bypasses the converters, or the driver overstates its latency. "
    "It is not applied."
)


def measure_audio(take: CalibrationRecording) -> Measurements:
    session = take.session
    site = take.site
    found = Measurements()
    logged = [
        (take.at_s(np.array(at_s)), event) for at_s, event in take.recording.events(AudioEvent)
    ]
    found.latencies_ms[site] = {
        event.what.split()[0]: 1000 * event.value
        for _, event in logged
        if event.what in ("capture latency", "playback latency")
    }
    listening = _Listening(take)
    since_s = take.plan.audio.start_s
    for peer in session.peers(site):
        if why := _lacking(take, peer, site):
            found.add(unmeasured(ONE_WAY, site, peer, why))
        else:
            found.add(listening.delay("audio_delay_ms", peer, listening.probes(peer, site)))
            broken_s = [
                event.value
                for at_s, event in logged
                if (event.what, event.subject) == ("concealed", peer) and at_s >= since_s
            ]
            if take.length_s <= since_s:
                found.add(unmeasured(["audio_dropouts_percent"], site, peer, "No sound was sent."))
            else:
                share = 100 * sum(broken_s) / (take.length_s - since_s)
                figure = measured(
                    "audio_dropouts_percent", site, peer, share, "", count=len(broken_s)
                )
                found.metrics.append(figure)
        for way, name in ROUND_TRIPS.items():
            if why := _lacking(take, peer, site) or _lacking(take, site, peer):
                found.add(unmeasured([name], site, peer, why))
            else:
                probes = [probe for probe in listening.probes(site, peer) if probe.way == way]
                found.add(listening.delay(name, peer, probes))
    if why := _lacking(take, site, site):
        found.add(unmeasured(["card_unreported_ms"], site, "", why))
    else:
        found.add(listening.cable(sum(found.latencies_ms[site].values())))
    return found


def _lacking(take: CalibrationRecording, sender: str, receiver: str) -> str | None:
    for site in (sender, receiver):
        if not take.session.sites[site].has_sound_card:
            return f"Site {site} has no sound card."
    if not probe_microphone(take.session, sender):
        return f"No participant at {sender} has a microphone."
    return (
        None
        if probe_listeners(take.session, receiver)
        else f"No participant at {receiver} has earphones."
    )


class _Listening:
    """All of a card's outputs leave together, so the first listener stands for them all."""

    def __init__(self, take: CalibrationRecording) -> None:
        self._take = take
        self._site = take.site
        listeners = probe_listeners(take.session, take.site)
        self._ear = take.sounds.get(f"heard by {listeners[0]}") if listeners else None
        self._heard: dict[AudioProbe, Match | None] = {}

    def probes(self, sender: str | None, returner: str) -> list[AudioProbe]:
        """Those whose turn came before the recording ended. None stands for any sender."""
        plan = self._take.plan
        return [
            probe
            for probe in plan.probes
            if sender in (None, probe.sender) and probe.returner == returner
            if probe.at_s + plan.slot_s < self._take.length_s
        ]

    def delay(self, name: Name, peer: str, probes: list[AudioProbe]) -> Measurements:
        take = self._take
        site = self._site
        points = [
            (probe.at_s, 1000 * (heard.at - take.local_s(probe.at_s)))
            for probe in probes
            if (heard := self._hear(probe))
        ]
        if _are_too_few(len(points), len(probes)):
            if name == "cable_round_trip_ms":
                return unmeasured([name], site, peer, NO_CABLE.format(peer))
            why = f"Only {len(points)} of {len(probes)} probes arrived whole. See the dropouts."
            return unmeasured([name], site, peer, why, is_fault=True)
        at_s, delays_ms = np.array(points).T
        panel, label = {
            "audio_delay_ms": ("One way", f"{peer} → {site}"),
            "audio_round_trip_ms": (f"Round trip from {site}", f"in software at {peer}"),
            "cable_round_trip_ms": (f"Round trip from {site}", f"through the cable at {peer}"),
        }[name]
        return Measurements(
            [typical(name, site, peer, delays_ms, "", sent=len(probes))],
            [trace("audio", site, panel, label, at_s, delays_ms, "ms")],
        )

    def cable(self, reported_ms: float) -> Measurements:
        """Takes the input at which the probes come back loudest."""
        take = self._take
        site = self._site
        heard = [(probe, at) for probe in self.probes(None, site) if (at := self._hear(probe))]
        loops: list[tuple[float, str, list[float]]] = []
        for name in probe_inputs(take.session, site):
            if (sound := take.sounds.get(f"spoken by {name}")) is None:
                continue
            delays_ms = []
            levels_db = []
            for probe, played in heard:
                wanted = probe_sound(probe.number, round(sound.sfreq))
                if back := find(sound, wanted, played.at - EARLY_S, played.at + 1, RECOGNISED):
                    delays_ms.append(1000 * (back.at - played.at))
                    levels_db.append(back.level_db - played.level_db)
            if not _are_too_few(len(delays_ms), len(heard)):
                loops.append((float(np.median(levels_db)), name, delays_ms))
        if not loops:
            return unmeasured(["card_unreported_ms"], site, "", NO_CABLE.format(site))
        level_db, name, delays_ms = max(loops)
        details = {"reported_ms": reported_ms, "level_db": level_db}
        note = BYPASSED if np.median(delays_ms) < 0 else f"The cable is at the input of {name}."
        figure = typical("card_unreported_ms", site, "", np.array(delays_ms), note, **details)
        return Measurements([figure])

    def _hear(self, probe: AudioProbe) -> Match | None:
        if self._ear is not None and probe not in self._heard:
            sent_s = self._take.local_s(probe.at_s)
            until_s = sent_s + 2 * self._take.plan.slot_s + EARLY_S
            by_cable = probe.way == "cable" and probe.sender == self._site
            wanted = probe_sound(probe.number, round(self._ear.sfreq))
            least = RECOGNISED if by_cable else INTACT
            self._heard[probe] = find(self._ear, wanted, sent_s - EARLY_S, until_s, least)
        return self._heard.get(probe)


def _are_too_few(found: int, sent: int) -> bool:
    return found < max(MIN_FOUND, MIN_SHARE * sent)
