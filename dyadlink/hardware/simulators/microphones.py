"""Opens what stands in for the microphones at a site with no sound card."""

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.file import SoundFile
from dyadlink.hardware.files.source import SeekableSource
from dyadlink.hardware.simulators.dyad import SimulatedMicrophones


def open_microphones(session: Session, site: str) -> SeekableSource | None:
    """One channel for each input, or None if the site has a sound card or no audio."""
    audio = session.sites[site].audio
    if audio is None or audio.device is not None:
        return None
    if audio.file is None:
        return SimulatedMicrophones(session, site)
    sound = SoundFile(audio.file)
    for name, jack in session.microphones(site).items():
        if jack > len(sound.layout.channels):
            raise DyadlinkError(
                f"The microphone of {name} is input {jack}, but {audio.file} has only "
                f'{len(sound.layout.channels)}. Change the number, or set microphone = "off".'
            )
    return sound
