"""Which of a session's devices are simulated, for the reports that must say so."""

from dyadlink.config.session import Session
from dyadlink.text import join_names


def simulated_parts(session: Session) -> list[str]:
    """Returns a phrase for each site that has simulated devices, which names them."""
    phrases = []
    for site_name, site in session.sites.items():
        devices = []
        if site.audio and site.audio.simulated:
            devices.append("audio interface")
        if site.timecode and site.timecode.line == "simulated":
            devices.append("trigger line")
        for name, amplifier in site.amplifiers.items():
            if amplifier.driver == "simulated":
                devices.append(f"amplifier {name}")
        if devices:
            phrases.append(f"the {join_names(devices)} at {site_name}")
    return phrases
