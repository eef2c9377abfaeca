"""Opens one file of brain data with no session file, by the code that a site opens it with."""

from collections.abc import Iterator

import numpy as np

from dyadlink.acquisition.timestamped_file import TimestampedFile, apply_file_timestamps
from dyadlink.acquisition.trigger_markers import ChannelMarkers, trigger_channel
from dyadlink.config import Session
from dyadlink.config.amplifiers import FileAmplifier
from dyadlink.config.sites import Site
from dyadlink.config.triggers import TriggerChannel
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker
from dyadlink.hardware.files.mne_file import MneFile
from dyadlink.hardware.files.source import FileUse
from dyadlink.hardware.files.xdf import XdfStream
from dyadlink.hardware.registry import AmplifierError, open_amplifier
from dyadlink.notices import Notices
from dyadlink.signals import Block

SITE = "files"
# A whole file is read this many values at a time.
CHUNK_VALUES = 1_000_000


class BrainFile:
    """A file as the `file` driver plays it with these `settings`, for a study or for Python.

    `source` has its channels, samples and annotations. `bad_spans_s` are the (start, stop) of what
    is annotated as bad, which a site plays as markers alone. `channel_bad_spans_s` and `inserted`
    are as for `MneFile`. `stream_number` and `clock` are those of an XDF file's stream, or None.
    """

    def __init__(self, settings: FileAmplifier, use: FileUse | None = None) -> None:
        self._settings = settings
        self.name = settings.path.name
        try:
            source = open_amplifier(self._session_of(settings), SITE, self.name, use=use)
        except AmplifierError as error:
            names_file = self.name in error.cause
            cause = error.cause if names_file else f"In {settings.path}: {error.cause}"
            raise DyadlinkError(cause) from None
        self.stream_number = source.number if isinstance(source, XdfStream) else None
        self.clock = source.clock if isinstance(source, XdfStream) else None
        source = apply_file_timestamps(source)
        assert isinstance(source, MneFile | TimestampedFile)
        self.source = source
        self.n_samples = source.n_samples or 0
        self.bad_spans_s = source.bad_spans_s if isinstance(source, MneFile) else []
        self.channel_bad_spans_s = source.channel_bad_spans_s if isinstance(source, MneFile) else {}
        self.inserted = source.inserted if isinstance(source, MneFile) else []

    def blocks(self) -> Iterator[Block]:
        """Yields all samples in order. Their times count from the first."""
        layout = self.source.layout
        step = CHUNK_VALUES // len(layout.channels)
        for start in range(0, self.n_samples, step):
            stop = min(start + step, self.n_samples)
            yield Block(self.source.read(start, stop), np.arange(start, stop) / layout.sfreq)

    def trigger_markers(self, notices: Notices) -> list[DeviceMarker]:
        """Reads the whole file, and returns the codes of its trigger channel.

        If it has several and none is the obvious one, they all count.
        """
        layout = self.source.layout
        decoders = [
            ChannelMarkers(self._session_of(settings), SITE, self.name, layout, notices)
            for settings in self._settings_by_trigger_channel()
        ]
        if not decoders:
            return []
        found = []
        for block in self.blocks():
            for decoder in decoders:
                found += decoder.add(block)
        for decoder in decoders:
            found += decoder.finish()
        return [DeviceMarker(marker.time_s * layout.sfreq, marker.text) for marker in found]

    def first_codes(self) -> list[str]:
        """Returns the code that each of those channels holds at the first sample, if it has one."""
        first_sample = np.nan_to_num(self.source.read(0, 1)[:, 0])
        codes = []
        for settings in self._settings_by_trigger_channel():
            channel = trigger_channel(
                self._session_of(settings), SITE, self.name, self.source.layout
            )
            assert channel is not None
            codes.append(round(first_sample[channel.row]) & channel.mask)
        return [str(code) for code in codes if code]

    def _settings_by_trigger_channel(self) -> list[FileAmplifier]:
        settings = self._settings
        layout = self.source.layout
        if settings.triggers is None:
            return []
        if trigger_channel(self._session_of(settings), SITE, self.name, layout):
            return [settings]
        return [
            settings.model_copy(update={"triggers": TriggerChannel(channel=channel.name)})
            for channel in layout.channels
            if channel.type == "stim"
        ]

    def _session_of(self, settings: FileAmplifier) -> Session:
        """Returns a session of this one amplifier. It is not checked, and has no participant."""
        site = Site.model_construct(amplifiers={self.name: settings})
        return Session.model_construct(sites={SITE: site}, participants={})
