"""A recorded session of three people, with something planted for every chart to show.

Ann has four channels with no positions, Ben has a cap, and Cy has two channels and no microphone.
"""

import msgspec
import numpy as np
from scipy import signal

from dyadlink.config import Analysis
from dyadlink.recording.disk.paths import claim_recording
from dyadlink.recording.events import EVENTS, Ended, Started
from dyadlink.recording.markers import MARKERS, ORIGINS
from dyadlink.recording.streams import Stream
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.signals import ENVELOPE, Block, Channel, Layout, Signal
from dyadlink.simulation.scalp import cap
from rig.planted import SESSION, START_S, UNIX_S

SECONDS = 44
SFREQ = 128
# Plotly would take these for a link, a bold face and a template.
ANN = "<a href='x'>Ann"
BEN = "Ben"
CY = "<b>Cy&amp;"
ODD_CHANNEL = "<i>%{x}"
ODD_MARKER = "<script>x()</script><b>y"
# Ann and Ben share an alpha rhythm from here on, most of all in this pair of channels.
COUPLED_S = 28
COUPLED_PAIR = (1, "O1")
# This channel of Ben's follows Ann's voice, and this one has no data.
FOLLOWS = "T8"
LAG_S = 0.125
MISSING = "Fp1"
TURN_S = 5
CY_GAP_S = (20, 24)
NOISE_UV = 10
NAMES, POSITIONS = cap(16)


def plant():
    """Each signal's channels and data."""
    rng = np.random.default_rng(0)
    times_s = np.arange(SECONDS * SFREQ) / SFREQ

    def band_noise(low, high):
        band = signal.butter(2, [low, high], "band", fs=SFREQ, output="sos")
        noise = signal.sosfilt(band, rng.normal(size=len(times_s)))
        return noise / noise.std()

    turn = times_s // TURN_S % 2
    voices = [3e-4 + 0.03 * np.exp(0.6 * band_noise(3, 9)) * (turn == who) for who in (0, 1)]
    ann, ben, cy = (rng.normal(size=(n, len(times_s))) for n in (4, 16, 2))
    alpha = band_noise(9, 12) * (times_s >= COUPLED_S)
    for brain, best in ((ann, COUPLED_PAIR[0]), (ben, NAMES.index(COUPLED_PAIR[1]))):
        brain += np.where(np.arange(len(brain)) == best, 1.5, 0.25)[:, None] * alpha
    ben[NAMES.index(FOLLOWS)] += 100 * np.roll(voices[0], round(LAG_S * SFREQ))
    ben[NAMES.index(MISSING)] = np.nan
    cy[:, (times_s >= CY_GAP_S[0]) & (times_s < CY_GAP_S[1])] = np.nan

    def eeg(names, positions=None):
        places = [()] * len(names) if positions is None else map(tuple, positions.tolist())
        return tuple(Channel(n, "eeg", "volts", at) for n, at in zip(names, places, strict=True))

    volts = 1e-6 * NOISE_UV
    return {
        Signal("brain", ANN): (eeg(["1", "2", "3", ODD_CHANNEL]), volts * ann),
        Signal("spoken", ANN): (ENVELOPE, voices[0][None]),
        Signal("brain", BEN): (eeg(NAMES, POSITIONS), volts * ben),
        Signal("spoken", BEN): (ENVELOPE, voices[1][None]),
        Signal("brain", CY): (eeg(["left", "right"]), volts * cy),
    }


def record(folder, planted=None):
    """Writes site a's recording of the planted grid and two markers, and returns `folder`."""
    planted = planted or plant()
    xdf = XdfWriter(claim_recording(folder, "a"))
    signals = [(one, channels) for one, (channels, _) in planted.items()]
    times = START_S, START_S, UNIX_S
    started = Started("id", "planted", "a", *times, Analysis().model_dump(), signals, SESSION)
    xdf.write_offset(START_S, 0.0)
    xdf.write_texts(EVENTS, [(START_S, msgspec.json.encode(started).decode())])
    for second in range(SECONDS):
        samples = np.arange(second * SFREQ, (second + 1) * SFREQ)
        for one, (channels, data) in planted.items():
            stream = Stream(f"grid {one}", "Grid", Layout(SFREQ, channels), signal=one)
            xdf.write_numbers(stream, Block(data[:, samples], START_S + samples / SFREQ))
    origin = msgspec.json.encode({"site": "a", "source": "keys", "fingerprint": ""}).decode()
    for at_s, text in ((10, ODD_MARKER), (COUPLED_S, "block coupled")):
        xdf.write_texts(MARKERS, [(START_S + at_s, text)])
        xdf.write_texts(ORIGINS, [(START_S + at_s, origin)])
    ended = msgspec.json.encode(Ended(START_S + SECONDS)).decode()
    xdf.write_texts(EVENTS, [(START_S + SECONDS, ended)])
    xdf.close()
    return folder
