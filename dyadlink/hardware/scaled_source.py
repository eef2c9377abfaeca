"""The base of our own drivers, which scale each channel to SI units as they read it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from dyadlink.channel_names import guessed_names, typed_by_name, with_named_types
from dyadlink.hardware.interpretation import Interpretation
from dyadlink.signals import Floats, Layout

if TYPE_CHECKING:
    import mne


class ScaledSource:
    """A device or file that multiplies its raw values by `scales`, of shape (channels,).

    The session file's `units` replace these scales rather than apply on top of them. `remarks` are
    sentences that the operator sees once, when the source has been opened.

    Channels that are called EEG get the type that their name implies.
    """

    def __init__(
        self, layout: Layout, info: "mne.Info | None", scales: Floats, remarks: Iterable[str] = ()
    ) -> None:
        channels = typed_by_name(layout.channels)
        is_named_stim = [one.is_typed_by_name and one.type == "stim" for one in channels]
        self.layout = replace(layout, channels=channels)
        self.info = None if info is None else with_named_types(info, channels)
        self.scales: Floats = np.where(is_named_stim, 1.0, scales)
        self.remarks = list(remarks)
        self.interpretation = Interpretation(typed_by_name=guessed_names(channels))

    def redescribe(
        self, layout: Layout, info: "mne.Info | None", scales: Floats, remarks: Iterable[str]
    ) -> None:
        """Replaces the description of the channels, and adds remarks. Call it before any read."""
        self.layout = layout
        self.info = info
        self.scales = scales
        self.remarks += remarks
        self.interpretation.typed_by_name = guessed_names(layout.channels)
