"""The `file` driver for any recording that MNE opens. What the file lacks is NaN."""

from pathlib import Path

import mne
import numpy as np
from msgspec.structs import replace

from dyadlink.config.units import UNKNOWN
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker
from dyadlink.hardware.files.mne_readers import applied_scales, is_edf, read_recording, unreadable
from dyadlink.signals import Floats, Layout, channels_of

# MNE opens the file anew for each read, so it is asked for this many values at a time.
READ_AHEAD_VALUES = 500_000
# MNE fills a pause in the acquisition with zeros, and our own export a gap with a straight line.
FILLED = ("BAD_ACQ_SKIP", "BAD_GAP")
# Where BrainVision Recorder was paused, or EEGLAB or MNE joined pieces. No time stands for that.
JOINED = ("NEW SEGMENT", "BOUNDARY", "EDGE BOUNDARY")
# Of an EDF or BDF header: "+D" says that its records need not follow each other.
EDF_CONTINUITY = slice(195, 197)
PLAYED_ON = "It is played on as if no time had passed, so it may not stay aligned with other files."


class MneFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        recording, losses = read_recording(path)
        is_raw = isinstance(recording, mne.io.BaseRaw)
        self._content = _Continuous(recording, path) if is_raw else _EpochsFile(recording, path)
        self.markers, self.remarks = self._content.markers, losses + self._content.remarks
        self.n_samples: int | None = self._content.n_samples
        self.info: mne.Info | None = recording.info
        self.scales = self._applied = applied_scales(recording)
        channels = channels_of(recording.info)
        if is_edf(recording):  # MNE takes a unit that it does not know for volts
            channels = tuple(
                replace(c, unit=UNKNOWN)
                if c.unit == "volts" and scale == 1 and recording._orig_units.get(c.name) != "V"
                else c
                for c, scale in zip(channels, self.scales, strict=True)
            )
        # Trigger codes above 2**24 do not fit float32. EDF and BDF have at most 24 bits.
        is_wide = (
            any(channel.type == "stim" for channel in channels)
            and getattr(recording, "orig_format", None) in ("int", "double")
            and not is_edf(recording)
        )
        sfreq = float(recording.info["sfreq"])
        self.layout = Layout(sfreq, channels, "float64" if is_wide else "float32")
        self._first = 0
        self._ahead: Floats = np.zeros((len(channels), 0), dtype=np.float32)

    def read(self, start: int, stop: int) -> Floats:
        if start < self._first or stop > self._first + self._ahead.shape[1]:
            wanted = max(stop, start + READ_AHEAD_VALUES // len(self._ahead))
            try:
                ahead = self._content.read(start, min(wanted, self._content.n_samples))
            except Exception as error:  # each of MNE's readers fails in its own way
                raise unreadable(self._path, error) from None
            if np.iscomplexobj(ahead):
                raise DyadlinkError(f"{self._path} holds complex numbers. Give the recording.")
            with np.errstate(over="ignore", invalid="ignore"):
                ahead = (ahead * (self.scales / self._applied)[:, None]).astype(self.layout.dtype)
            self._first = start
            self._ahead = ahead
        return self._ahead[:, start - self._first : stop - self._first]


class _Continuous:
    def __init__(self, raw: mne.io.BaseRaw, path: Path) -> None:
        self._raw = raw
        self.n_samples = int(raw.n_times)
        notes = raw.annotations
        sfreq = raw.info["sfreq"]
        # FIF keeps onsets as 32-bit floats, in which one that lay on a sample no longer does.
        starts = (notes.onset - raw.first_time) * sfreq
        starts = np.where(abs(starts - starts.round()) < 0.01, starts.round(), starts)
        self.markers = list(map(DeviceMarker, starts.tolist(), map(str, notes.description)))
        skipped = np.array([str(text).upper() in FILLED for text in notes.description], bool)
        spans = np.array([starts, starts + notes.duration * sfreq]).round().astype(int)
        self._skips: list[list[int]] = spans.T[skipped].tolist()
        self._signals = np.array(raw.get_channel_types()) != "stim"
        self.remarks: list[str] = []
        joins = {round(at) for at, text in self.markers if text.upper().partition("/")[0] in JOINED}
        if inner := sorted(at for at in joins if 0 < at < self.n_samples):
            self._skips += [[at, at + 1] for at in inner]  # two brains would share the step
            self.remarks.append(
                f"{path.name} was paused or cut in {len(inner)} place{'s' * (len(inner) > 1)}, "
                f"the first at {inner[0] / sfreq:.1f} s. {PLAYED_ON}"
            )
        if is_edf(raw):
            with path.open("rb") as file:
                if file.read(EDF_CONTINUITY.stop)[EDF_CONTINUITY] == b"+D":
                    self.remarks.append(f"{path.name} may have pauses (EDF+D). {PLAYED_ON}")

    def read(self, start: int, stop: int) -> Floats:
        data: Floats = self._raw.get_data(start=start, stop=stop, verbose="error")
        for first, last in self._skips:
            data[self._signals, max(0, first - start) : max(0, last - start)] = np.nan
        return data


class _EpochsFile:
    """Each lies where its event was in the original recording, so two such files stay paired."""

    def __init__(self, epochs: mne.BaseEpochs, path: Path) -> None:
        if not len(epochs.events):
            raise DyadlinkError(f"{path} holds no epochs. Give the continuous recording.")
        self._epochs = epochs
        sfreq = epochs.info["sfreq"]
        # Events count the samples of the original, whatever its rate has since become.
        events = epochs.events[:, 0] * sfreq / float(np.ravel(epochs._raw_sfreq)[0])
        self._starts = np.round(events + epochs.times[0] * sfreq).astype(int)
        self._length = len(epochs.times)
        self._signals = np.array(epochs.get_channel_types()) != "stim"
        self.n_samples = max(0, int(self._starts.max()) + self._length)
        names = {code: name for name, code in epochs.event_id.items()}
        texts = (str(names.get(code, code)) for code in epochs.events[:, 2])
        self.markers = list(map(DeviceMarker, events.tolist(), texts))
        self.remarks = [
            f"{path.name} holds epochs of {self._length / sfreq:.3g} s. They are played where "
            "their events were, with gaps between them."
        ]

    def read(self, start: int, stop: int) -> Floats:
        data = np.zeros((len(self._signals), stop - start))
        data[self._signals] = np.nan
        near = np.flatnonzero((self._starts < stop) & (self._starts + self._length > start))
        for number in near[np.argsort(self._starts[near])]:
            epoch = self._epochs.get_data(item=int(number), verbose="error")[0]
            at = self._starts[number] - start
            # Epochs with baselines of their own meet in a step, which two brains would share.
            if self._epochs.baseline is not None:
                epoch[self._signals, 0] = np.nan
            data[:, max(0, at) : at + self._length] = epoch[:, max(0, -at) : stop - start - at]
        return data
