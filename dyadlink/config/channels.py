"""Which of an amplifier's channels are a participant's."""

from collections import Counter

from dyadlink.config.fields import dotted, lookup, quote
from dyadlink.config.schema import Session
from dyadlink.errors import DyadlinkError
from dyadlink.signals import BRAIN_TYPES, Channel


def pick_channels(session: Session, participant: str, channels: tuple[Channel, ...]) -> list[int]:
    """Positions in `channels`: those that the session file lists, or the good EEG and MEG ones."""
    settings = session.participants[participant]
    amplifier = f"amplifier {quote(settings.amplifier)} at {settings.site}"
    table = f"[{dotted('participants', participant)}]"
    if settings.channels is None:
        picks = [at for at, c in enumerate(channels) if c.type in BRAIN_TYPES and not c.bad]
        if not picks:
            counts = Counter("bad" if c.bad else c.type for c in channels)
            held = ", ".join(f"{count} {kind}" for kind, count in counts.items())
            raise DyadlinkError(
                f"Participant {participant} has no EEG or MEG channel: {amplifier} has {held}. "
                f"List the channels to use under {table}."
            )
        return picks
    names = [channel.name for channel in channels]
    picks = []
    for wanted in settings.channels:
        name = lookup(wanted, names)
        if name is None:
            held = ", ".join(names) if len(names) <= 8 else f"{names[0]} to {names[-1]}"
            raise DyadlinkError(
                f"Participant {participant} uses channel {quote(wanted)}, but {amplifier} has "
                f"only {held}. Change channels under {table}."
            )
        if names.index(name) in picks:
            raise DyadlinkError(f"Channel {quote(name)} is listed twice under {table}. Drop one.")
        picks.append(names.index(name))
    return picks
