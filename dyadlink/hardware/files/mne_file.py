"""The `file` driver for any recording that MNE opens. Samples that the file lacks are NaN."""

import itertools
from pathlib import Path

import mne
import numpy as np
from msgspec.structs import replace

from dyadlink.config.units import UNKNOWN
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker
from dyadlink.hardware.files.mne_readers import applied_scales, is_edf, read_recording, unreadable
from dyadlink.hardware.scaled_source import ScaledSource
from dyadlink.signals import Floats, Layout, channels_of
from dyadlink.text import counted

# MNE reopens the file for each read, so it is asked for this many values at a time.
READ_AHEAD_VALUES = 500_000
# The annotations of filled-in samples. MNE fills a pause in the acquisition with zeros, and our own
# export fills a gap with a straight line.
FILLED = ("BAD_ACQ_SKIP", "BAD_GAP")
# The annotations where BrainVision Recorder was paused, or EEGLAB or MNE joined two segments. The
# file does not say how much time is missing there.
JOINED = ("NEW SEGMENT", "BOUNDARY", "EDGE BOUNDARY")
# In an EDF or BDF header, "+D" here says that the records need not be contiguous.
EDF_CONTINUITY = slice(195, 197)
# In samples. FIF keeps onsets as 32-bit floats, in which one that lay on a sample no longer does.
ONSET_TOLERANCE = 0.01
# MNE rejects the data under an annotation that begins with one of these, in any letter case.
BAD_PREFIXES = ("bad", "edge")
PLAYED_ON = "It is played on as if no time had passed, so it may not stay aligned with other files."


class MneFile(ScaledSource):
    """A continuous recording or a file of epochs, as a `SeekableSource`."""

    def __init__(self, path: Path, with_markers: bool = True) -> None:
        self._path = path
        recording, warnings = read_recording(path)
        is_raw = isinstance(recording, mne.io.BaseRaw)
        self._content = _RawFile(recording, path) if is_raw else _EpochsFile(recording, path)
        self._mne_scales = applied_scales(recording)  # (channels,)
        layout = _layout_of(recording, self._mne_scales)
        super().__init__(layout, recording.info, self._mne_scales, warnings + self._content.remarks)
        self.markers = self._content.markers if with_markers else []
        self.bad_spans_s = annotated_bad_spans_s(recording) if is_raw else []
        self.n_samples: int | None = self._content.n_samples
        # What has been read ahead, as (channels, samples) in SI units, and its first sample.
        self._buffer: Floats = np.zeros((len(layout.channels), 0), dtype=np.float32)
        self._buffer_start = 0

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, samples) in SI units."""
        if start < self._buffer_start or stop > self._buffer_start + self._buffer.shape[1]:
            self._fill_buffer(start, stop)
        return self._buffer[:, start - self._buffer_start : stop - self._buffer_start]

    def _fill_buffer(self, start: int, stop: int) -> None:
        n_ahead = READ_AHEAD_VALUES // len(self.layout.channels)
        buffer_stop = min(max(stop, start + n_ahead), self._content.n_samples)
        try:
            data = self._content.read(start, buffer_stop)
        except Exception as error:  # each of MNE's readers fails in its own way
            raise unreadable(self._path, error) from None
        if np.iscomplexobj(data):
            raise DyadlinkError(f"{self._path} holds complex numbers. Give the recording.")
        with np.errstate(over="ignore", invalid="ignore"):
            rescaling = self.scales / self._mne_scales  # 1 unless the session file has units
            self._buffer = (data * rescaling[:, None]).astype(self.layout.dtype)
        self._buffer_start = start


def annotated_bad_spans_s(raw: mne.io.BaseRaw) -> list[tuple[float, float]]:
    """Returns the (start, stop) of what is annotated as bad, in seconds from the first sample."""
    onsets_s = raw.annotations.onset - raw.first_time
    spans_s = zip(onsets_s.tolist(), (onsets_s + raw.annotations.duration).tolist(), strict=True)
    is_bad = [str(text).lower().startswith(BAD_PREFIXES) for text in raw.annotations.description]
    return list(itertools.compress(spans_s, is_bad))


def _layout_of(recording: mne.io.BaseRaw | mne.BaseEpochs, mne_scales: Floats) -> Layout:
    channels = list(channels_of(recording.info))
    if is_edf(recording):  # MNE takes a unit that it does not know for volts
        for row, channel in enumerate(channels):
            is_unscaled = channel.unit == "volts" and mne_scales[row] == 1
            if is_unscaled and recording._orig_units.get(channel.name) != "V":
                channels[row] = replace(channel, unit=UNKNOWN)
    # Trigger codes above 2**24 do not fit float32. EDF and BDF have at most 24 bits.
    needs_float64 = (
        any(channel.type == "stim" for channel in channels)
        and getattr(recording, "orig_format", None) in ("int", "double")
        and not is_edf(recording)
    )
    sfreq = float(recording.info["sfreq"])
    return Layout(sfreq, tuple(channels), "float64" if needs_float64 else "float32")


class _RawFile:
    """The samples and markers of a continuous recording."""

    def __init__(self, raw: mne.io.BaseRaw, path: Path) -> None:
        self._raw = raw
        self._is_signal = np.array(raw.get_channel_types()) != "stim"  # (channels,)
        self.n_samples = int(raw.n_times)
        self.markers: list[DeviceMarker] = []
        self.remarks: list[str] = []
        # The first and the after-last sample of each segment that is read as NaN.
        self._gaps: list[tuple[int, int]] = []
        self._read_annotations(path)
        if is_edf(raw) and _is_discontinuous_edf(path):
            self.remarks.append(f"{path.name} may have pauses (EDF+D). {PLAYED_ON}")

    def read(self, start: int, stop: int) -> Floats:
        data: Floats = self._raw.get_data(start=start, stop=stop, verbose="error")
        for gap_start, gap_stop in self._gaps:
            data[self._is_signal, max(0, gap_start - start) : max(0, gap_stop - start)] = np.nan
        return data

    def _read_annotations(self, path: Path) -> None:
        annotations = self._raw.annotations
        sfreq = self._raw.info["sfreq"]
        onsets = (annotations.onset - self._raw.first_time) * sfreq
        onsets = np.where(abs(onsets - onsets.round()) < ONSET_TOLERANCE, onsets.round(), onsets)
        ends = onsets + annotations.duration * sfreq
        texts = map(str, annotations.description)
        joins = set()
        for onset, end, text in zip(onsets.tolist(), ends.tolist(), texts, strict=True):
            self.markers.append(DeviceMarker(onset, text))
            if text.upper() in FILLED:
                self._gaps.append((round(onset), round(end)))
            if text.upper().partition("/")[0] in JOINED and 0 < round(onset) < self.n_samples:
                joins.add(round(onset))
        # The step at a join would be common to two participants, and pass for synchrony.
        self._gaps += [(sample, sample + 1) for sample in joins]
        if joins:
            self.remarks.append(
                f"{path.name} was paused or cut in {counted(len(joins), 'place')}, the first at "
                f"{min(joins) / sfreq:.1f} s. {PLAYED_ON}"
            )


def _is_discontinuous_edf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(EDF_CONTINUITY.stop)[EDF_CONTINUITY] == b"+D"


class _EpochsFile:
    """The samples and markers of a file of epochs, with NaN between them.

    Each epoch lies where its event was in the original recording, so two such files stay paired.
    """

    def __init__(self, epochs: mne.BaseEpochs, path: Path) -> None:
        if not len(epochs.events):
            raise DyadlinkError(f"{path} holds no epochs. Give the continuous recording.")
        self._epochs = epochs
        sfreq = epochs.info["sfreq"]
        # Events count the samples of the original, even if the epochs have been resampled.
        original_sfreq = float(np.ravel(epochs._raw_sfreq)[0])
        events = epochs.events[:, 0] * sfreq / original_sfreq
        self._starts = np.round(events + epochs.times[0] * sfreq).astype(int)  # (epochs,) samples
        self._length = len(epochs.times)
        self._is_signal = np.array(epochs.get_channel_types()) != "stim"  # (channels,)
        self.n_samples = max(0, int(self._starts.max()) + self._length)
        names = {code: name for name, code in epochs.event_id.items()}
        texts = (str(names.get(code, code)) for code in epochs.events[:, 2])
        self.markers = list(map(DeviceMarker, events.tolist(), texts))
        self.remarks = [
            f"{path.name} holds epochs of {self._length / sfreq:.3g} s. They are played where "
            "their events were, with gaps between them."
        ]

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, samples). Where epochs overlap, the later one is used."""
        data = np.zeros((len(self._is_signal), stop - start))
        data[self._is_signal] = np.nan
        overlapping = np.flatnonzero((self._starts < stop) & (self._starts + self._length > start))
        for index in overlapping[np.argsort(self._starts[overlapping])]:
            epoch = self._epochs.get_data(item=int(index), verbose="error")[0]
            # Baseline-corrected epochs meet in a step, which two participants would have in common.
            if self._epochs.baseline is not None:
                epoch[self._is_signal, 0] = np.nan
            offset = self._starts[index] - start
            within_range = epoch[:, max(0, -offset) : stop - start - offset]
            data[:, max(0, offset) : offset + self._length] = within_range
        return data
