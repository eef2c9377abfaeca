"""A calibration's part in the audio process: it emits the plan's sounds, and returns probes."""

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

# More than any audio interface's output and input buffers together.
RING_FRAMES = 2**18
# A fraction of full scale. A cable into a microphone's preamplifier can be very loud, and somebody
# may be listening.
MAX_RETURNED_LEVEL = 0.15
TONE = "tone"
SPEECH_NOISE = "speech noise"


class PlanInsert:
    """The `AudioInsert` of a calibration. The audio callback calls `send` and `play`.

    The peers get the plan's sounds in place of the participants' microphones. A peer's probe is
    returned either through a loop-back cable, or in software from what was just played. Only while
    it returns one by cable does a site send what those microphones' inputs pick up.
    """

    def __init__(self, session: Session, site: str, plan: CalibrationPlan) -> None:
        audio = session.sites[site].audio
        assert audio is not None
        sounds = {str(number): probe_sound(number, audio.sfreq) for number in range(N_PROBES)}
        sounds[TONE] = tone_sound(audio.sfreq)
        if site in plan.speech_noise_sites:
            sounds[SPEECH_NOISE] = speech_noise_sound(SPEECH_NOISE_S - plan.slot_s, audio.sfreq)
        self._to_peers = StimulusPlayer(sounds)
        self._to_earphones = StimulusPlayer(sounds)
        self._site = site
        self._plan = plan

        # Rows of what `send` gets: the inputs that are replaced. The first carries the sounds.
        microphones = list(session.microphones(site))
        self._input_rows = [microphones.index(name) for name in probe_inputs(session, site)]
        # Rows of what `play` gets: the peers' microphones on which their probes arrive.
        theirs = [probe_microphone(session, peer) for peer in session.peers(site)]
        self._peer_rows = [session.all_microphones.index(name) for name in theirs if name]

        self._returned_probes = [
            probe for probe in plan.probes if probe.returner == site and probe.way != "local"
        ]
        self._returned_at_s = [probe.at_s for probe in self._returned_probes]
        self._start_s: float | None = None
        self.quiet_until_s = math.inf
        # (frames,): the latest audio from the peers, as it was played.
        self._ring = np.zeros(RING_FRAMES, np.float32)
        # How many frames have been played, and when the next one will be heard. They are replaced
        # together, because input and output can have a callback each.
        self._played = (0, 0.0)

    def begin(self, start_s: float) -> None:
        """Schedules every sound that the plan has for this site."""
        if self._start_s is not None:
            return
        plan = self._plan
        self._start_s = start_s
        self.quiet_until_s = start_s + plan.network.stop_s
        for probe in plan.probes:
            if probe.sender == self._site:
                player = self._to_earphones if probe.way == "local" else self._to_peers
                player.schedule(str(probe.number % N_PROBES), start_s + probe.at_s)
        if self._site in plan.speech_noise_sites:
            last_probe_back_s = start_s + plan.audio.stop_s + plan.slot_s
            self._to_earphones.schedule(SPEECH_NOISE, last_probe_back_s)
        for tone in plan.tones:
            if tone.site == self._site:
                self._to_peers.schedule(TONE, start_s + tone.at_s)
                self._to_earphones.schedule(TONE, start_s + tone.at_s)

    def send(self, sound: Floats, time_s: float, period_s: float) -> Floats:
        if not self._input_rows:
            return sound
        sent = sound.copy()
        sent[self._input_rows] = 0
        outgoing = sent[self._input_rows[0]]  # a view, (frames,)
        way = self._return_path(time_s)
        if way == "cable":
            captured = sound[self._input_rows].sum(axis=0)
            outgoing[:] = captured.clip(-MAX_RETURNED_LEVEL, MAX_RETURNED_LEVEL)
        elif way == "software":
            self._copy_played(outgoing, time_s, period_s)
        self._to_peers.render(outgoing, time_s, period_s)
        return sent

    def play(self, sources: Floats, heard_s: float, period_s: float) -> None:
        n_played, _ = self._played
        n_frames = sources.shape[1]
        positions = np.arange(n_played, n_played + n_frames) % RING_FRAMES
        self._ring[positions] = sources[self._peer_rows].sum(axis=0)
        self._played = (n_played + n_frames, heard_s + n_frames * period_s)
        self._to_earphones.render(sources[-1], heard_s, period_s)

    def _copy_played(self, outgoing: Floats, time_s: float, period_s: float) -> None:
        """Fills `outgoing` as if each frame were captured at the moment at which it is heard."""
        n_played, next_heard_s = self._played
        first = n_played + round((time_s - next_heard_s) / period_s)
        stop = first + len(outgoing)
        if n_played - RING_FRAMES <= first and stop <= n_played:
            outgoing[:] = self._ring.take(np.arange(first, stop), mode="wrap")

    def _return_path(self, time_s: float) -> str | None:
        """Returns the way in which a peer's probe is being returned at that time, if one is."""
        if self._start_s is None:
            return None
        elapsed_s = time_s - self._start_s
        index = bisect.bisect_right(self._returned_at_s, elapsed_s) - 1
        if index < 0:
            return None
        probe = self._returned_probes[index]
        return probe.way if elapsed_s < probe.at_s + self._plan.slot_s else None
