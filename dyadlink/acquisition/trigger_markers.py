"""The codes in an amplifier's trigger channel become markers, live and in a replay."""

from collections import deque
from collections.abc import Callable

import numpy as np

from dyadlink.config import Session
from dyadlink.config.channel_picks import MAX_SUGGESTED
from dyadlink.config.triggers import timecode_bit
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.signals import BRAIN_TYPES, Block, Layout, SessionMarker
from dyadlink.sync.triggers.decoder import MAX_CHANGES_A_SAMPLE, Trigger, TriggerReader
from dyadlink.sync.triggers.timecode_reader import TrainReader
from dyadlink.text import dotted, fold, lookup, quote, suggest

# Where a system has several trigger channels, these combine all lines: Neuromag, BioSemi, CTF.
USUAL_NAMES = ("STI101", "STI 014", "STI014", "Status", "UPPT001")
# Above these bits, BioSemi's channel tells of the amplifier itself.
STATUS_MASK = 0xFFFF
FULL_MASK = 2**32 - 1
# No experiment has more, and they would crowd out the markers that matter.
MAX_CODES_A_SECOND = 200
# An amplifier shows a pulse of our own within these times of its writing.
ECHO_FROM_S = -0.1
ECHO_UNTIL_S = 0.5


def trigger_channel(
    session: Session, site: str, amplifier: str, layout: Layout
) -> tuple[int, int] | None:
    """The position of the channel whose codes become markers, and its mask."""
    settings = session.sites[site].amplifiers[amplifier]
    if (triggers := settings.triggers) is None:
        return None
    names = [channel.name for channel in layout.channels]
    stims = [channel.name for channel in layout.channels if channel.type == "stim"]
    timecode = lookup(settings.timecode.channel, names) if settings.timecode else None
    if triggers.channel:
        name = lookup(triggers.channel, names)
    else:
        usual = (lookup(name, stims) for name in USUAL_NAMES)
        name = next(filter(None, [*usual, timecode]), stims[0] if len(stims) == 1 else None)
    if name is None and (triggers.channel or triggers.mask):
        key = dotted("sites", site, "amplifiers", amplifier, "triggers", "channel")
        others = stims or [c.name for c in layout.channels if c.type not in BRAIN_TYPES] or names
        fault = "is missing, and no channel is the obvious one"
        if triggers.channel:
            fault = f"is {quote(triggers.channel)}, which the amplifier does not have"
        raise DyadlinkError(
            f"{key} {fault}. {suggest(triggers.channel or '', others[-MAX_SUGGESTED:])}"
        )
    if name is None:
        return None
    mask = triggers.mask or (STATUS_MASK if fold(name) == "status" else FULL_MASK)
    if settings.timecode and name == timecode:
        bit = settings.timecode.bit
        if bit is None:  # then the cable is taken to be straight
            bit = timecode_bit(session.sites[site].trigger_box, session.sites[site].timecode)
        mask &= ~(1 << (bit or 0))
    return names.index(name), mask


class ChannelMarkers:
    """Gives none for an amplifier with no trigger channel. A marker's time is its sample's."""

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
        self._table = f"[{dotted('sites', site, 'amplifiers', amplifier)}]"
        found = trigger_channel(session, site, amplifier, layout)
        self.row = found[0] if found else None
        self.mask = found[1] if found else 0
        self._reader = TriggerReader(layout.sfreq, self.mask)
        self._trains = TrainReader(layout.sfreq)
        most = min(MAX_CODES_A_SECOND, layout.sfreq * MAX_CHANGES_A_SAMPLE / 2)
        self._recent_s: deque[float] = deque(maxlen=max(1, round(most)) + 1)
        self._is_flooded = False
        self._has_had_a_code = False
        self._name = name = "" if self.row is None else layout.channels[self.row].name
        self._signals = [at for at, c in enumerate(layout.channels) if c.type != "stim"]
        self._title = f"channel {quote(name)} of amplifier {quote(amplifier)}"
        stims = sum(channel.type == "stim" for channel in layout.channels)
        if self.row is None and stims and session.sites[site].amplifiers[amplifier].triggers:
            notices.info(
                Code.TRIGGER_CHANNEL_AMBIGUOUS,
                f"Amplifier {quote(amplifier)} has {stims} trigger channels, and none becomes "
                "markers.",
                f'To choose one, add triggers = "NAME" under {self._table}.',
                subject=amplifier,
            )

    def add(self, block: Block | None) -> list[SessionMarker]:
        """Takes the amplifier's next samples, or None at their end."""
        if self.row is None:
            return []
        return self.add_channel(None if block is None else self.channel_of(block))

    def channel_of(self, block: Block) -> Block:
        """A file's gap is NaN in its signals alone, but its codes are not known there either."""
        channel = block.channel(self.row or 0)
        if not self._signals or not np.isnan(block.data[self._signals[0]]).any():
            return channel
        is_gap = np.isnan(block.data[self._signals]).all(axis=0)
        return Block(np.where(is_gap, np.nan, channel.data), channel.times_s)

    def add_channel(self, block: Block | None) -> list[SessionMarker]:
        """The same for the trigger channel alone."""
        if block is None:
            found = self._reader.finish()
        else:
            found = self._reader.add(block.data[0], block.times_s)
            self._look_for_a_timecode(block)
            self._look_for_fractions(block)
        found = [one for one in found if not self._is_flood(one) and not self._is_ours(one)]
        # A pulse that was under way at the start has ended by the second code.
        if found and len(self._recent_s) > 1 and (stuck := self._reader.always_high):
            self._advise(f"The lines worth {stuck:#x} of {self._title} are always high", stuck)
        return [
            SessionMarker(one.time_s, str(one.code), self._site, self._amplifier) for one in found
        ]

    def _look_for_a_timecode(self, block: Block) -> None:
        for train in [] if self._is_flooded else self._trains.add(block.data[0], block.times_s):
            if train.code and self.mask >> train.bit & 1:
                self._advise(f"Bit {train.bit} of {self._title} has a timecode", 1 << train.bit)

    def _look_for_fractions(self, block: Block) -> None:
        """Codes that were taken for microvolts would all be rounded to 0."""
        if not self._has_had_a_code:
            size = float(np.abs(np.nan_to_num(block.data)).max(initial=0))
            self._has_had_a_code = size > 0.5
            if 0 < size <= 0.5:
                self._notices.warning(
                    Code.TRIGGER_CHANNEL_ANALOG,
                    f"The {self._title} holds small fractions and no whole numbers, so it gives "
                    "no markers while that lasts.",
                    f"Name a digital input as triggers under {self._table}, and give it the type "
                    '"stim" in ch_types.',
                    subject=self._amplifier,
                )

    def _advise(self, fault: str, lines: int) -> None:
        mask = self.mask & ~lines & (STATUS_MASK if lines <= STATUS_MASK else FULL_MASK)
        self._notices.warning(
            Code.TRIGGER_CHANNEL_BITS,
            f"{fault}, which shows in its markers.",
            f"To leave that out, set triggers = {{ channel = {quote(self._name)}, mask = "
            f"{mask:#x} }} under {self._table}.",
            subject=self._amplifier,
        )

    def _is_flood(self, trigger: Trigger) -> bool:
        recent_s = self._recent_s
        recent_s.append(trigger.time_s)
        self._is_flooded = len(recent_s) == recent_s.maxlen and abs(recent_s[-1] - recent_s[0]) < 1
        if self._is_flooded:
            self._notices.warning(
                Code.TRIGGER_CHANNEL_FLOOD,
                f"The {self._title} has over {len(recent_s) - 1} codes a second, which become no "
                "markers while that lasts.",
                f"Check its cable, or give triggers a mask or another channel under {self._table}.",
                subject=self._amplifier,
            )
        return self._is_flooded
