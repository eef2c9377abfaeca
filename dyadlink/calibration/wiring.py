"""Turns a lab's ordinary session into the one that a calibration runs."""

import math

from dyadlink.calibration.plan import probe_listeners, probe_microphone
from dyadlink.config import STIMULI, Session
from dyadlink.config.audio import Route
from dyadlink.config.sites import Site

# In frames. A thread keeps time less well than an audio interface, so a simulated interface gets
# blocks of 10 ms unless the session file sets a size.
SIMULATED_BLOCK = 480
MUTED_DB = -math.inf


def rewire(session: Session, marker_stream: str) -> Session:
    """Returns the session with the calibration's audio routes and markers, and no known delays.

    Devices, block sizes, lanes, channels and analysis stay as they are, and so does the load.
    """
    sites = {name: _rewire_site(site, marker_stream) for name, site in session.sites.items()}
    session = session.model_copy(update={"sites": sites})
    audio = {"added_delay_ms": 0.0, "sidetone_db": MUTED_DB, "routes": _routes(session)}
    # Nobody talks, so simulated EEG follows no speech and no partner.
    simulation = {"response": 0.0, "coupling_band": None}
    return session.model_copy(
        update={
            "audio": session.audio.model_copy(update=audio),
            "simulation": session.simulation.model_copy(update=simulation),
            "stimuli": {},
        }
    )


def _rewire_site(site: Site, marker_stream: str) -> Site:
    audio = site.audio
    if audio is not None:
        changes: dict[str, object] = {"unreported_ms": 0.0}
        if audio.simulated:
            changes["device"] = "simulated"
            changes["block"] = audio.block if "block" in audio.model_fields_set else SIMULATED_BLOCK
        audio = audio.model_copy(update=changes)
    # The whole delay is to be measured, not what remains after the session file's is subtracted.
    amplifiers = {}
    for name, amplifier in site.amplifiers.items():
        keys = amplifier.model_fields_set - {"delay_ms"}
        settings = {key: getattr(amplifier, key) for key in keys}
        amplifiers[name] = amplifier.model_construct(**settings)
    return site.model_copy(
        update={"audio": audio, "amplifiers": amplifiers, "markers": (marker_stream,)}
    )


def _routes(session: Session) -> tuple[Route, ...]:
    """Mutes all but the experimenters, and then opens the paths of the probes and tones.

    Nothing goes from a microphone to earphones at its own site, where a loop-back cable would cause
    feedback.
    """
    routes = [
        _route(source, session.all_earphones, MUTED_DB)
        for source in [*session.all_microphones, STIMULI]
        if source not in session.experimenters
    ]
    for site in session.sites:
        routes.append(_route(STIMULI, probe_listeners(session, site), gain_db=0))
        if microphone := probe_microphone(session, site):
            remote_listeners = [
                name for peer in session.peers(site) for name in probe_listeners(session, peer)
            ]
            routes.append(_route(microphone, remote_listeners, gain_db=0))
    return tuple(routes)


def _route(source: str, listeners: list[str], gain_db: float) -> Route:
    return Route.model_validate({"from": source, "to": listeners, "gain_db": gain_db})
