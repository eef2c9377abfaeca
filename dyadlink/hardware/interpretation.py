"""What a source made of its file or stream, which every command tells its user."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dyadlink.channel_names import names_a_place
from dyadlink.hardware.montages.placing import guess_montage
from dyadlink.signals import BRAIN_TYPES, Channel, Layout
from dyadlink.text import counted, join_names

# So many of a list are named, and the rest counted.
MAX_NAMED = 8


class Pause(NamedTuple):
    """A pause or a gap in a file, `start_s` after its first sample.

    `length_s` is how long the gap is that stands for it, or None if the file does not say.
    """

    start_s: float
    length_s: float | None


@dataclass
class Interpretation:
    """The choices that were made in reading a source. Its problems are in its `remarks` instead.

    `typed_by_name` has the channels whose type was guessed from their names, as the layout spells
    them. `montage` is the name or path of the montage that gave the positions, and is empty if they
    are the source's own or there are none. Each of `passed_over` is a noun phrase on streams or
    markers that are not used, such as 'stream "Gaze" (no markers)'. Each of `guesses` is a noun
    phrase on anything else that was guessed, such as "the unit, microvolts". With
    `may_hide_pauses`, the file says that it may have pauses, but not where. `late_s` is how long
    after the start of its file a stream begins.
    """

    typed_by_name: list[str] = field(default_factory=list)
    montage: str = ""
    is_montage_guessed: bool = False
    pauses: list[Pause] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    may_hide_pauses: bool = False
    late_s: float = 0.0

    @property
    def unaligned_from_s(self) -> float | None:
        """From when on the samples' true times are not known, if ever."""
        if self.may_hide_pauses:
            return 0.0
        return min((one.start_s for one in self.pauses if one.length_s is None), default=None)

    @property
    def is_plain(self) -> bool:
        """Whether all was taken as it stood, with nothing guessed, paused or passed over."""
        choices = (self.typed_by_name, self.pauses, self.passed_over, self.guesses, self.late_s)
        return not any(choices) and not self.is_montage_guessed


def is_worth_describing(layout: Layout, interpretation: Interpretation) -> bool:
    """Whether `describe_source` tells of anything that its user may not expect."""
    return not interpretation.is_plain or bool(_odd_names(layout.channels))


def describe_source(layout: Layout, interpretation: Interpretation) -> str:
    """Returns a few sentences on what was read: channels, positions, pauses and guesses."""
    sentences = [
        _describe_brain(layout),
        _describe_others(layout.channels, interpretation.typed_by_name),
        _describe_positions(layout.channels, interpretation),
        _describe_late_start(interpretation.late_s),
        _listing("Pauses", map(_describe_pause, interpretation.pauses)),
        _listing("Passed over", interpretation.passed_over),
        _listing("Guessed", interpretation.guesses),
    ]
    return " ".join(filter(None, sentences))


def _describe_brain(layout: Layout) -> str:
    brain = [channel for channel in layout.channels if channel.type in BRAIN_TYPES]
    counts = Counter(channel.type for channel in brain)
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items()) or "none"
    total = counted(len(layout.channels), "channel")
    text = f"Of {total} at {layout.sfreq:g} Hz, brain data: {kinds}."
    bad_names = [channel.name for channel in brain if channel.bad]
    odd = _listing("Taken for EEG, though not named as electrodes", _odd_names(brain))
    return " ".join(filter(None, [text, odd, _listing("Marked bad", bad_names)]))


def _odd_names(channels: Sequence[Channel]) -> list[str]:
    """Returns the EEG channels with no position and no electrode's name, if most have one."""
    eeg = [channel for channel in channels if channel.type == "eeg"]
    unnamed = [channel for channel in eeg if not names_a_place(channel.name)]
    if 2 * len(unnamed) >= len(eeg):
        return []
    return [channel.name for channel in unnamed if not channel.loc and not channel.is_type_stated]


def _describe_others(channels: Sequence[Channel], typed_by_name: Sequence[str]) -> str:
    names_by_kind: dict[str, list[str]] = {}
    for channel in channels:
        if channel.type not in BRAIN_TYPES:
            guess = ", guessed by name" if channel.name in typed_by_name else ""
            names_by_kind.setdefault(channel.type + guess, []).append(channel.name)
    groups = [f"{join_names(names, MAX_NAMED)} ({kind})" for kind, names in names_by_kind.items()]
    return f"Not brain data: {'; '.join(groups)}." if groups else ""


def _describe_positions(channels: Sequence[Channel], interpretation: Interpretation) -> str:
    brain = [channel for channel in channels if channel.type in BRAIN_TYPES]
    n_placed = sum(bool(channel.loc) for channel in brain)
    if not n_placed:
        if montage := guess_montage(channels):
            return f"No positions. By name, the montage {montage} fits, which analyze would guess."
        return "No positions."
    if not interpretation.montage:
        origin = "its own"
    elif interpretation.is_montage_guessed:
        origin = f"guessed by name, from the montage {interpretation.montage}"
    else:
        origin = f"from the montage {interpretation.montage}"
    share = "" if n_placed == len(brain) else f" of {n_placed}"
    return f"Positions{share}: {origin}."


def _describe_late_start(late_s: float) -> str:
    return f"It begins {late_s:.1f} s after the file's start, and so with a gap." if late_s else ""


def _describe_pause(pause: Pause) -> str:
    length = "length unknown" if pause.length_s is None else f"a gap of {pause.length_s:.4g} s"
    return f"at {pause.start_s:.1f} s ({length})"


def _listing(title: str, items: Iterable[str]) -> str:
    listed = join_names(items, MAX_NAMED)
    return f"{title}: {listed}." if listed else ""
