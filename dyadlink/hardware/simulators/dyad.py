"""The session's participants as a simulated dyad, and their voices as microphones."""

import numpy as np

from dyadlink.config import Session
from dyadlink.signals import FULL_SCALE, Channel, Floats, Layout
from dyadlink.simulation import Coupling, Dyad

VOICE_SFREQ = 16_000.0


def simulate(session: Session) -> Dyad:
    """Returns the same dyad at every site. Its people are the participants, in the file's order."""
    settings = session.simulation
    coupling = None
    if settings.coupling_band is not None:
        band_hz = session.analysis.bands[settings.coupling_band]
        coupling = Coupling(band_hz, settings.coupling, settings.coupling_period_s)
    return Dyad(
        settings.seed,
        len(session.participants),
        coupling=coupling,
        response=settings.response,
        suppression=settings.suppression,
    )


class SimulatedMicrophones:
    """A site's inputs as a `SeekableSource`. Each participant speaks into their own."""

    def __init__(self, session: Session, site: str) -> None:
        dyad = simulate(session)
        inputs = session.microphones(site)
        # Each voice with its row.
        self._voices = [
            (inputs[name] - 1, dyad.voice(person, VOICE_SFREQ))
            for person, name in enumerate(session.participants)
            if name in inputs
        ]
        n_inputs = max(inputs.values(), default=1)
        channels = tuple(Channel(str(row + 1), "misc", FULL_SCALE) for row in range(n_inputs))
        self.layout = Layout(VOICE_SFREQ, channels)
        self.n_samples: int | None = None

    def read(self, start: int, stop: int) -> Floats:
        """Returns (inputs, frames), between -1 and 1."""
        audio = np.zeros((len(self.layout.channels), stop - start), dtype=np.float32)
        for row, voice in self._voices:
            audio[row] += voice.read(start, stop)[0]
        return audio
