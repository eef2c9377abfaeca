"""Opens the sound cards as a session would, plays silence, and measures each microphone."""

import contextlib
import math
import threading
from collections.abc import Iterator

import numpy as np

from dyadlink.check.delivery import STOPPED_S
from dyadlink.check.findings import CheckFinding
from dyadlink.config import Session
from dyadlink.config.sites import SiteAudio
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.sound_card import CallbackBuffers, SoundCard
from dyadlink.hardware.files.source import length_s
from dyadlink.hardware.simulators.microphones import open_microphones
from dyadlink.runtime.clock import now
from dyadlink.signals import Floats
from dyadlink.text import quote

SPEAK_S = 4.0
SYLLABLE_S = 0.1
# Under the noise of any preamplifier with a microphone on it.
SILENT_DB = -90.0
# Speech at a usable gain has syllables of -30 to -12 dB.
QUIET_DB = -45.0
CLIPPED = 0.99
CLIPPED_FRAMES = 3
# A busy computer makes a card seem slow. 44.1 kHz for 48 is 8 %.
MAX_RATE_ERROR = 0.05


def check_sound(session: Session, site: str, stop: threading.Event) -> Iterator[CheckFinding]:
    settings = session.sites[site].audio
    if settings is None:
        return
    if settings.device is None:
        playback = open_microphones(session, site)
        if playback and settings.file:
            playback.read(0, 1)
            text = f"{settings.file.name} stands in for them, and lasts {length_s(playback):.0f} s."
            yield CheckFinding("ok", "microphones", text)
        return
    microphones = session.microphones(site)
    n_inputs = max(microphones.values(), default=0)
    n_outputs = max((max(jacks) for jacks in session.earphones(site).values()), default=0)
    shapes = [(settings.device, n_inputs, n_outputs)]
    if settings.output_device is not None:
        shapes = [(settings.device, n_inputs, 0), (settings.output_device, 0, n_outputs)]
    with contextlib.ExitStack() as stack:
        takes = []
        for shape in (shape for shape in shapes if any(shape[1:])):
            try:
                take = _AudioCheck(settings, *shape)
                stack.enter_context(take.card)
                takes.append(take)
            except DyadlinkError as error:
                yield CheckFinding("failed", "sound card", str(error))
        if takes and stop.wait(SPEAK_S):
            return
        # Before closing: a card that has died may never return from that.
        for take in takes:
            yield take.finding()
            if take.captured:
                sound = np.concatenate(take.captured[:]).T
                for name, jack in microphones.items():
                    yield judge_microphone(name, jack, sound[jack - 1], settings.sfreq)


class _AudioCheck:
    def __init__(self, settings: SiteAudio, name: str, n_inputs: int, n_outputs: int) -> None:
        self._sfreq = settings.sfreq
        self._shape = f"{n_inputs} in, {n_outputs} out"
        self.captured: list[Floats] = []
        self._cycles: list[tuple[float, int]] = []
        self.card = SoundCard(settings, name, n_inputs, n_outputs, self._on_cycle)

    def _on_cycle(self, cycle: CallbackBuffers) -> None:
        frames = 0
        if cycle.to_play is not None:
            cycle.to_play.fill(0)
            frames = len(cycle.to_play)
        if cycle.captured is not None:
            self.captured.append(cycle.captured.copy())
            frames = len(cycle.captured)
        self._cycles.append((now(), frames))

    def finding(self) -> CheckFinding:
        return judge_card(f"{self.card.name}, {self._shape},", self._cycles[:], self._sfreq, now())


def judge_card(
    name: str, cycles: list[tuple[float, int]], sfreq: int, now_s: float
) -> CheckFinding:
    """Takes the time and the number of frames of each callback."""
    if len(cycles) < 16 or now_s - cycles[-1][0] > STOPPED_S:
        text = f"{name} opens, but does not keep running. Check its cable, driver and clock source."
        return CheckFinding("failed", "sound card", text)
    times_s, frames = np.array(cycles).T
    counts = np.cumsum(frames)
    stride = len(cycles) // 8
    rate = np.median((counts[stride:] - counts[:-stride]) / (times_s[stride:] - times_s[:-stride]))
    if abs(rate / sfreq - 1) <= MAX_RATE_ERROR:
        return CheckFinding("ok", "sound card", f"{name} runs at {sfreq} Hz.")
    return CheckFinding(
        "failed",
        "sound card",
        f"{name} is opened at {sfreq} Hz, but runs at about {round(rate, -2):.0f}. Set its clock "
        "source and rate in its control panel, or change sfreq or block under audio.",
    )


def judge_microphone(name: str, jack: int, sound: Floats, sfreq: float) -> CheckFinding:
    """By its loudest tenth of a second, in dB of full scale."""
    subject = f"microphone {quote(name)}"
    pieces = np.array_split(sound, max(1, round(len(sound) / sfreq / SYLLABLE_S)))
    level_db = 20 * math.log10(max(1e-10, *(float(piece.std()) for piece in pieces)))
    if np.count_nonzero(np.abs(sound) >= CLIPPED) >= CLIPPED_FRAMES:
        return CheckFinding("failed", subject, f"Input {jack} clips. Turn its gain down.")
    if level_db < SILENT_DB:
        return CheckFinding(
            "failed",
            subject,
            f"Input {jack} is silent. Check its cable, phantom power and mute, the input's number, "
            "and that the system lets this program use the microphone.",
        )
    text = f"Input {jack} reaches {level_db:.0f} dB of full scale"
    if level_db < QUIET_DB:
        remedy = "Speak into it during the check; if you did, turn its gain up."
        return CheckFinding("warning", subject, f"{text}, too little for speech. {remedy}")
    return CheckFinding("ok", subject, f"{text}.")
