"""All sites in one XDF file: the recorded samples, each with its session time in hindsight."""

import math
from collections.abc import Callable, Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO

import msgspec
import numpy as np

from dyadlink.export.dataset.dataset import AlignedBrain, AlignedSound, Dataset
from dyadlink.export.dataset.track import BLOCK_SAMPLES, BLOCK_VALUES
from dyadlink.export.formats.wav import sound_bytes, sound_files, write_sound
from dyadlink.export.manifest import MANIFEST, report, write_json
from dyadlink.export.progress import Progress, shared_out
from dyadlink.file_names import file_name
from dyadlink.recording.disk.staging import refuse_taken, staged
from dyadlink.recording.streams import FORMAT_VERSION, Stream, Xml, numbers_stream
from dyadlink.recording.xdf import chunks
from dyadlink.signals import Block, Layout, channels_of

Texts = list[tuple[float, str]]
STAMP_BYTES = 9


def write_as_xdf(dataset: Dataset, folder: Path, progress: Progress = lambda *_: None) -> list[str]:
    """Gives all that the user must know. If `progress` raises, nothing is left behind."""
    merged = f"{file_name(dataset.name)}.xdf"
    sounds = sound_files(dataset)
    refuse_taken(folder, [MANIFEST, merged, *sounds])
    layouts = {name: _layout(brain) for name, brain in dataset.brains.items()}
    sizes = {f"/{name}": _bytes(own, dataset.timebase.seconds) for name, own in layouts.items()}
    sizes |= sound_bytes(sounds)
    advance = shared_out(sizes, progress)
    done = report(dataset, {name: [merged] for name in layouts}, sounds, dataset.notes)
    done |= {"sfreq": None, "n_samples": None}
    with staged(folder, sum(sizes.values()), last=MANIFEST) as stage:
        with (stage / merged).open("xb") as file:
            streams = _Streams(file, dataset)
            for name, layout in layouts.items():
                blocks = _recorded(dataset.brains[name], advance[f"/{name}"])
                streams.add(Stream(name, layout.stream_type, layout), blocks)
            for stream, texts in _texts(dataset, done):
                streams.add(stream, [texts])
            for name, sound in sounds.items():
                clock = numbers_stream(name, "AudioClock", {"frame": "frames"}, local=False)
                streams.add(clock, [_ends(sound)])
        for name, sound in sounds.items():
            write_sound(stage / name, sound, advance[name])
        write_json(stage / MANIFEST, done)
    return dataset.notes


class _Streams:
    """Writes one whole stream after another."""

    def __init__(self, file: BinaryIO, dataset: Dataset) -> None:
        self._file = file
        self._number = 0
        self._start_s = dataset.timebase.start_s
        header: Xml = {
            "version": "1.0",
            "datetime": dataset.utc.start.isoformat(),
            # Under another name than a recording's, so that no command takes it for one.
            "dyadlink_export": {
                "format_version": FORMAT_VERSION,
                "version": version("dyadlink"),
                "start_s": self._start_s,
            },
        }
        file.write(chunks.MAGIC + chunks.chunk(chunks.ChunkTag.FILE_HEADER, chunks.xml(header)))

    def add(self, stream: Stream, parts: Iterable[Block | Texts]) -> None:
        self._number += 1
        self._put(chunks.ChunkTag.STREAM_HEADER, chunks.xml(stream.header()))
        # The stamps are corrected already: any other offset would be applied on top.
        self._put(chunks.ChunkTag.CLOCK_OFFSET, chunks.offset(self._start_s, 0.0))
        count = 0
        first_s = 0.0
        last_s = 0.0
        for part in filter(len, parts):
            if isinstance(part, Block):
                ends_s = float(part.times_s[0]), float(part.times_s[-1])
                self._put(chunks.ChunkTag.SAMPLES, chunks.numbers(part, stream.channel_format))
            else:
                ends_s = part[0][0], part[-1][0]
                self._put(chunks.ChunkTag.SAMPLES, chunks.texts(part))
            self._file.write(chunks.chunk(chunks.ChunkTag.BOUNDARY, chunks.BOUNDARY))
            first_s = first_s if count else ends_s[0]
            last_s = ends_s[1]
            count = count + len(part)
        footer = {"first_timestamp": first_s, "last_timestamp": last_s, "sample_count": count}
        self._put(chunks.ChunkTag.STREAM_FOOTER, chunks.xml(footer))

    def _put(self, tag: chunks.ChunkTag, content: bytes) -> None:
        self._file.write(chunks.chunk(tag, content, self._number))


def _layout(brain: AlignedBrain) -> Layout:
    segments = [piece.segment for piece in brain.track.pieces]
    sfreq = max((segment.sfreq for segment in segments), default=brain.track.timebase.sfreq)
    is_wide = any(one.read(one.first, one.first + 1).dtype == np.float64 for one in segments)
    return Layout(sfreq, channels_of(brain.info), "float64" if is_wide else "float32")


def _bytes(layout: Layout, seconds: float) -> int:
    sample = STAMP_BYTES + np.dtype(layout.dtype).itemsize * len(layout.channels)
    return sample * math.ceil(layout.sfreq * seconds)


def _recorded(brain: AlignedBrain, progress: Callable[[float], None]) -> Iterator[Block]:
    """In the order of time. Where two segments claim the same time, only one keeps it."""
    timebase = brain.track.timebase
    last_s = -math.inf
    size = min(BLOCK_SAMPLES, BLOCK_VALUES // brain.track.n_channels)
    for start, stop, segment in brain.track.pieces:
        since, until = segment.sample_at(timebase.times_s(np.array([start - 1.5, stop + 0.5])))
        end = min(segment.last, math.floor(until)) + 1
        for first in range(max(segment.first, math.ceil(since)), end, size):
            times_s = segment.time_of(np.arange(first, min(end, first + size), dtype=float))
            progress(max(0.0, float(timebase.samples(times_s[:1])[0])) / timebase.n_samples)
            block = Block(segment.read(first, first + len(times_s)), times_s)
            yield block[int(np.searchsorted(times_s, last_s, "right")) :]
            last_s = max(last_s, float(times_s[-1]))


def _texts(dataset: Dataset, done: dict[str, object]) -> Iterator[tuple[Stream, Texts]]:
    start_s = dataset.timebase.start_s
    markers = [(start_s + marker.onset_s, marker) for marker in dataset.markers]
    yield Stream("markers", "Markers"), [(time_s, m.text) for time_s, m in markers]
    origins = [(time_s, _json({"site": m.site, "source": m.source})) for time_s, m in markers]
    yield Stream("marker origins", "MarkerOrigins"), origins
    spans = [
        (
            start_s + span.onset_s,
            _json({"participant": name, "reason": span.reason, "duration_s": span.duration_s}),
        )
        for name, brain in dataset.brains.items()
        for span in brain.bad_spans
    ]
    yield Stream("bad spans", "BadSpans"), sorted(spans)
    yield Stream(MANIFEST, "Report"), [(start_s, _json(done))]


def _ends(sound: AlignedSound) -> Block:
    frames = np.unique([0.0, sound.track.timebase.n_samples - 1.0])
    return Block(frames[None], sound.track.timebase.times_s(frames))


def _json(content: object) -> str:
    return msgspec.json.encode(content).decode()
