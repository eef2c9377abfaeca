"""A calibration's part in the audio process: it speaks and plays the plan, and returns probes."""

import bisect
import math

import numpy as np

from dyadlink.calibration.plan import (
    SPEECH_NOISE_S,
    CalibrationPlan,
    probe_inputs,
    probe_microphone,
)
from dyadlink.calibration.sounds import N_PROBES, probe_sound, speech_noise_sound, tone_sound
from dyadlink.config import Session
from dyadlink.signals import Floats
from dyadlink.streaming.audio.stimuli import StimulusPlayer

# More than any card's output and input buffers together.
RING_FRAMES = 2**18
# A cable into a microphone's preamplifier can be very loud, and somebody may be listening.
MAX_RETURNED = 0.15


class PlanInsert:
    """Only while it returns a probe by cable does a site send what its inputs pick up."""

    def __init__(self, session: Session, site: str, plan: CalibrationPlan) -> None:
        settings = session.sites[site].audio
        assert settings is not None
        sounds = {str(number): probe_sound(number, settings.sfreq) for number in range(N_PROBES)}
        sounds["tone"] = tone_sound(settings.sfreq)
        if site in plan.speech_noise_sites:
            sounds["speech noise"] = speech_noise_sound(
                SPEECH_NOISE_S - plan.slot_s, settings.sfreq
            )
        self._spoken = StimulusPlayer(sounds)
        self._played = StimulusPlayer(sounds)
        self._site = site
        self._plan = plan
        self._rows = [list(session.microphones(site)).index(n) for n in probe_inputs(session, site)]
        others = (probe_microphone(session, peer) for peer in session.peers(site))
        self._voices = [session.all_microphones.index(name) for name in others if name]
        self._returns = [p for p in plan.probes if p.returner == site and p.way != "local"]
        self._returns_s = [probe.at_s for probe in self._returns]
        self._start_s: float | None = None
        self.quiet_until_s = math.inf
        self._ring = np.zeros(RING_FRAMES, np.float32)
        # How many frames have been played, and when the next one will be heard.
        self._heard = (0, 0.0)

    def begin(self, start_s: float) -> None:
        if self._start_s is not None:
            return
        self._start_s, self.quiet_until_s = start_s, start_s + self._plan.network.stop_s
        for probe in self._plan.probes:
            if probe.sender == self._site:
                player = self._played if probe.way == "local" else self._spoken
                player.schedule(str(probe.number % N_PROBES), start_s + probe.at_s)
        if self._site in self._plan.speech_noise_sites:  # once the last probe is back
            self._played.schedule(
                "speech noise", start_s + self._plan.audio.stop_s + self._plan.slot_s
            )
        for tone in self._plan.tones:
            for player in (self._spoken, self._played) if tone.site == self._site else ():
                player.schedule("tone", start_s + tone.at_s)

    def send(self, sound: Floats, time_s: float, period_s: float) -> Floats:
        if not self._rows:
            return sound
        sent = sound.copy()
        sent[self._rows] = 0
        line = sent[self._rows[0]]
        way = self._way_back(time_s)
        if way == "cable":
            line[:] = sound[self._rows].sum(axis=0).clip(-MAX_RETURNED, MAX_RETURNED)
        elif way == "software":
            # As if each frame were captured at the very moment at which it is heard.
            count, next_s = self._heard
            first = count + round((time_s - next_s) / period_s)
            if count - RING_FRAMES <= first <= count - len(line):
                line[:] = self._ring.take(np.arange(first, first + len(line)), mode="wrap")
        self._spoken.render(line, time_s, period_s)
        return sent

    def play(self, sources: Floats, heard_s: float, period_s: float) -> None:
        count = self._heard[0]
        frames = sources.shape[1]
        self._ring[np.arange(count, count + frames) % RING_FRAMES] = sources[self._voices].sum(0)
        self._heard = (count + frames, heard_s + frames * period_s)
        self._played.render(sources[-1], heard_s, period_s)

    def _way_back(self, time_s: float) -> str | None:
        if self._start_s is None:
            return None
        at_s = time_s - self._start_s
        at = bisect.bisect_right(self._returns_s, at_s) - 1
        is_open = at >= 0 and at_s < self._returns_s[at] + self._plan.slot_s
        return self._returns[at].way if is_open else None
