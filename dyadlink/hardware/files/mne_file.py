"""The `file` driver for any recording that MNE opens. Samples that the file lacks are NaN."""

from pathlib import Path

import mne
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from dyadlink.config.units import UNKNOWN
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker
from dyadlink.hardware.files.companions import unread_bids_tables
from dyadlink.hardware.files.continuous import AnnotatedSpan, ContinuousRecording
from dyadlink.hardware.files.edf import has_records
from dyadlink.hardware.files.mne_readers import applied_scales, read_recording, unreadable
from dyadlink.hardware.files.source import FileUse
from dyadlink.hardware.interpretation import Pause
from dyadlink.hardware.scaled_source import ScaledSource
from dyadlink.signals import Floats, Layout, channels_of

# MNE reopens the file for each read, so it is asked for this many values at a time.
READ_AHEAD_VALUES = 500_000
# MNE rejects the data under an annotation that begins with one of these, in any letter case.
BAD_PREFIXES = ("bad", "edge")


class MneFile(ScaledSource):
    """A continuous recording or a file of epochs, as a `SeekableSource`.

    `given` is a path, or a Raw in memory, which is left as it is and is called `name` in messages.
    `bad_spans_s` are the (start, stop) of what is annotated as bad in all channels, and
    `channel_bad_spans_s` those of single channels, by their row. `inserted` has the first and the
    after-last sample of each gap that was put in for a pause, and that the file does not hold.
    """

    def __init__(
        self,
        given: Path | mne.io.BaseRaw,
        with_markers: bool = True,
        name: str = "The Raw",
        use: FileUse | None = None,
    ) -> None:
        audio_s, max_sfreq = use or FileUse()
        self._path = given if isinstance(given, Path) else Path(name)
        recording, remarks = (
            read_recording(given, max_sfreq) if isinstance(given, Path) else (given, [])
        )
        self._content = _content_of(recording, self._path, audio_s)
        self._mne_scales = applied_scales(recording)  # (channels,)
        info = self._content.info
        layout = _layout_of(recording, info, self._mne_scales)
        super().__init__(layout, info, self._mne_scales, remarks + self._content.remarks)
        self.interpretation.pauses = self._content.pauses
        self.interpretation.may_hide_pauses = self._content.may_hide_pauses
        if isinstance(given, Path):
            self.interpretation.passed_over += unread_bids_tables(given)
        annotations = self._content.annotations
        markers = [DeviceMarker(span.start, span.text) for span in annotations]
        self.markers = markers if with_markers else []
        self.bad_spans_s: list[tuple[float, float]] = []
        self.channel_bad_spans_s: dict[int, list[tuple[float, float]]] = {}
        for span in annotations:
            if span.text.lower().startswith(BAD_PREFIXES):
                self._add_bad_span(span, info.ch_names)
        self.inserted = self._content.inserted
        self.n_samples: int | None = self._content.n_samples
        # What has been read ahead, as (channels, samples) in SI units, and its first sample.
        self._buffer: Floats = np.zeros((len(layout.channels), 0), dtype=np.float32)
        self._buffer_start = 0

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, samples) in SI units."""
        if start < self._buffer_start or stop > self._buffer_start + self._buffer.shape[1]:
            self._fill_buffer(start, stop)
        return self._buffer[:, start - self._buffer_start : stop - self._buffer_start]

    def _add_bad_span(self, span: AnnotatedSpan, ch_names: list[str]) -> None:
        span_s = (span.start / self.layout.sfreq, span.stop / self.layout.sfreq)
        rows = [ch_names.index(name) for name in span.ch_names if name in ch_names]
        if not span.ch_names or len(rows) == len(ch_names):
            self.bad_spans_s.append(span_s)
            return
        for row in rows:
            self.channel_bad_spans_s.setdefault(row, []).append(span_s)

    def _fill_buffer(self, start: int, stop: int) -> None:
        n_ahead = READ_AHEAD_VALUES // len(self.layout.channels)
        buffer_stop = min(max(stop, start + n_ahead), self._content.n_samples)
        is_trigger = np.array([channel.type == "stim" for channel in self.layout.channels])
        try:
            data = self._content.read(start, buffer_stop, is_trigger)
        except Exception as error:  # each of MNE's readers fails in its own way
            raise unreadable(self._path, error) from None
        if np.iscomplexobj(data):
            raise DyadlinkError(f"{self._path} holds complex numbers. Give the recording.")
        with np.errstate(over="ignore", invalid="ignore"):
            rescaling = self.scales / self._mne_scales  # 1 unless the session file has units
            self._buffer = (data * rescaling[:, None]).astype(self.layout.dtype)
        self._buffer_start = start


def _content_of(
    recording: mne.io.BaseRaw | mne.BaseEpochs, path: Path, audio_s: float | None
) -> "ContinuousRecording | _EpochsFile":
    if not isinstance(recording, mne.io.BaseRaw):
        return _EpochsFile(recording, path)
    try:
        return ContinuousRecording(recording, path.name, audio_s)
    except DyadlinkError:
        raise
    except Exception as error:  # each of MNE's readers fails in its own way
        raise unreadable(path, error) from None


def _layout_of(
    recording: mne.io.BaseRaw | mne.BaseEpochs, info: mne.Info, mne_scales: Floats
) -> Layout:
    channels = list(channels_of(info))
    if has_records(recording):  # MNE takes a unit that it does not know for volts
        stated = recording._orig_units or {}
        for row, channel in enumerate(channels):
            is_unscaled = channel.unit == "volts" and mne_scales[row] == 1
            if is_unscaled and stated.get(channel.name, "V") != "V":
                channels[row] = replace(channel, unit=UNKNOWN)
    # Trigger codes above 2**24 do not fit float32. EDF and BDF have at most 24 bits.
    needs_float64 = (
        any(channel.type == "stim" for channel in channels)
        and getattr(recording, "orig_format", None) in ("int", "double")
        and type(recording).__name__ not in ("RawEDF", "RawBDF")
    )
    sfreq = float(info["sfreq"])
    return Layout(sfreq, tuple(channels), "float64" if needs_float64 else "float32")


class _EpochsFile:
    """The samples and markers of a file of epochs, with NaN between them.

    Each epoch lies where its event was in the original recording, so two such files stay paired.
    """

    def __init__(self, epochs: mne.BaseEpochs, path: Path) -> None:
        if not len(epochs.events):
            raise DyadlinkError(f"{path} holds no epochs. Give the continuous recording.")
        self._epochs = epochs
        self.info = epochs.info
        self.pauses: list[Pause] = []
        self.may_hide_pauses = False
        self.inserted: list[tuple[int, int]] = []
        sfreq = epochs.info["sfreq"]
        # Events count the samples of the original, even if the epochs have been resampled.
        original_sfreq = float(np.ravel(epochs._raw_sfreq)[0])
        events = epochs.events[:, 0] * sfreq / original_sfreq
        self._starts = np.round(events + epochs.times[0] * sfreq).astype(int)  # (epochs,) samples
        self._length = len(epochs.times)
        self.n_samples = max(0, int(self._starts.max()) + self._length)
        names = {code: name for name, code in epochs.event_id.items()}
        texts = (str(names.get(code, code)) for code in epochs.events[:, 2])
        self.annotations = list(map(AnnotatedSpan, events.tolist(), events.tolist(), texts))
        self.remarks = [
            f"{path.name} holds epochs of {self._length / sfreq:.3g} s. They are played where "
            "their events were, with gaps between them."
        ]

    def read(self, start: int, stop: int, is_trigger: NDArray[np.bool_]) -> Floats:
        """Returns (channels, samples). Where epochs overlap, the later one is used."""
        data = np.zeros((len(is_trigger), stop - start))
        data[~is_trigger] = np.nan
        overlapping = np.flatnonzero((self._starts < stop) & (self._starts + self._length > start))
        for index in overlapping[np.argsort(self._starts[overlapping])]:
            epoch = self._epochs.get_data(item=int(index), verbose="error")[0]
            # Baseline-corrected epochs meet in a step, which two participants would have in common.
            if self._epochs.baseline is not None:
                epoch[~is_trigger, 0] = np.nan
            offset = self._starts[index] - start
            within_range = epoch[:, max(0, -offset) : stop - start - offset]
            data[:, max(0, offset) : offset + self._length] = within_range
        return data
