"""Opens EDF, BDF and GDF files, and reads in their data records what MNE passes over."""

import itertools
import re
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.io.edf.edf import RawBDF, RawEDF, RawGDF
from numpy.typing import NDArray

from dyadlink.config.units import read_unit
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.timeline import Cut
from dyadlink.signals import Floats
from dyadlink.text import list_names

# The header has this many bytes, and as many again for each signal.
HEADER_BYTES = 256
BDF_SIGNATURE = b"\xffBIOSEMI"
# In an EDF or BDF header, "+D" here says that the records need not be contiguous.
CONTINUITY = slice(195, 197)
# The bytes for each signal that come before the units: its label and its transducer.
BYTES_BEFORE_UNITS = 96
# GDF 2 has six bytes of text for each unit, and then ISO 11073's code.
GDF_UNITS = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}
# A time-stamped annotation list: onset, duration and texts. A record's first gives its start.
ANNOTATION_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)")
# Writers round the records' times, some to the millisecond.
RECORD_TIME_TOLERANCE_S = 0.0015
# MNE keeps this many bits of a trigger channel.
TRIGGER_MASK = 2**17 - 1
# In BioSemi's Status: ActiView has begun to save again; and the speed mode and the model.
NEW_EPOCH_BIT = 1 << 16
STEADY_BITS = 0xAE0000


class RecordAnnotation(NamedTuple):
    """An annotation in the data record `record`. `onset_s` is on the records' clock."""

    record: int
    onset_s: float
    duration_s: float
    text: str


def has_records(raw: mne.io.BaseRaw | mne.BaseEpochs) -> bool:
    """Whether it came from an EDF, BDF or GDF file."""
    return type(raw).__name__ in ("RawEDF", "RawBDF", "RawGDF")


def has_mixed_rates(raw: mne.io.BaseRaw) -> bool:
    """Whether the channels that MNE read differ in rate, in any of its files."""
    return has_records(raw) and any(
        (np.asarray(header["n_samps"])[header["sel"]] != header["max_samp"]).any()
        for header in raw._raw_extras
    )


def rereads_annotations(raw: mne.io.BaseRaw | mne.BaseEpochs) -> bool:
    """Whether MNE misplaces the file's annotations, so that they are read again here."""
    return has_records(raw) and (EdfRecords(raw).is_discontinuous or _own_event_rate(raw) > 0)


def read_edf(path: Path, max_sfreq: float) -> tuple[mne.io.BaseRaw, list[str]]:
    """Returns the recording without any channel above `max_sfreq`, and remarks for the user."""
    raw = _read_without(path, [])
    records = EdfRecords(raw)
    is_fast = records.lengths > max_sfreq * records.record_s
    if is_fast.all() or not is_fast.any():
        return raw, []
    fast_names = list(itertools.compress(raw.ch_names, is_fast))
    remark = (
        f"{path.name} has {list_names(fast_names)} above the limit of {max_sfreq:g} Hz, and is "
        "read without."
    )
    return _read_without(path, fast_names), [remark]


def _read_without(path: Path, excluded: list[str]) -> mne.io.BaseRaw:
    """Reads EDF, BDF or GDF, by what the file is and not by its suffix."""
    signature = _head(path, len(BDF_SIGNATURE))
    if signature.startswith(b"GDF"):
        raw = RawGDF(path, exclude=excluded, verbose="warning")
        _place_gdf_events(raw)
    else:
        is_bdf = signature == BDF_SIGNATURE
        if path.suffix.lower() == ".bdf" and not is_bdf:  # some writers leave EDF's signature
            is_bdf = not _fits_16_bits(path)
        raw = _read_in_any_encoding(RawBDF if is_bdf else RawEDF, path, excluded)
    _apply_units(raw, path)
    return raw


class EdfRecords:
    """The data records of the file that `raw` was read from, by MNE's reading of its header.

    A channel is one of those that MNE read, and a signal one of all in the file.
    """

    def __init__(self, raw: mne.io.BaseRaw) -> None:
        self.path = Path(raw.filenames[0])
        self._header = raw._raw_extras[0]
        self._is_gdf = isinstance(raw, RawGDF)
        numerator, denominator = self._header["record_length"]
        self.record_s = float(numerator / denominator)
        self.n_records = int(self._header["n_records"])
        # The samples in a record: of each channel, as (channels,), and of MNE's Raw.
        self.lengths = np.asarray(self._header["n_samps"])[self._header["sel"]]
        self.played_length = int(self._header["max_samp"])
        self.is_discontinuous = _head(self.path, HEADER_BYTES)[CONTINUITY] == b"+D"

    def values(self, channels: NDArray[np.int64], first: int, stop: int) -> Floats:
        """Returns (channels, samples) in SI units from these records, for channels of one rate."""
        records = self._map()
        signals = self._header["sel"][channels]
        data = np.array([self._digits(records[first:stop], signal) for signal in signals], float)
        data *= self._header["cal"][channels, None]
        data += self._header["offsets"][channels, None]
        data *= self._header["units"][channels, None]
        is_trigger = np.isin(channels, self._header["stim_channel_idxs"])
        data[is_trigger] = data[is_trigger].astype(int) & TRIGGER_MASK
        return data

    def stored(self, channel: int) -> NDArray[np.int32]:
        """Returns all of a channel's numbers as they are stored, as (samples,)."""
        return self._digits(self._map(), self._header["sel"][channel])

    @cached_property
    def times_s(self) -> Floats | None:
        """When each record began, as (records,), or None if the file does not say for all."""
        if not self._annotation_signals:
            return None
        texts = self._bytes(self._map(), self._annotation_signals[0])
        matches = [ANNOTATION_LIST.match(text.tobytes()) for text in texts]
        times_s = [float(match[1]) for match in matches if match]
        return np.array(times_s) if len(times_s) == self.n_records else None

    def time_cuts(self) -> list[Cut]:
        """Returns a cut wherever a record did not begin as the one before it ended."""
        if self.times_s is None:
            return []
        steps_s = np.diff(self.times_s) - self.record_s
        records = np.flatnonzero(abs(steps_s) > RECORD_TIME_TOLERANCE_S)
        return [Cut((k + 1) * self.record_s, float(steps_s[k]), "EDF+D") for k in records.tolist()]

    def status_cuts(self) -> list[Cut]:
        """Returns a cut wherever BioSemi's Status channel begins a new epoch."""
        names = [name.lower() for name in self._header["ch_names"]]
        if self._header["subtype"] != "bdf" or "status" not in names:
            return []
        channel = names.index("status")
        status = self.stored(channel)
        starts = np.flatnonzero(np.diff(status & NEW_EPOCH_BIT) > 0) + 1
        # Other writers scale their codes to all 24 bits, and so change the steady ones too.
        starts = starts[(status[starts] ^ status[starts - 1]) & STEADY_BITS == 0]
        period_s = self.record_s / self.lengths[channel]
        return [Cut(float(start * period_s), None, "a new epoch in Status") for start in starts]

    def annotations(self) -> list[RecordAnnotation]:
        """Returns all annotations. MNE drops those that a pause puts past its last sample."""
        records = self._map()
        annotations = []
        for signal in self._annotation_signals:
            for record, content in enumerate(self._bytes(records, signal)):
                for onset, duration, texts in ANNOTATION_LIST.findall(content.tobytes()):
                    # MNE writes one copy for each channel, whose name follows "@@".
                    names = (_decode(text).partition("@@")[0] for text in texts.split(b"\x14"))
                    annotations += [
                        RecordAnnotation(record, float(onset), float(duration or 0), name)
                        for name in filter(None, names)
                    ]
        return list(dict.fromkeys(annotations))

    @property
    def _annotation_signals(self) -> list[int]:
        return [] if self._is_gdf else list(self._header["tal_idx"])

    def _map(self) -> NDArray[np.uint8]:
        """Returns (records, bytes). It is not kept, as Windows would then lock the file."""
        record_bytes = int(np.sum(self._header["n_samps"])) * self._header["dtype_byte"]
        offset = int(self._header["data_offset"])
        n_whole = min(self.n_records, (self.path.stat().st_size - offset) // record_bytes)
        return np.asarray(np.memmap(self.path, np.uint8, "r", offset, (n_whole, record_bytes)))

    def _bytes(self, records: NDArray[np.uint8], signal: int) -> NDArray[np.uint8]:
        """Returns one signal's part of (records, bytes)."""
        lengths = self._header["n_samps"]
        start = int(np.sum(lengths[:signal])) * self._header["dtype_byte"]
        return records[:, start : start + int(lengths[signal]) * self._header["dtype_byte"]]

    def _digits(self, records: NDArray[np.uint8], signal: int) -> NDArray[np.int32]:
        """Returns one signal's stored numbers, as (samples,)."""
        content = np.ascontiguousarray(self._bytes(records, signal)).ravel()
        if self._header["dtype_byte"] != 3:
            return np.asarray(content.view(self._header["dtype_np"]))
        words = np.zeros((len(content) // 3, 4), np.uint8)
        words[:, 1:] = content.reshape(-1, 3)
        return np.asarray(words.view("<i4")[:, 0] >> 8)


def _head(path: Path, n_bytes: int) -> bytes:
    with path.open("rb") as file:
        return file.read(n_bytes)


def _decode(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _fits_16_bits(path: Path) -> bool:
    """Whether the file has the size that its header gives it as an EDF file."""
    head = _head(path, HEADER_BYTES)
    try:
        n_records = int(head[236:244])
        n_signals = int(head[252:256])
        header = _head(path, HEADER_BYTES * (1 + n_signals))
        start = HEADER_BYTES + 216 * n_signals
        n_values = sum(int(header[at : at + 8]) for at in range(start, start + 8 * n_signals, 8))
    except ValueError:
        return False
    return path.stat().st_size == len(header) + 2 * n_values * n_records


def _read_in_any_encoding(
    reader: type[mne.io.BaseRaw], path: Path, excluded: list[str]
) -> mne.io.BaseRaw:
    """Annotations should be UTF-8, but older software writes Latin-1."""
    options = {"exclude": excluded, "exclude_after_unique": bool(excluded), "verbose": "warning"}
    try:
        return reader(path, **options)
    except Exception as error:  # MNE wraps the decoder's error in a bare Exception
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        return reader(path, encoding="latin1", **options)


def _own_event_rate(raw: mne.io.BaseRaw) -> float:
    """Returns the rate at which a GDF file's events count, or 0 if it is that of the samples."""
    rate = float(raw._raw_extras[0].get("event_sfreq", 0))
    return 0.0 if np.isclose(rate, raw.info["sfreq"]) else rate


def _place_gdf_events(raw: mne.io.BaseRaw) -> None:
    if (rate := _own_event_rate(raw)) > 0:
        _, positions, codes, _, durations = raw._raw_extras[0]["events"]
        raw.set_annotations(mne.Annotations(positions / rate, durations / rate, codes))


def _apply_units(raw: mne.io.BaseRaw, path: Path) -> None:
    """Scales the channels whose unit of voltage MNE does not know, and so takes for volts."""
    header = raw._raw_extras[0]
    if not len(header["sel"]):
        raise DyadlinkError(f"{path} holds only annotations. Give the file with the signals.")
    texts = _unit_texts(path, len(header["n_samps"]))
    stated = dict.fromkeys(raw.ch_names, "n/a") | (raw._orig_units or {})
    for channel, signal in enumerate(header["sel"]):
        unit = read_unit(texts[signal])
        if unit and unit.si == "volts" and channel not in header["stim_channel_idxs"]:
            header["units"][channel] = unit.scale
            if unit.scale == 1:
                stated[raw.ch_names[channel]] = "V"
    raw._orig_units = stated


def _unit_texts(path: Path, n_signals: int) -> list[str]:
    header = _head(path, HEADER_BYTES * (1 + n_signals))
    start = HEADER_BYTES + BYTES_BEFORE_UNITS * n_signals
    width = 6 if header.startswith(b"GDF 2") else 8
    stop = start + width * n_signals
    texts = [_decode(header[at : at + width]).strip(" \0") for at in range(start, stop, width)]
    if width == 8:
        return texts
    codes = np.frombuffer(header, "<u2", n_signals, stop).tolist()
    return [GDF_UNITS.get(code, text) for code, text in zip(codes, texts, strict=True)]
