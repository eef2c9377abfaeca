"""Turns a lab's ordinary session into the one that a calibration runs."""

import math

from dyadlink.calibration.plan import probe_listeners, probe_microphone
from dyadlink.config import STIMULI, Session
from dyadlink.config.audio import Route
from dyadlink.config.sites import Site

# A thread keeps time less well than a card, so unless the file sets a block it gets 10 ms.
SIMULATED_BLOCK = 480


def rewire(session: Session, marker_stream: str) -> Session:
    """Devices, blocks, lanes, channels and analysis stay as they are, and so does the load."""
    sites = {name: _site(site, marker_stream) for name, site in session.sites.items()}
    session = session.model_copy(update={"sites": sites})
    audio = {"added_delay_ms": 0.0, "sidetone_db": -math.inf, "routes": _routes(session)}
    # Nobody talks, so simulated brains follow no speech and no partner.
    simulation = {"response": 0.0, "coupling_band": None}
    return session.model_copy(
        update={
            "audio": session.audio.model_copy(update=audio),
            "simulation": session.simulation.model_copy(update=simulation),
            "stimuli": {},
        }
    )


def _site(site: Site, marker_stream: str) -> Site:
    audio = site.audio
    if audio is not None:
        changes: dict[str, object] = {"unreported_ms": 0.0}
        if audio.simulated:
            block = audio.block if "block" in audio.model_fields_set else SIMULATED_BLOCK
            changes |= {"device": "simulated", "block": block}
        audio = audio.model_copy(update=changes)
    # Delays are measured whole, and not as what is left of the file's.
    amplifiers = {
        name: a.model_construct(**{k: getattr(a, k) for k in a.model_fields_set - {"delay_ms"}})
        for name, a in site.amplifiers.items()
    }
    return site.model_copy(
        update={"audio": audio, "amplifiers": amplifiers, "markers": (marker_stream,)}
    )


def _routes(session: Session) -> tuple[Route, ...]:
    """Nothing goes from a microphone to earphones at its own site, where a cable would howl."""

    def route(source: str, to: list[str], gain_db: float) -> Route:
        return Route.model_validate({"from": source, "to": to, "gain_db": gain_db})

    routes = [
        route(name, session.all_earphones, -math.inf)
        for name in [*session.all_microphones, STIMULI]
        if name not in session.experimenters
    ]
    for site in session.sites:
        routes.append(route(STIMULI, probe_listeners(session, site), 0))
        if speaker := probe_microphone(session, site):
            others = [
                name for peer in session.peers(site) for name in probe_listeners(session, peer)
            ]
            routes.append(route(speaker, others, 0))
    return tuple(routes)
