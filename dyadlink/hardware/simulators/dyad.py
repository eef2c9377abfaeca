"""The `simulated` driver: the session's participants, as the simulation makes them."""

import numpy as np

from dyadlink.config import Session
from dyadlink.signals import FULL_SCALE, Channel, Floats, Layout
from dyadlink.simulation import Coupling, Dyad

VOICE_SFREQ = 16_000.0


def simulate(session: Session) -> Dyad:
    """The same dyad at every site. Its people are the participants, in the file's order."""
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
    """Each of a site's participants speaks into their own input."""

    def __init__(self, session: Session, site: str) -> None:
        dyad = simulate(session)
        jacks = session.microphones(site)
        self._voices = [
            (jacks[name] - 1, dyad.voice(person, VOICE_SFREQ))
            for person, name in enumerate(session.participants)
            if name in jacks
        ]
        inputs = range(max(jacks.values(), default=1))
        channels = tuple(Channel(str(at + 1), "misc", FULL_SCALE) for at in inputs)
        self.layout = Layout(VOICE_SFREQ, channels)
        self.n_samples: int | None = None

    def read(self, start: int, stop: int) -> Floats:
        sound = np.zeros((len(self.layout.channels), stop - start), dtype=np.float32)
        for row, voice in self._voices:
            sound[row] += voice.read(start, stop)[0]
        return sound
