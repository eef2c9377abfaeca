"""The `file` driver for one stream of an XDF file, such as LabRecorder writes."""

import tempfile
import weakref
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import DeviceMarker
from dyadlink.hardware.files.xdf_reader import LoadedStream, read_xdf
from dyadlink.hardware.limits import check_limits
from dyadlink.hardware.lsl.description import read_channels
from dyadlink.hardware.lsl.mne_info import read_info
from dyadlink.hardware.lsl.resolve import few
from dyadlink.signals import BRAIN_TYPES, Floats, Layout
from dyadlink.text import fold, quote

if TYPE_CHECKING:
    import mne

# A recorder opens its streams within this long of each other. One that is later was started late.
TOGETHER_S = 2.0


class XdfStream:
    """The samples as they were recorded. `timestamps_s` has the source's stamp for each.

    Timestamps, `clock_measured_s` and markers count from a start that all streams share.
    """

    def __init__(self, path: Path, wanted: str | int | None = None) -> None:
        unpacked: dict[int, tuple[IO[bytes], np.dtype[np.floating]] | None] = {}
        weakref.finalize(self, lambda: [entry[0].close() for entry in unpacked.values() if entry])

        def take(header: LoadedStream, values: Floats) -> None:
            if header.number not in unpacked:
                is_able = _has_brain(header) if wanted is None else _is_named(header, wanted)
                file = tempfile.TemporaryFile() if is_able else None  # noqa: SIM115
                unpacked[header.number] = None if file is None else (file, values.dtype)
            if entry := unpacked[header.number]:
                entry[0].write(values.tobytes())

        streams, is_damaged = read_xdf(path, take)
        chosen = _choose(streams, wanted, path)
        stream = chosen.stream
        entry = unpacked[chosen.number]
        assert entry is not None
        assert chosen.timestamps_s is not None
        check_limits(stream.n_channels, stream.sfreq)
        self.number = chosen.number
        (self._file, self._dtype) = entry
        channels, self.scales, self.remarks = read_channels(
            chosen.xml, stream.n_channels, stream.type
        )
        is_wide = not np.can_cast(self._dtype, np.float32)
        self.layout = Layout(stream.sfreq, channels, "float64" if is_wide else "float32")
        self.info: mne.Info | None = read_info(chosen.xml, self.layout)
        self.n_samples: int | None = len(chosen.timestamps_s)
        together = _together(chosen, streams)
        starts_s = [_span_s(one)[0] for one in together]
        start_s = max(at_s for at_s in starts_s if at_s <= min(starts_s) + TOGETHER_S)
        self.timestamps_s = chosen.timestamps_s - start_s
        self.clock_measured_s = (
            None if chosen.clock_measured_s is None else chosen.clock_measured_s - start_s
        )
        self.markers = [
            DeviceMarker((stamp_s - start_s) * stream.sfreq, text)
            for events in streams
            if events.texts and events.timestamps_s is not None
            for stamp_s, text in zip(events.timestamps_s.tolist(), events.texts, strict=True)
            if np.isfinite(stamp_s)
        ]
        self.remarks += _doubts(chosen, streams, together, path)
        if is_damaged:
            self.remarks.append(f"{path.name} is damaged or cut short. What is whole is played.")

    def read(self, start: int, stop: int) -> Floats:
        count = len(self.layout.channels)
        self._file.seek(start * count * self._dtype.itemsize)
        raw = self._file.read((stop - start) * count * self._dtype.itemsize)
        with np.errstate(over="ignore", invalid="ignore"):
            data = np.frombuffer(raw, self._dtype).reshape(-1, count).T * self.scales[:, None]
            return np.asarray(data, self.layout.dtype)


def brain_streams(streams: list[LoadedStream], path: Path) -> list[LoadedStream]:
    """Those with samples of EEG or MEG. Without any, it says what the file holds instead."""
    if found := [one for one in streams if _has_samples(one) and _has_brain(one)]:
        return found
    for one in streams:
        if one.stream.is_regular and fold(one.stream.type) in ("eeg", "meg"):
            check_limits(one.stream.n_channels, one.stream.sfreq)
    raise DyadlinkError(
        f"{path} holds no EEG or MEG. It has {_listing(streams)}. If one of those is brain data, "
        'give its stream and ch_types = "eeg" in a session file.'
    )


def _choose(streams: list[LoadedStream], wanted: str | int | None, path: Path) -> LoadedStream:
    if wanted is None:
        found = brain_streams(streams, path)
    else:
        found = [one for one in streams if _is_named(one, wanted)]
        found = [one for one in found if _has_samples(one)] or found
        found = [one for one in found if one.stream.name == wanted] or found
    if len(found) == 1 and _has_samples(found[0]):
        return found[0]
    if len(found) == 1 and found[0].stream.is_regular:
        check_limits(found[0].stream.n_channels, found[0].stream.sfreq)
    if not found:
        cause = f"has no stream {quote(wanted)}"
    elif any(map(_has_samples, found)):
        cause = f"has {len(found)} streams that could be meant"
    else:
        cause = f"has no regular samples of an amplifier in stream {quote(wanted)}"
    first = sorted(streams, key=lambda one: not (_has_samples(one) and _has_brain(one)))
    raise DyadlinkError(f"{path} {cause}. Put one in its table: {_listing(first)}.")


def _is_named(one: LoadedStream, wanted: str | int) -> bool:
    if isinstance(wanted, int):
        return one.number == wanted
    return fold(wanted) in (fold(one.stream.name), fold(one.stream.source_id))


def _has_samples(one: LoadedStream) -> bool:
    timestamps_s = one.timestamps_s
    return (
        one.stream.is_regular and timestamps_s is not None and bool(np.isfinite(timestamps_s).any())
    )


def _has_brain(one: LoadedStream) -> bool:
    channels = read_channels(one.xml, one.stream.n_channels, one.stream.type).channels
    return any(channel.type in BRAIN_TYPES for channel in channels)


def _listing(streams: list[LoadedStream]) -> str:
    names = [fold(one.stream.name) for one in streams]

    def entry(one: LoadedStream) -> str:
        name = quote(one.stream.name)
        content = one.stream.content
        content += ", empty" if one.timestamps_s is not None and not len(one.timestamps_s) else ""
        if one.stream.name.strip() and names.count(fold(one.stream.name)) == 1:
            return f"stream = {name} ({content})"
        return f"stream = {one.number} ({name} from {quote(one.stream.host)}, {content})"

    return few([*map(entry, streams)])


def _span_s(one: LoadedStream) -> tuple[float, float]:
    assert one.timestamps_s is not None
    timestamps_s = one.timestamps_s[np.isfinite(one.timestamps_s)]
    return float(timestamps_s[0]), float(timestamps_s.max())


def _together(chosen: LoadedStream, streams: list[LoadedStream]) -> list[LoadedStream]:
    """The streams that overlap it, or each other. It is the same group for each of them."""
    regular = [one for one in streams if _has_samples(one)]
    groups: list[list[LoadedStream]] = []
    end_s = -np.inf
    for one in sorted(regular, key=_span_s):
        if _span_s(one)[0] > end_s:
            groups.append([])
        groups[-1].append(one)
        end_s = max(end_s, _span_s(one)[1])
    group = next(group for group in groups if any(one is chosen for one in group))
    return [one for one in group if _has_brain(one)] or group


def _doubts(
    chosen: LoadedStream, streams: list[LoadedStream], together: list[LoadedStream], path: Path
) -> list[str]:
    name = f"{quote(chosen.stream.name)} in {path.name}"
    doubts = []
    others = [one for one in streams if one is not chosen and _has_samples(one) and _has_brain(one)]
    for other in others:
        if all(other is not one for one in together):
            doubts.append(
                f"The stamps of {name} do not overlap those of {quote(other.stream.name)}, so each "
                "is played from its own start and the two are not aligned."
            )
    for one in [chosen, *(events for events in streams if events.texts)]:
        peers = others if one is chosen else [chosen]
        is_unmeasured = one.clock_measured_s is None and any(
            peer.clock_measured_s is not None or peer.stream.host != one.stream.host
            for peer in peers
        )
        if is_unmeasured:
            doubts.append(
                f"{path.name} has no measurement of the clock of {quote(one.stream.name)}, so that "
                "stream may not be aligned with the others."
            )
    return doubts
