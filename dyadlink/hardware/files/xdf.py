"""The `file` driver for one stream of an XDF file, such as LabRecorder writes."""

import weakref
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dyadlink.config.amplifiers import NumberOrName
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker
from dyadlink.hardware.files.xdf_alignment import (
    clock_guesses,
    clock_remarks,
    file_markers,
    other_clock_cause,
)
from dyadlink.hardware.files.xdf_reader import LoadedStream, read_xdf
from dyadlink.hardware.files.xdf_reconnections import join_reconnected, reconnection_guesses
from dyadlink.hardware.files.xdf_samples import Unpacker
from dyadlink.hardware.limits import check_limits
from dyadlink.hardware.lsl.description import read_channels
from dyadlink.hardware.lsl.marker_streams import carries_markers
from dyadlink.hardware.lsl.mne_info import read_info
from dyadlink.hardware.lsl.resolve import join_entries
from dyadlink.hardware.scaled_source import ScaledSource
from dyadlink.signals import BRAIN_TYPES, Floats, Layout
from dyadlink.text import fold, quote

# A recorder opens its streams within this long of each other. One that is later was started late.
TOGETHER_S = 2.0


class XdfStream(ScaledSource):
    """One stream of an XDF file, with its samples as they were recorded (not resampled).

    `wanted` is the stream's name, source id or number; by default it is the only EEG or MEG stream.
    Timestamps, `clock_measured_s` and markers count from a start that all streams share. It is
    refused if it shares no clock with one of the streams that are played `beside` it.
    """

    def __init__(
        self,
        path: Path,
        wanted: str | int | None = None,
        with_markers: bool = True,
        beside: Iterable[str | int | None] = (),
    ) -> None:
        unpacker = Unpacker(lambda header: _may_be_wanted(header, wanted))
        weakref.finalize(self, unpacker.close)
        streams, is_damaged = read_xdf(path, unpacker.add)
        streams = join_reconnected(streams, wanted)
        chosen = _choose(streams, wanted, path)
        assert chosen.timestamps_s is not None
        stream = chosen.stream
        check_limits(stream.n_channels, stream.sfreq)
        for other in beside:
            _require_one_clock(chosen, streams, other, path)
        self._file, self._dtype = unpacker.samples_of(chosen, path)

        channels, scales, remarks = read_channels(chosen.xml, stream.n_channels, stream.type)
        fits_float32 = np.can_cast(self._dtype, np.float32)
        layout = Layout(stream.sfreq, channels, "float32" if fits_float32 else "float64")
        concurrent = _concurrent_streams(chosen, streams)
        remarks += _alignment_remarks(chosen, streams, concurrent, path)
        if is_damaged:
            remarks.append(f"{path.name} is damaged or cut short. The intact part is played.")
        super().__init__(layout, read_info(chosen.xml, layout), scales, remarks)

        start_s = _common_start_s(concurrent)
        self.number = chosen.number
        self.clock = chosen.clock
        self.n_samples: int | None = len(chosen.timestamps_s)
        self.timestamps_s = chosen.timestamps_s - start_s  # (samples,), NaN where damaged
        self.clock_measured_s: float | None = None
        if chosen.clock_measured_s is not None:
            self.clock_measured_s = chosen.clock_measured_s - start_s
        self.markers: list[DeviceMarker] = []
        self.interpretation.guesses += clock_guesses(chosen) + reconnection_guesses(chosen)
        self.interpretation.late_s = max(0.0, round(chosen.time_range_s[0] - start_s, 1))
        if with_markers:
            found = file_markers(streams, chosen, (start_s, chosen.time_range_s[1]), path)
            self.markers = found.markers
            self.remarks += found.remarks + _empty_stream_remarks(streams, path)
            self.interpretation.guesses += found.guesses
            self.interpretation.passed_over += _passed_over(streams, chosen)

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, samples) in SI units."""
        n_channels = len(self.layout.channels)
        sample_bytes = n_channels * self._dtype.itemsize
        self._file.seek(start * sample_bytes)
        raw = self._file.read((stop - start) * sample_bytes)
        values = np.frombuffer(raw, self._dtype).reshape(-1, n_channels).T
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(values * self.scales[:, None], self.layout.dtype)


def brain_streams(streams: list[LoadedStream], path: Path) -> list[LoadedStream]:
    """Returns the streams with EEG or MEG samples. With none, it raises and lists the rest."""
    if found := [one for one in streams if _has_brain_data(one)]:
        return found
    for one in streams:  # one that exceeds the limits has not been read
        if one.stream.is_regular and fold(one.stream.type) in ("eeg", "meg"):
            check_limits(one.stream.n_channels, one.stream.sfreq)
    for one in streams:
        if fold(one.stream.type) in ("eeg", "meg") and not (one.stream.sfreq or one.stream.is_text):
            raise DyadlinkError(
                f"In {path}, stream {quote(one.stream.name)} declares no sampling rate, as EEG or "
                "MEG must. Have its program declare one, or convert it to FIF."
            )
    raise DyadlinkError(
        f"{path} holds no EEG or MEG. It has {_list_streams(streams)}. If one of those is brain "
        'data, give its stream and ch_types = "eeg" in a session file or a study\'s table.'
    )


def _choose(streams: list[LoadedStream], wanted: str | int | None, path: Path) -> LoadedStream:
    found = brain_streams(streams, path) if wanted is None else _named_streams(streams, wanted)
    if len(found) == 1:
        (only,) = found
        if only.has_samples:
            return only
        if only.stream.is_regular:  # one that exceeds the limits has not been read
            check_limits(only.stream.n_channels, only.stream.sfreq)
    if len(found) > 1 and isinstance(wanted, NumberOrName):
        meant = (f"{quote(one.stream.name)} (number {one.number})" for one in found)
        raise DyadlinkError(
            f"In {path}, stream {wanted} could be {' or '.join(meant)}. Write number={wanted} "
            f"for the stream of that number, or name={wanted} for that name or source id."
        )
    if not found:
        cause = f"has no stream {quote(wanted)}"
    elif any(one.has_samples for one in found):
        cause = f"has {len(found)} streams that could be meant"
    else:
        cause = f"has no regular samples of an amplifier in stream {quote(wanted)}"
    brain_first = sorted(streams, key=lambda one: not _has_brain_data(one))
    raise DyadlinkError(
        f"{path} {cause}. Name one in the amplifier's table, or in a study's column stream: "
        f"{_list_streams(brain_first)}."
    )


def _require_one_clock(
    chosen: LoadedStream, streams: list[LoadedStream], wanted: str | int | None, path: Path
) -> None:
    found = filter(_has_brain_data, streams) if wanted is None else _named_streams(streams, wanted)
    causes = [other_clock_cause(chosen, other) for other in found]
    if causes and all(causes):
        raise DyadlinkError(
            f"In {path}, {causes[0]}, and nothing in the file relates the two clocks. Use one of "
            "these streams at a time, and set their programs to timestamp with LSL's clock."
        )


def _named_streams(streams: list[LoadedStream], wanted: str | int) -> list[LoadedStream]:
    """Prefers those that have samples, and then those whose name has the same letter case."""
    named = [one for one in streams if _is_named(one, wanted)]
    usable = [one for one in named if one.has_samples] or named
    return [one for one in usable if one.stream.name == wanted] or usable


def _is_named(one: LoadedStream, wanted: str | int) -> bool:
    if isinstance(wanted, int):
        return one.number == wanted or (isinstance(wanted, NumberOrName) and _spells(one, wanted))
    return fold(wanted) in (fold(one.stream.name), fold(one.stream.source_id))


def _spells(one: LoadedStream, number: int) -> bool:
    """Whether its name or source id is that number. A spreadsheet drops the zeros of 017."""
    texts = (one.stream.name, one.stream.source_id)
    return str(number) in (text.strip().lstrip("0") for text in texts)


def _may_be_wanted(header: LoadedStream, wanted: str | int | None) -> bool:
    return _has_brain_channels(header) if wanted is None else _is_named(header, wanted)


def _has_brain_channels(one: LoadedStream) -> bool:
    channels = read_channels(one.xml, one.stream.n_channels, one.stream.type).channels
    return any(channel.type in BRAIN_TYPES for channel in channels)


def _has_brain_data(one: LoadedStream) -> bool:
    return one.has_samples and _has_brain_channels(one)


def _content(one: LoadedStream) -> str:
    return one.stream.content + (", empty" if _is_empty(one) else "")


def _is_empty(one: LoadedStream) -> bool:
    return one.timestamps_s is not None and len(one.timestamps_s) == 0


def _list_streams(streams: list[LoadedStream]) -> str:
    """Returns the `stream` key for each: its name if that is unique, or else its number."""
    names = [fold(one.stream.name) for one in streams]
    entries = []
    for one in streams:
        name = one.stream.name
        content = _content(one)
        if name.strip() and names.count(fold(name)) == 1:
            entries.append(f"stream = {quote(name)} ({content})")
        else:
            origin = f"{quote(name)} from {quote(one.stream.host)}"
            entries.append(f"stream = {one.number} ({origin}, {content})")
    return join_entries(entries)


def _concurrent_streams(chosen: LoadedStream, streams: list[LoadedStream]) -> list[LoadedStream]:
    """Returns the streams that overlap it in time, directly or through others.

    Each member of the group gets the same answer. Only EEG and MEG streams count, if it has any.
    """
    groups: list[list[LoadedStream]] = []
    group_end_s = -np.inf
    comparable = [one for one in streams if one.has_samples and not other_clock_cause(one, chosen)]
    for one in sorted(comparable, key=lambda one: one.time_range_s):
        start_s, end_s = one.time_range_s
        if start_s > group_end_s:
            groups.append([])
        groups[-1].append(one)
        group_end_s = max(group_end_s, end_s)
    group = next(group for group in groups if any(one is chosen for one in group))
    return [one for one in group if _has_brain_channels(one)] or group


def _common_start_s(concurrent: list[LoadedStream]) -> float:
    """Returns the time by which all the streams that were opened together had begun."""
    starts_s = [one.time_range_s[0] for one in concurrent]
    return max(start_s for start_s in starts_s if start_s <= min(starts_s) + TOGETHER_S)


def _passed_over(streams: list[LoadedStream], chosen: LoadedStream) -> list[str]:
    """Returns a phrase for each stream that is no brain data and gives no marker."""
    phrases = []
    for one in streams:
        if one is chosen or one.markers or _has_brain_data(one):
            continue
        content = "no markers" if carries_markers(one.stream) else _content(one)
        phrases.append(f"stream {quote(one.stream.name)} ({content})")
    return phrases


def _empty_stream_remarks(streams: list[LoadedStream], path: Path) -> list[str]:
    """Returns a sentence for each EEG or MEG stream of which nothing at all was recorded."""
    recorded = {(one.stream.name, one.stream.host) for one in streams if one.has_samples}
    return [
        f"In {path.name}, stream {quote(one.stream.name)} is empty: the recorder saw it, but got "
        "no sample."
        for one in streams
        if _is_empty(one)
        and one.stream.is_regular
        and (one.stream.name, one.stream.host) not in recorded
        and _has_brain_channels(one)
    ]


def _alignment_remarks(
    chosen: LoadedStream, streams: list[LoadedStream], concurrent: list[LoadedStream], path: Path
) -> list[str]:
    """Returns a sentence for each reason why streams of the file may not be aligned."""
    remarks = []
    others = [one for one in streams if one is not chosen and _has_brain_data(one)]
    for other in others:
        if cause := other_clock_cause(chosen, other):
            remarks.append(f"In {path.name}, {cause}, so the two are not aligned.")
        elif any(other is one for one in concurrent):
            remarks += clock_remarks(chosen, other, path)
        else:
            remarks.append(
                f"The timestamps of {quote(chosen.stream.name)} in {path.name} do not overlap "
                f"those of {quote(other.stream.name)}, so each is played from its own start and "
                "the two are not aligned."
            )
    unmeasured = [chosen] if _lacks_clock_offset(chosen, others) else []
    unmeasured += [one for one in streams if one.markers and _lacks_clock_offset(one, [chosen])]
    for one in unmeasured:
        remarks.append(
            f"{path.name} has no measurement of the clock of {quote(one.stream.name)}, so that "
            "stream may not be aligned with the others."
        )
    return remarks


def _lacks_clock_offset(one: LoadedStream, others: list[LoadedStream]) -> bool:
    """Whether its clock was never measured, and may differ from that of another stream."""
    if one.clock_measured_s is not None:
        return False
    return any(
        other.clock_measured_s is not None or other.stream.host != one.stream.host
        for other in others
    )
