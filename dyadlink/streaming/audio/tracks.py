"""Which sounds a site records, and which of them go onto the grid."""

from dyadlink.config import Session
from dyadlink.signals import Signal


def spoken_tracks(session: Session, site: str) -> list[Signal]:
    return [Signal("spoken", name) for name in session.microphones(site)]


def heard_tracks(session: Session, site: str) -> list[Signal]:
    return [Signal("heard", name) for name in session.earphones(site)]


def voice_tracks(session: Session, site: str) -> list[Signal]:
    """Each voice on its own, for the participants who hear several. Only the engine needs them."""
    speakers = [name for name in session.all_microphones if name in session.participants]
    tracks = []
    for listener in session.earphones(site):
        others = [name for name in speakers if name != listener]
        if listener in session.participants and len(others) > 1:
            tracks += [Signal("heard", listener, voice) for voice in others]
    return tracks


def own_tracks(session: Session, site: str) -> list[Signal]:
    return spoken_tracks(session, site) + heard_tracks(session, site) + voice_tracks(session, site)


def received_tracks(session: Session, sender: str) -> list[Signal]:
    """What a site with no sound card keeps of another site's microphones."""
    return [Signal("heard", "", name) for name in session.microphones(sender)]


def track_name(track: Signal) -> str:
    return (
        f"{track.kind} by {track.participant}" if track.participant else f"heard from {track.voice}"
    )
