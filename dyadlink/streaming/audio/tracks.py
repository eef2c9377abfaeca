"""The audio tracks of a site: those that it records, and those that go onto the time grid."""

from dyadlink.config import Session
from dyadlink.signals import Signal


def spoken_tracks(session: Session, site: str) -> list[Signal]:
    """Returns a track for each of the site's microphones."""
    return [Signal("spoken", name) for name in session.microphones(site)]


def heard_tracks(session: Session, site: str) -> list[Signal]:
    """Returns a track for each of the site's listeners: their whole mix."""
    return [Signal("heard", name) for name in session.earphones(site)]


def voice_tracks(session: Session, site: str) -> list[Signal]:
    """Returns a track for each voice that a participant hears, if they hear several.

    Only the engine needs these, and they are not recorded as audio.
    """
    speakers = [name for name in session.all_microphones if name in session.participants]
    tracks = []
    for listener in session.earphones(site):
        others = [name for name in speakers if name != listener]
        if listener in session.participants and len(others) > 1:
            tracks += [Signal("heard", listener, voice) for voice in others]
    return tracks


def own_tracks(session: Session, site: str) -> list[Signal]:
    """Returns all tracks of the site's own microphones and listeners."""
    return spoken_tracks(session, site) + heard_tracks(session, site) + voice_tracks(session, site)


def received_tracks(session: Session, sender: str) -> list[Signal]:
    """Returns what a site with no audio interface records of another site's microphones."""
    return [Signal("heard", "", name) for name in session.microphones(sender)]


def track_name(track: Signal) -> str:
    """Returns a track's name in the recording and on LSL."""
    if track.participant:
        return f"{track.kind} by {track.participant}"
    return f"heard from {track.voice}"
