"""Which of an amplifier's channels are a participant's, and which measure its delay."""

from collections import Counter

from dyadlink.config.session import Session
from dyadlink.errors import DyadlinkError
from dyadlink.signals import BRAIN_TYPES, Channel, Layout
from dyadlink.text import dotted, lookup, quote, suggest

# Below this a pulse of 8 ms can fall between two samples, and next to nothing is left of speech.
MIN_DELAY_SFREQ = 125.0
MAX_SUGGESTED = 24


def pick_channels(session: Session, participant: str, channels: tuple[Channel, ...]) -> list[int]:
    """Positions in `channels`: those that the session file lists, or the good EEG and MEG ones."""
    settings = session.participants[participant]
    amplifier = f"amplifier {quote(settings.amplifier)} at {settings.site}"
    table = f"[{dotted('participants', participant)}]"
    if settings.channels is None:
        picks = [at for at, c in enumerate(channels) if c.type in BRAIN_TYPES and not c.bad]
        # Many programs call every channel EEG. A copy of the speech would pass for a response.
        wired = session.sites[settings.site].amplifiers[str(settings.amplifier)]
        names = [channel.name for channel in channels]
        inputs = (wired.timecode, wired.audio_copy, wired.triggers)
        taken = {lookup(w.channel, names) for w in inputs if w and w.channel}
        picks = [at for at in picks if names[at] not in taken]
        if not picks:
            counts = Counter("bad" if c.bad else c.type for c in channels)
            held = ", ".join(f"{count} {kind}" for kind, count in counts.items())
            raise DyadlinkError(
                f"Participant {participant} has no EEG or MEG channel: {amplifier} has {held}. "
                f"List the channels to use under {table}, or give the amplifier ch_types."
            )
        return picks
    names = [channel.name for channel in channels]
    picks = []
    for wanted in settings.channels:
        if not (rows := _rows(wanted, names)):
            held = ", ".join(names) if len(names) <= 8 else f"{names[0]} to {names[-1]}"
            raise DyadlinkError(
                f"Participant {participant} uses channel {quote(wanted)}, but {amplifier} has "
                f"only {held}. Change channels under {table}, or give the amplifier ch_names."
            )
        if twice := [names[at] for at in rows if at in picks]:
            raise DyadlinkError(
                f"Channel {quote(twice[0])} is listed twice under {table}. Drop one."
            )
        picks += rows
    _check_own(session, participant, picks, names)
    return picks


def _rows(wanted: str, names: list[str]) -> range:
    """One channel, or all from one to another in the amplifier's order, as in "Fp1..O2"."""
    if (name := lookup(wanted, names)) is not None:
        return range(names.index(name), names.index(name) + 1)
    for at in (at for at in range(len(wanted)) if wanted.startswith("..", at)):
        ends = lookup(wanted[:at], names), lookup(wanted[at + 2 :], names)
        if len(rows := sorted(names.index(end) for end in ends if end is not None)) == 2:
            return range(rows[0], rows[1] + 1)
    return range(0)


def _check_own(session: Session, participant: str, picks: list[int], names: list[str]) -> None:
    """Whether two ranges overlap shows only once the amplifier has named its channels."""
    own = session.participants[participant]
    tables = session.sites[own.site].amplifiers
    device = tables[str(own.amplifier)].device
    for name, other in session.participants.items():
        if name == participant or other.site != own.site or other.amplifier is None:
            continue
        if other.amplifier == own.amplifier or (
            device and tables[other.amplifier].device == device
        ):
            if getattr(tables[str(own.amplifier)], "reference", ()):
                raise DyadlinkError(
                    f"The reference of amplifier {quote(own.amplifier)} would put one signal into "
                    f"both {participant} and {name}, which looks like synchrony. Take it out, and "
                    "give each participant a reference in their cleaning table."
                )
            theirs = {at for wanted in other.channels or () for at in _rows(wanted, names)}
            if shared := sorted(theirs.intersection(picks)):
                raise DyadlinkError(
                    f"Participants {participant} and {name} would share channel "
                    f"{quote(names[shared[0]])}. Give each channels of their own."
                )


def delay_rows(
    session: Session, site: str, amplifier: str, layout: Layout
) -> tuple[int | None, int | None]:
    """The positions of an amplifier's timecode channel and audio copy, where it has them."""
    settings = session.sites[site].amplifiers[amplifier]
    names = [channel.name for channel in layout.channels]

    def row(key: str, wanted: str) -> int:
        key = dotted("sites", site, "amplifiers", amplifier, key)
        if layout.sfreq < MIN_DELAY_SFREQ:
            raise DyadlinkError(
                f"{key} needs {MIN_DELAY_SFREQ:g} Hz or more, but the amplifier runs at "
                f"{layout.sfreq:g} Hz. Raise its rate, or take the key out."
            )
        if (name := lookup(wanted, names)) is None:
            others = [
                channel.name for channel in layout.channels if channel.type not in BRAIN_TYPES
            ]
            raise DyadlinkError(
                f"{key}.channel is {quote(wanted)}, which the amplifier does not have. "
                + suggest(wanted, (others or names)[-MAX_SUGGESTED:])
            )
        return names.index(name)

    timecode = settings.timecode
    copy = settings.audio_copy
    return (
        None if timecode is None else row("timecode", timecode.channel),
        None if copy is None else row("audio_copy", copy.channel),
    )
