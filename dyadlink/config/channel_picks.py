"""Which of an amplifier's channels are a participant's, and which measure its delay."""

from collections import Counter

from dyadlink.config.amplifiers import Amplifier, FileAmplifier
from dyadlink.config.session import Session
from dyadlink.errors import DyadlinkError
from dyadlink.file_names import is_same_file
from dyadlink.notices import Code, Notice, Severity
from dyadlink.signals import BRAIN_TYPES, Channel, Layout
from dyadlink.text import dotted, lookup, quote, suggest

# Below this a pulse of 8 ms can fall between two samples, and next to nothing is left of speech.
MIN_DELAY_SFREQ = 125.0
# How many channels an error message offers, and how many it lists before it shows only the ends.
MAX_SUGGESTED = 24
MAX_LISTED = 8
RANGE_SEPARATOR = ".."


def pick_channels(session: Session, participant: str, channels: tuple[Channel, ...]) -> list[int]:
    """Returns the indices of a participant's channels among those of their amplifier.

    They are the ones that the session file lists, or else every good EEG and MEG channel.
    """
    settings = session.participants[participant]
    if settings.channels is None:
        return _default_picks(session, participant, channels)
    names = [channel.name for channel in channels]
    table = f"[{dotted('participants', participant)}]"
    picks: list[int] = []
    for wanted in settings.channels:
        rows = rows_named(wanted, names)
        if not rows:
            held = ", ".join(names) if len(names) <= MAX_LISTED else f"{names[0]} to {names[-1]}"
            raise DyadlinkError(
                f"Participant {participant} uses channel {quote(wanted)}, but amplifier "
                f"{quote(settings.amplifier)} at {settings.site} has only {held}. Change channels "
                f"under {table}, or give the amplifier ch_names."
            )
        if repeated := [names[row] for row in rows if row in picks]:
            raise DyadlinkError(
                f"Channel {quote(repeated[0])} is listed twice under {table}. Drop one."
            )
        picks += rows
    _check_not_shared(session, participant, picks, names)
    return picks


def _default_picks(session: Session, participant: str, channels: tuple[Channel, ...]) -> list[int]:
    settings = session.participants[participant]
    amplifier = session.sites[settings.site].amplifiers[str(settings.amplifier)]
    names = [channel.name for channel in channels]
    # Many programs call every channel EEG. An audio loop-back channel would pass for a response.
    auxiliary = {
        lookup(table.channel, names)
        for table in (amplifier.timecode, amplifier.audio_copy, amplifier.triggers)
        if table and table.channel
    }
    picks = [
        row
        for row, channel in enumerate(channels)
        if channel.type in BRAIN_TYPES and not channel.bad and channel.name not in auxiliary
    ]
    if not picks:
        counts = Counter("bad" if channel.bad else channel.type for channel in channels)
        held = ", ".join(f"{count} {kind}" for kind, count in counts.items())
        raise DyadlinkError(
            f"Participant {participant} has no EEG or MEG channel: amplifier "
            f"{quote(settings.amplifier)} at {settings.site} has {held}. List the channels to use "
            f"under [{dotted('participants', participant)}], or give the amplifier ch_types."
        )
    return picks


def rows_named(wanted: str, names: list[str]) -> range:
    """Returns one channel's row, or the rows of a range such as "Fp1..O2", or none."""
    name = lookup(wanted, names)
    if name is not None:
        row = names.index(name)
        return range(row, row + 1)
    # A name can end in dots itself ("Cz.." in EDF), so every place of the separator is tried.
    for split in range(len(wanted)):
        if not wanted.startswith(RANGE_SEPARATOR, split):
            continue
        first_name = lookup(wanted[:split], names)
        last_name = lookup(wanted[split + len(RANGE_SEPARATOR) :], names)
        if first_name is not None and last_name is not None:
            ends = names.index(first_name), names.index(last_name)
            return range(min(ends), max(ends) + 1)
    return range(0)


def _check_not_shared(
    session: Session, participant: str, picks: list[int], names: list[str]
) -> None:
    """Whether two ranges overlap shows only once the amplifier has named its channels."""
    own = session.participants[participant]
    amplifiers = session.sites[own.site].amplifiers
    amplifier = amplifiers[str(own.amplifier)]
    for name, other in session.participants.items():
        if name == participant or other.site != own.site or other.amplifier is None:
            continue
        is_same_device = amplifier.device and amplifiers[other.amplifier].device == amplifier.device
        if other.amplifier != own.amplifier and not is_same_device:
            continue
        if getattr(amplifier, "reference", ()):
            raise DyadlinkError(
                f"The reference of amplifier {quote(own.amplifier)} would put one signal into "
                f"both {participant} and {name}, which looks like synchrony. Take it out, and "
                "give each participant a reference in their cleaning table."
            )
        their_rows = {row for wanted in other.channels or () for row in rows_named(wanted, names)}
        if shared := their_rows.intersection(picks):
            raise DyadlinkError(
                f"Participants {participant} and {name} would share channel "
                f"{quote(names[min(shared)])}. Give each channels of their own."
            )


def shared_file_warnings(
    session: Session, participant: str, picks: list[int], channels: tuple[Channel, ...]
) -> list[Notice]:
    """Returns a warning for each partner whose amplifier plays some of `picks` from the same file.

    It is no error: people rehearse so.
    """
    own = session.participants[participant]
    amplifier = session.sites[own.site].amplifiers[str(own.amplifier)]
    names = [channel.name for channel in channels]
    warnings = []
    for name, other in session.participants.items():
        if other.amplifier is None or (other.site, other.amplifier) == (own.site, own.amplifier):
            continue
        if not _play_one_file(amplifier, session.sites[other.site].amplifiers[other.amplifier]):
            continue
        their_rows = [row for wanted in other.channels or () for row in rows_named(wanted, names)]
        if shared := set(picks).intersection(their_rows if other.channels else picks):
            first, second = sorted([participant, name])
            text = (
                f"{first} and {second} share channel {quote(names[min(shared)])} of one file, "
                "which looks like synchrony."
            )
            remedy = "Give each their own file, stream or channels."
            warnings.append(
                Notice(Code.SIGNALS_IDENTICAL, Severity.WARNING, text, remedy, None, first, second)
            )
    return warnings


def _play_one_file(one: Amplifier, other: Amplifier) -> bool:
    if not isinstance(one, FileAmplifier) or not isinstance(other, FileAmplifier):
        return False
    return one.stream == other.stream and is_same_file(one.path, other.path)


def delay_rows(
    session: Session, site: str, amplifier: str, layout: Layout
) -> tuple[int | None, int | None]:
    """Returns the rows of an amplifier's timecode and audio loop-back channels, if it has them."""
    settings = session.sites[site].amplifiers[amplifier]
    table = dotted("sites", site, "amplifiers", amplifier)
    timecode_row = None
    audio_copy_row = None
    if settings.timecode is not None:
        timecode_row = _delay_row(f"{table}.timecode", settings.timecode.channel, layout)
    if settings.audio_copy is not None:
        audio_copy_row = _delay_row(f"{table}.audio_copy", settings.audio_copy.channel, layout)
    return timecode_row, audio_copy_row


def _delay_row(key: str, wanted: str, layout: Layout) -> int:
    if layout.sfreq < MIN_DELAY_SFREQ:
        raise DyadlinkError(
            f"{key} needs {MIN_DELAY_SFREQ:g} Hz or more, but the amplifier runs at "
            f"{layout.sfreq:g} Hz. Raise its rate, or take the key out."
        )
    names = [channel.name for channel in layout.channels]
    name = lookup(wanted, names)
    if name is None:
        auxiliary = [channel.name for channel in layout.channels if channel.type not in BRAIN_TYPES]
        candidates = (auxiliary or names)[-MAX_SUGGESTED:]
        raise DyadlinkError(
            f"{key}.channel is {quote(wanted)}, which the amplifier does not have. "
            + suggest(wanted, candidates)
        )
    return names.index(name)
