"""Opens the audio interface as a session would, plays silence, and measures each microphone."""

import contextlib
import math
import threading
from collections.abc import Iterator

import numpy as np

from dyadlink.assessment.quality import Reason, SignalKind
from dyadlink.assessment.signal_words import LOOP_REMEDY, PREDICATES
from dyadlink.assessment.sound import CLIPPED, DEAD_DB, SoundAssessor, syllable_rms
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

SUBJECT = "audio interface"
SPEAK_S = 4.0
# Speech at a usable gain has syllables of -30 to -12 dB.
QUIET_DB = -45.0
# So many clipped frames fail the check. A session forgives more, but it is too late by then.
CLIPPED_FRAMES = 3
# A busy computer makes an interface seem slow. 44.1 kHz for 48 is 8 %.
MAX_RATE_ERROR = 0.05
# The rate is the median over spans of one in so many of the callbacks, which ignores a stall.
RATE_SPANS = 8
MIN_CALLBACKS = 2 * RATE_SPANS
# Keeps digital silence from being minus infinity in dB.
MIN_RMS = 1e-10


def check_audio(session: Session, site: str, stop: threading.Event) -> Iterator[CheckFinding]:
    """Checks the site's audio interface and microphones, or the file that stands in for them."""
    settings = session.sites[site].audio
    if settings is None:
        return
    if settings.device is None:
        yield from _check_audio_file(session, site, settings)
        return

    microphones = session.microphones(site)
    n_inputs = max(microphones.values(), default=0)
    n_outputs = max((max(channels) for channels in session.earphones(site).values()), default=0)
    if settings.output_device is None:
        devices = [(settings.device, n_inputs, n_outputs)]
    else:
        devices = [(settings.device, n_inputs, 0), (settings.output_device, 0, n_outputs)]

    with contextlib.ExitStack() as stack:
        checks = []
        for device, n_in, n_out in devices:
            if not (n_in or n_out):
                continue
            try:
                check = _InterfaceCheck(settings, device, n_in, n_out)
                stack.enter_context(check.card)
                checks.append(check)
            except DyadlinkError as error:
                yield CheckFinding("failed", SUBJECT, str(error))
        if checks and stop.wait(SPEAK_S):
            return
        # Before closing: an interface that has died may never return from that.
        for check in checks:
            yield check.finding()
            if check.captured:
                inputs = np.concatenate(check.captured[:]).T  # (channels, frames)
                for name, channel in microphones.items():
                    yield evaluate_microphone(name, channel, inputs[channel - 1], settings.sfreq)


def _check_audio_file(session: Session, site: str, settings: SiteAudio) -> Iterator[CheckFinding]:
    playback = open_microphones(session, site)
    if playback and settings.file:
        playback.read(0, 1)  # raises if the file cannot be decoded
        text = f"{settings.file.name} stands in for them, and lasts {length_s(playback):.0f} s."
        yield CheckFinding("ok", "microphones", text)


class _InterfaceCheck:
    """Plays silence on one audio interface, and keeps what it captures.

    The audio callback appends to the two lists, so they are copied before they are read.
    """

    def __init__(self, settings: SiteAudio, name: str, n_inputs: int, n_outputs: int) -> None:
        self._sfreq = settings.sfreq
        self._channels = f"{n_inputs} in, {n_outputs} out"
        self.captured: list[Floats] = []  # audio blocks of (frames, channels)
        self._cycles: list[tuple[float, int]] = []  # each callback's time and frames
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
        name = f"{self.card.name}, {self._channels},"
        return evaluate_interface(name, self._cycles[:], self._sfreq, now())


def evaluate_interface(
    name: str, cycles: list[tuple[float, int]], sfreq: int, now_s: float
) -> CheckFinding:
    """Checks that an interface runs at `sfreq`. `cycles` has each callback's time and frames."""
    if len(cycles) < MIN_CALLBACKS or now_s - cycles[-1][0] > STOPPED_S:
        text = f"{name} opens, but does not keep running. Check its cable, driver and clock source."
        return CheckFinding("failed", SUBJECT, text)
    times_s, frames = np.array(cycles).T
    counts = np.cumsum(frames)
    stride = len(cycles) // RATE_SPANS
    span_frames = counts[stride:] - counts[:-stride]
    spans_s = times_s[stride:] - times_s[:-stride]
    rate = np.median(span_frames / spans_s)
    if abs(rate / sfreq - 1) <= MAX_RATE_ERROR:
        return CheckFinding("ok", SUBJECT, f"{name} runs at {sfreq} Hz.")
    return CheckFinding(
        "failed",
        SUBJECT,
        f"{name} is opened at {sfreq} Hz, but runs at about {round(rate, -2):.0f}. Set its clock "
        "source and rate in its control panel, or change sfreq or block under audio.",
    )


def evaluate_microphone(name: str, channel: int, audio: Floats, sfreq: float) -> CheckFinding:
    """Checks (frames,) of an input for faults, and by its loudest tenth of a second."""
    subject = f"microphone {quote(name)}"
    level_db = 20 * math.log10(max(MIN_RMS, float(syllable_rms(audio, sfreq).max())))
    if np.count_nonzero(np.abs(audio) >= CLIPPED) >= CLIPPED_FRAMES:
        return CheckFinding("failed", subject, f"Input {channel} clips. Turn its gain down.")
    if level_db < DEAD_DB:
        return CheckFinding(
            "failed",
            subject,
            f"Input {channel} is silent. Check its cable, phantom power and mute, the input's "
            "number, and that the system lets this program use the microphone.",
        )
    assessor = SoundAssessor(name, SignalKind.VOICE, sfreq)
    assessor.push(audio, 0.0)
    assessor.finish()
    quality = assessor.quality(len(audio) / sfreq)
    spoiled_s = quality.unusable_s
    if Reason.LOOPED in spoiled_s:
        text = f"Input {channel} {PREDICATES[Reason.LOOPED]}. {LOOP_REMEDY}"
        return CheckFinding("failed", subject, text)
    if quality.has_dropouts:
        return CheckFinding(
            "failed",
            subject,
            f"Input {channel} is digitally silent for {spoiled_s[Reason.SILENT]:.1f} s of the "
            "check. Check its cable or radio link, and switch off any noise gate.",
        )
    text = f"Input {channel} reaches {level_db:.0f} dB of full scale"
    if level_db < QUIET_DB:
        remedy = "Speak into it during the check; if you did, turn its gain up."
        return CheckFinding("warning", subject, f"{text}, too little for speech. {remedy}")
    return CheckFinding("ok", subject, f"{text}.")
