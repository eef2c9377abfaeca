"""The base of our own drivers, which scale each channel to SI units as they read it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from dyadlink.hardware.interpretation import Interpretation
from dyadlink.signals import Floats, Layout

if TYPE_CHECKING:
    import mne


class ScaledSource:
    """A device or file that multiplies its raw values by `scales`, of shape (channels,).

    The session file's `units` replace these scales rather than apply on top of them. `remarks` are
    sentences that the operator sees once, when the source has been opened. Whatever reads
    or redescribes the source fills in its `interpretation`.
    """

    def __init__(
        self, layout: Layout, info: "mne.Info | None", scales: Floats, remarks: Iterable[str] = ()
    ) -> None:
        self.layout = layout
        self.info = info
        self.scales = scales
        self.remarks = list(remarks)
        self.interpretation = Interpretation()

    def redescribe(
        self, layout: Layout, info: "mne.Info | None", scales: Floats, remarks: Iterable[str]
    ) -> None:
        """Replaces the description of the channels, and adds remarks. Call it before any read."""
        self.layout = layout
        self.info = info
        self.scales = scales
        self.remarks += remarks
