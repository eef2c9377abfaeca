"""Opens what stands in for the microphones at a site with no audio interface."""

from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.file import SoundFile
from dyadlink.hardware.files.source import SeekableSource
from dyadlink.hardware.simulators.dyad import SimulatedMicrophones


def open_microphones(session: Session, site: str) -> SeekableSource | None:
    """Returns a source with a channel for each input, or None if the site has no such stand-in."""
    audio = session.sites[site].audio
    if audio is None or audio.device is not None:
        return None
    if audio.file is None:
        return SimulatedMicrophones(session, site)
    file = SoundFile(audio.file)
    for name, number in session.microphones(site).items():
        if number > len(file.layout.channels):
            raise DyadlinkError(
                f"The microphone of {name} is input {number}, but {audio.file} has only "
                f'{len(file.layout.channels)}. Change the number, or set microphone = "off".'
            )
    return file
