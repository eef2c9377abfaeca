"""Writes all sites to one XDF file: the recorded samples, timestamped by the offline fits."""

import math
from collections.abc import Callable, Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dyadlink.export.dataset.dataset import AlignedBrain, AlignedSound, Dataset
from dyadlink.export.formats.wav import sound_bytes, sound_files, write_sound
from dyadlink.export.formats.xdf_dejitter import GapFiller
from dyadlink.export.manifest import MANIFEST, make_manifest, write_json
from dyadlink.export.progress import Progress, ignore_progress, split_progress
from dyadlink.file_names import file_name
from dyadlink.recording.disk.staging import refuse_taken, staged
from dyadlink.recording.markers import MARKERS, ORIGINS
from dyadlink.recording.streams import FORMAT_VERSION, Stream, TextSample, Xml, numbers_stream
from dyadlink.recording.xdf import chunks
from dyadlink.runtime.json_text import encode_json
from dyadlink.signals import Block, Layout, channels_of

# Less than this is within the error of the timestamps themselves.
MAX_DEJITTER_ERROR_S = 0.001


def write_as_xdf(dataset: Dataset, folder: Path, progress: Progress = ignore_progress) -> list[str]:
    """Writes the XDF file, the audio files and export.json. Returns the notes for the user.

    If anything raises, `progress` too, nothing is left behind.
    """
    xdf_name = f"{file_name(dataset.name)}.xdf"
    sounds = sound_files(dataset)
    refuse_taken(folder, [MANIFEST, xdf_name, *sounds])
    layouts = {name: _recorded_layout(brain) for name, brain in dataset.brains.items()}
    # The slash keeps a participant's name apart from the names of the audio files.
    seconds = dataset.timebase.seconds
    sizes = {f"/{name}": _stream_bytes(layout, seconds) for name, layout in layouts.items()}
    sizes |= sound_bytes(sounds)
    progress_of = split_progress(sizes, progress)
    notes = list(dataset.notes)

    with staged(folder, sum(sizes.values()), last=MANIFEST) as stage:
        with (stage / xdf_name).open("xb") as file:
            writer = _SequentialWriter(file, dataset)
            for name, layout in layouts.items():
                filler = GapFiller(layout)
                blocks = _recorded_blocks(dataset.brains[name], filler, progress_of[f"/{name}"])
                writer.add(Stream(name, layout.stream_type, layout), blocks)
                notes += _dejitter_notes(name, filler.dejitter_error_s)
            manifest = make_manifest(dataset, {name: [xdf_name] for name in layouts}, sounds, notes)
            manifest |= {"sfreq": None, "n_samples": None}  # each stream has its own
            for stream, texts in _text_streams(dataset, manifest):
                writer.add(stream, [texts])
            for name, sound in sounds.items():
                clock = numbers_stream(name, "AudioClock", {"frame": "frames"}, local=False)
                writer.add(clock, [_first_and_last_frame(sound)])
        for name, sound in sounds.items():
            write_sound(stage / name, sound, progress_of[name])
        write_json(stage / MANIFEST, manifest)
    return notes


class _SequentialWriter:
    """Writes a plain XDF file, one whole stream after another."""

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

    def add(self, stream: Stream, parts: Iterable[Block | list[TextSample]]) -> None:
        """Writes a stream, with one chunk for each part."""
        self._number += 1
        self._write_chunk(chunks.ChunkTag.STREAM_HEADER, chunks.xml(stream.header()))
        # The timestamps are corrected already: any other offset would be applied on top.
        self._write_chunk(chunks.ChunkTag.CLOCK_OFFSET, chunks.offset(self._start_s, 0.0))
        n_samples = 0
        first_s = 0.0
        last_s = 0.0
        for part in filter(len, parts):
            if isinstance(part, Block):
                part_first_s = float(part.times_s[0])
                last_s = float(part.times_s[-1])
                self._write_chunk(
                    chunks.ChunkTag.SAMPLES, chunks.numbers(part, stream.channel_format)
                )
            else:
                part_first_s, _ = part[0]
                last_s, _ = part[-1]
                self._write_chunk(chunks.ChunkTag.SAMPLES, chunks.texts(part))
            self._file.write(chunks.chunk(chunks.ChunkTag.BOUNDARY, chunks.BOUNDARY))
            if not n_samples:
                first_s = part_first_s
            n_samples += len(part)
        self._write_chunk(chunks.ChunkTag.STREAM_FOOTER, chunks.footer(first_s, last_s, n_samples))

    def _write_chunk(self, tag: chunks.ChunkTag, content: bytes) -> None:
        self._file.write(chunks.chunk(tag, content, self._number))


def _recorded_layout(brain: AlignedBrain) -> Layout:
    """The exported channels, with the sampling rate and precision that were recorded."""
    segments = [piece.segment for piece in brain.track.pieces]
    sfreq = max((segment.sfreq for segment in segments), default=brain.track.timebase.sfreq)
    first_samples = (segment.read(segment.first, segment.first + 1) for segment in segments)
    is_double = any(sample.dtype == np.float64 for sample in first_samples)
    return Layout(sfreq, channels_of(brain.info), "float64" if is_double else "float32")


def _stream_bytes(layout: Layout, seconds: float) -> int:
    sample_bytes = chunks.TIMESTAMP_BYTES + np.dtype(layout.dtype).itemsize * len(layout.channels)
    return sample_bytes * math.ceil(layout.sfreq * seconds)


def _dejitter_notes(name: str, error_s: float) -> list[str]:
    if error_s <= MAX_DEJITTER_ERROR_S:
        return []
    return [
        f"MATLAB's load_xdf would move the timestamps of {name} by up to {1000 * error_s:.1f} ms, "
        "as they lie on no straight line. Call it with 'HandleJitterRemoval', false."
    ]


def _recorded_blocks(
    brain: AlignedBrain, filler: GapFiller, progress: Callable[[float], None]
) -> Iterator[Block]:
    """Yields the recorded samples in the order of time. Where segments overlap, one is left out."""
    timebase = brain.track.timebase
    size = brain.track.recorded_chunk_samples
    last_s = -math.inf
    for piece in brain.track.pieces:
        segment = piece.segment
        # A little beyond the piece, so that no recorded sample at its edges is missed.
        edges_s = timebase.times_s(np.array([piece.start - 1.5, piece.stop + 0.5]))
        since, until = segment.sample_at(edges_s)
        start = max(segment.first, math.ceil(since))
        stop = min(segment.last, math.floor(until)) + 1
        for first in range(start, stop, size):
            chunk_stop = min(stop, first + size)
            times_s = segment.time_of(np.arange(first, chunk_stop, dtype=float))
            n_done = max(0.0, float(timebase.samples(times_s)[0]))
            progress(n_done / timebase.n_samples)
            block = Block(segment.read(first, chunk_stop), times_s)
            n_too_early = int(np.searchsorted(times_s, last_s, "right"))
            period_s = np.diff(segment.time_of(np.array([first, first + 1.0]))).item()
            yield from filler.add(block[n_too_early:], period_s)
            last_s = max(last_s, float(times_s[-1]))


def _text_streams(
    dataset: Dataset, manifest: dict[str, object]
) -> Iterator[tuple[Stream, list[TextSample]]]:
    """Yields the markers, their origins, the bad spans and the manifest, in session time."""
    start_s = dataset.timebase.start_s
    texts = []
    origins = []
    for marker in dataset.markers:
        time_s = start_s + marker.onset_s
        texts.append((time_s, marker.text))
        origins.append((time_s, _json({"site": marker.site, "source": marker.source})))
    yield MARKERS, texts
    yield ORIGINS, origins

    spans = []
    for name, brain in dataset.brains.items():
        for span, channels in brain.spans_with_channels(brain.info["ch_names"]):
            fields = {"participant": name, "reason": span.reason, "duration_s": span.duration_s}
            if channels:
                fields["channels"] = channels
            spans.append((start_s + span.onset_s, _json(fields)))
    yield Stream("bad spans", "BadSpans"), sorted(spans)
    yield Stream(MANIFEST, "Report"), [(start_s, _json(manifest))]


def _first_and_last_frame(sound: AlignedSound) -> Block:
    frames = np.unique([0.0, sound.track.timebase.n_samples - 1.0])
    return Block(frames[None], sound.track.timebase.times_s(frames))


def _json(content: object) -> str:
    return encode_json(content).decode()
