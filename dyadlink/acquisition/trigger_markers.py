"""Turns the codes in an amplifier's trigger channel into markers, live and in a replay."""

import re
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dyadlink.config import Session
from dyadlink.config.channel_picks import MAX_SUGGESTED
from dyadlink.config.triggers import timecode_bit
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.signals import BRAIN_TYPES, Block, Channel, Layout, SessionMarker
from dyadlink.sync.triggers.decoder import MAX_CHANGES_A_SAMPLE, Trigger, TriggerReader
from dyadlink.sync.triggers.timecode_reader import TrainReader
from dyadlink.text import dotted, fold, lookup, quote, suggest

# Where a system has several trigger channels, these combine all lines: Neuromag, BioSemi, CTF.
USUAL_NAMES = ("STI101", "STI 014", "STI014", "Status", "UPPT001")
# BioSemi's trigger channel, folded, as ActiView and its LSL program name it, also for one of boxes.
STATUS_NAME = re.compile(r"(\d-)?(status|trig1)")
# Above these bits, BioSemi's channel has the state of the amplifier itself.
STATUS_MASK = 0xFFFF
FULL_MASK = 2**32 - 1
# No experiment has more, and they would crowd out the markers that matter.
MAX_CODES_A_SECOND = 200
# An amplifier shows a pulse of our own within these times of its writing.
ECHO_FROM_S = -0.1
ECHO_UNTIL_S = 0.5
# Values up to this are rounded to the code 0.
ROUNDS_TO_ZERO = 0.5


class TriggerSource(NamedTuple):
    """The channel whose codes become markers: its row in the data, and the lines that count."""

    row: int
    mask: int


def trigger_channel(
    session: Session, site: str, amplifier: str, layout: Layout
) -> TriggerSource | None:
    """Returns an amplifier's trigger channel, or None if it has none or it is switched off.

    Raises `DyadlinkError` if the session file asks for one that cannot be found.
    """
    settings = session.sites[site].amplifiers[amplifier]
    triggers = settings.triggers
    if triggers is None:
        return None
    names = [channel.name for channel in layout.channels]
    timecode_name = lookup(settings.timecode.channel, names) if settings.timecode else None
    if triggers.channel:
        name = lookup(triggers.channel, names)
    else:
        name = _obvious_channel(layout, timecode_name)
    if name is None:
        if triggers.channel or triggers.mask:
            key = dotted("sites", site, "amplifiers", amplifier, "triggers", "channel")
            raise _no_such_channel(key, triggers.channel, layout)
        return None

    row = names.index(name)
    mask = triggers.mask or _default_mask(layout.channels[row])
    if settings.timecode and name == timecode_name:
        bit = settings.timecode.bit
        if bit is None:  # then the cable is taken to be straight
            bit = timecode_bit(session.sites[site].trigger_box, session.sites[site].timecode)
        mask &= ~(1 << (bit or 0))
    return TriggerSource(row, mask)


def _default_mask(channel: Channel) -> int:
    names = (channel.name, channel.renamed_from)
    return STATUS_MASK if any(STATUS_NAME.fullmatch(fold(name)) for name in names) else FULL_MASK


def _stim_names(layout: Layout) -> list[str]:
    return [channel.name for channel in layout.channels if channel.type == "stim"]


def _obvious_channel(layout: Layout, timecode_name: str | None) -> str | None:
    """Returns a channel with a usual name, or else the timecode's, or else the only one.

    One that its source declares comes before those that are only named like a trigger channel.
    """
    stims = _stim_names(layout)
    for usual in USUAL_NAMES:
        if name := lookup(usual, stims):
            return name
    if timecode_name:
        return timecode_name
    declared = [c.name for c in layout.channels if c.type == "stim" and not c.is_typed_by_name]
    candidates = declared or stims
    return candidates[0] if len(candidates) == 1 else None


def _no_such_channel(key: str, wanted: str | None, layout: Layout) -> DyadlinkError:
    names = [channel.name for channel in layout.channels]
    auxiliary = [channel.name for channel in layout.channels if channel.type not in BRAIN_TYPES]
    candidates = _stim_names(layout) or auxiliary or names
    if wanted:
        fault = f"is {quote(wanted)}, which the amplifier does not have"
    else:
        fault = "is missing, and no channel is the obvious one"
    return DyadlinkError(f"{key} {fault}. {suggest(wanted or '', candidates[-MAX_SUGGESTED:])}")


class ChannelMarkers:
    """Makes a marker of each code in one amplifier's trigger channel, and warns of its faults.

    A marker has the time of its sample, in the clock of the blocks. `row` is None for an amplifier
    without a trigger channel. `is_ours` recognises the pulses that this site wrote itself, which
    have markers already.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        amplifier: str,
        layout: Layout,
        notices: Notices,
        is_ours: Callable[[Trigger], bool] = lambda _: False,
    ) -> None:
        self._site = site
        self._amplifier = amplifier
        self._notices = notices
        self._is_ours = is_ours
        source = trigger_channel(session, site, amplifier, layout)
        self.row = source.row if source else None
        self.mask = source.mask if source else 0
        self._name = layout.channels[source.row].name if source else ""
        self._label = f"channel {quote(self._name)} of amplifier {quote(amplifier)}"
        # Files can be replayed with no session file, and so with no table to cite.
        self._where = f"for amplifier {quote(amplifier)} in a session file"
        self._signal_rows = [row for row, c in enumerate(layout.channels) if c.type != "stim"]
        self._reader = TriggerReader(layout.sfreq, self.mask)
        self._trains = TrainReader(layout.sfreq)
        # A code is two changes. The times of one more code than a second may hold are kept.
        max_codes = min(MAX_CODES_A_SECOND, layout.sfreq * MAX_CHANGES_A_SAMPLE / 2)
        self._recent_s: deque[float] = deque(maxlen=max(1, round(max_codes)) + 1)
        self._is_flooded = False
        self._has_had_a_code = False
        self._advised_mask = self.mask

        n_stims = len(_stim_names(layout))
        if source is None and n_stims and session.sites[site].amplifiers[amplifier].triggers:
            notices.info(
                Code.TRIGGER_CHANNEL_AMBIGUOUS,
                f"Amplifier {quote(amplifier)} has {n_stims} trigger channels, and none becomes "
                "markers.",
                f'To choose one, add triggers = "NAME" {self._where}.',
                subject=amplifier,
            )

    def add(self, block: Block) -> list[SessionMarker]:
        """Adds the amplifier's next samples, and returns the markers that they complete."""
        if self.row is None:
            return []
        return self.add_channel(self.channel_of(block))

    def channel_of(self, block: Block) -> Block:
        """Returns the trigger channel of a block, with NaN in its gaps.

        In a file, a gap is NaN only in the other channels, but the codes are unknown there too.
        """
        channel = block.channel(self.row or 0)
        if not self._signal_rows or not np.isnan(block.data[self._signal_rows[0]]).any():
            return channel
        is_gap = np.isnan(block.data[self._signal_rows]).all(axis=0)
        return Block(np.where(is_gap, np.nan, channel.data), channel.times_s)

    def add_channel(self, channel: Block) -> list[SessionMarker]:
        """As `add`, for what `channel_of` returned."""
        triggers = self._reader.add(channel.data[0], channel.times_s)
        self._check_for_timecode(channel)
        self._check_for_fractions(channel)
        return self._to_markers(triggers)

    def finish(self) -> list[SessionMarker]:
        """Returns the marker of a code that began in the very last samples."""
        return self._to_markers(self._reader.finish())

    def _to_markers(self, triggers: list[Trigger]) -> list[SessionMarker]:
        markers = []
        for trigger in triggers:
            self._check_for_flood(trigger)
            if not self._is_flooded and not self._is_ours(trigger):
                text = str(trigger.code)
                markers.append(SessionMarker(trigger.time_s, text, self._site, self._amplifier))
        # A pulse that was under way at the start has ended by the second code.
        stuck = self._reader.always_high
        if markers and len(self._recent_s) > 1 and stuck:
            self._suggest_mask(
                f"The lines worth {stuck:#x} of {self._label} are always high", stuck
            )
        return markers

    def _check_for_timecode(self, channel: Block) -> None:
        if self._is_flooded:
            return
        for train in self._trains.add(channel.data[0], channel.times_s):
            line = 1 << train.bit
            if train.code and self.mask & line:
                self._suggest_mask(f"Bit {train.bit} of {self._label} has a timecode", line)

    def _check_for_fractions(self, channel: Block) -> None:
        """Codes that were taken for microvolts would all be rounded to 0."""
        if self._has_had_a_code:
            return
        largest = float(np.abs(np.nan_to_num(channel.data)).max(initial=0))
        if largest > ROUNDS_TO_ZERO:
            self._has_had_a_code = True
        elif largest > 0:
            self._notices.warning(
                Code.TRIGGER_CHANNEL_ANALOG,
                f"The {self._label} holds small fractions and no whole numbers, so it makes no "
                "markers while that lasts.",
                f"Name a digital input as triggers {self._where}, and give it the type "
                '"stim" in ch_types.',
                subject=self._amplifier,
            )

    def _check_for_flood(self, trigger: Trigger) -> None:
        recent_s = self._recent_s
        recent_s.append(trigger.time_s)
        self._is_flooded = len(recent_s) == recent_s.maxlen and abs(recent_s[-1] - recent_s[0]) < 1
        if self._is_flooded:
            self._notices.warning(
                Code.TRIGGER_CHANNEL_FLOOD,
                f"The {self._label} has over {len(recent_s) - 1} codes a second, which become no "
                "markers while that lasts.",
                f"Check its cable, or give triggers a mask or another channel {self._where}.",
                subject=self._amplifier,
            )

    def _suggest_mask(self, fault: str, lines: int) -> None:
        """Warns of lines that should not count, and names the mask without any such so far."""
        # A line above the 16 inputs that is always high belongs to a word of status flags, others
        # of which may change.
        without_lines = self._advised_mask & ~lines
        mask = without_lines & STATUS_MASK or without_lines
        if mask == self._advised_mask:
            return
        self._advised_mask = mask
        self._notices.warning(
            Code.TRIGGER_CHANNEL_BITS,
            f"{fault}, which shows in its markers.",
            f"To exclude that, set triggers = {{ channel = {quote(self._name)}, mask = "
            f"{mask:#x} }} {self._where}.",
            subject=self._amplifier,
        )
