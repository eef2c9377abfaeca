"""Records a site: queues samples, audio, markers and events, and writes them twice a second."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from dyadlink.file_names import file_name
from dyadlink.notices import Code, Notices
from dyadlink.recording.audio.writer import SoundWriter
from dyadlink.recording.disk.backlog import Backlog
from dyadlink.recording.disk.durable import DurableFile
from dyadlink.recording.disk.paths import cannot_write, claim_recording
from dyadlink.recording.disk.space import DiskSpaceForecast
from dyadlink.recording.disk.timeout import DiskTimeout
from dyadlink.recording.events import EVENTS, Event
from dyadlink.recording.markers import MARKERS, EncodedMarker, encode_marker, write_markers
from dyadlink.recording.streams import Stream
from dyadlink.recording.verify import differences
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import Block, SessionMarker, join
from dyadlink.sync.session_clock import SessionClock

# A crash loses at most this much.
WRITE_EVERY_S = 0.5
OFFSET_EVERY_S = 2.0
# At the end, a disk that does not answer is given this long.
HUNG_S = 60.0
# So many of the differences that a read-back finds are named to the operator.
MAX_NAMED_DIFFERENCES = 3


class Recorder:
    """The recording of one run of a site: an XDF file, with WAV files beside it.

    Any thread may call the `add_` methods, which only queue and never wait for the disk. The
    recorder's own thread writes the queues out. On exit the files are closed, read back and
    compared with what was written. A run that never started leaves no file.
    """

    def __init__(
        self,
        folder: Path,
        site: str,
        clock: SessionClock,
        notices: Notices,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> None:
        """`while_waiting` is called now and then while `flush` or the exit waits for the disk."""
        self.path = claim_recording(folder, site)
        self._clock = clock
        self._notices = notices
        try:
            self._xdf = XdfWriter(self.path)
        except OSError as error:
            raise cannot_write(self.path, error) from None
        self._backlog = Backlog(self.path, notices)
        self._disk_timeout = DiskTimeout(folder, HUNG_S, notices, while_waiting)
        self.forecast = DiskSpaceForecast(self.path, notices)

        self._queued_samples: deque[tuple[Stream, Block]] = deque()
        self._queued_audio: deque[tuple[str, float, Block]] = deque()
        self._queued_markers: deque[EncodedMarker] = deque()
        self._queued_events: deque[tuple[float, Event]] = deque()

        # The thread that holds this lock owns the files, and the attributes below it.
        self._writing = threading.Lock()
        self._is_closed = False
        self._audio_writers: dict[str, SoundWriter] = {}
        self._last_offset_s = -np.inf  # when a clock offset was last stored, in local time
        self._has_offset = False

        self._worker = Worker(
            "recorder", self._step, notices, WRITE_EVERY_S, code=Code.RECORDER_CRASHED
        )
        self._watching = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._xdf.declare(MARKERS)
        self._worker.start()
        self._watching.enter_context(self._backlog.watch)
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.stop()  # not joined, since it may be stuck on a hung disk
        self._last_offset_s = -np.inf  # so that one more is stored
        with self._watching:
            has_answered = self._disk_timeout.finishes(self._save)
        if not has_answered:
            self._backlog.mark_hung()
        self._backlog.report_unsaved()
        if has_answered and not self._disk_timeout.finishes(self._close):
            self._notices.fail(
                Code.RECORDING_UNVERIFIED,
                f"{self.path} could not be closed and read back, because its disk does not answer.",
                "Copy its folder to another disk as soon as it does.",
            )

    def add_samples(self, stream: Stream, block: Block) -> None:
        """Queues (channels, samples), timestamped in the stream's clock."""
        stream.check(block)  # here, so that the mistake ends its caller and not the recording
        if self._backlog.admit(block.data.nbytes + block.times_s.nbytes):
            self._queued_samples.append((stream, block))

    def add_audio(self, name: str, sfreq: float, block: Block) -> None:
        """Queues (1, frames) of the track `name`, evenly timestamped in the local clock."""
        if self._backlog.admit(block.data.nbytes + block.times_s.nbytes):
            self._queued_audio.append((name, sfreq, block))

    def add_marker(self, marker: SessionMarker) -> None:
        """Queues a marker, for `markers.write_markers`."""
        encoded = encode_marker(marker)
        if self._backlog.admit(len(encoded.text) + len(encoded.origin)):
            self._queued_markers.append(encoded)

    def add_event(self, event: Event, local_s: float | None = None) -> None:
        """Queues an event that happened at `local_s` in the local clock; by default now."""
        if self._backlog.admit(0):
            self._queued_events.append((now() if local_s is None else local_s, event))

    def flush(self) -> None:
        """Writes what is queued now, so that the counts are final."""
        if not self._disk_timeout.finishes(self._save):
            self._backlog.mark_hung()
        self._backlog.report_unsaved()

    def samples_written(self, stream: Stream) -> int:
        """How many samples of a stream have reached the disk."""
        return self._xdf.samples_written(stream)

    def frames_written(self) -> dict[str, int]:
        """How many frames of each audio track have reached the disk."""
        writers = list(self._audio_writers.items())  # the recorder's thread may add one meanwhile
        return {name: writer.frames_saved for name, writer in writers}

    def _step(self) -> None:
        """One iteration of the recorder's thread."""
        self._save()

    def _save(self) -> None:
        with self._writing:
            if self._is_closed:
                return
            with self._backlog.saving(has_started=self._clock.span is not None):
                self._write_queued()
            self._check_files_in_place()
            self._forecast_disk_space()

    def _write_queued(self) -> None:
        # The audio goes first, because the XDF file vouches for the frames that it timestamps.
        audio_error = self._write_audio()
        self._write_samples()
        write_markers(self._xdf, drain(self._queued_markers))
        self._write_events()
        self._write_clock_offset(now())
        self._xdf.sync(self._disk_timeout.progress)
        if audio_error:
            raise audio_error

    def _write_audio(self) -> OSError | None:
        """Returns the error of a WAV file, which must not keep the rest from being written."""
        for name, sfreq, block in drain(self._queued_audio):
            if name not in self._audio_writers:
                track = file_name(name).replace(" ", "-")
                stem = self.path.with_name(f"{self.path.stem}_{track}")
                self._audio_writers[name] = SoundWriter(stem, name, sfreq)
            self._audio_writers[name].write(block)

        last_error = None
        for writer in self._audio_writers.values():
            try:
                writer.sync(self._disk_timeout.progress)
            except OSError as error:
                last_error = error
                continue
            self._queued_events.extend(writer.drain_file_events())
            if timestamps := writer.drain_timestamps():
                self._xdf.write_numbers(writer.clock, timestamps)
        return last_error

    def _write_samples(self) -> None:
        # Streams are told apart by identity: hashing a thousand channels for each block is slow.
        by_stream: dict[int, tuple[Stream, list[Block]]] = {}
        for stream, block in drain(self._queued_samples):
            _, blocks = by_stream.setdefault(id(stream), (stream, []))
            blocks.append(block)
        for stream, blocks in by_stream.values():
            self._xdf.write_numbers(stream, join(blocks))

    def _write_events(self) -> None:
        events = drain(self._queued_events)
        encoded = [(time_s, msgspec.json.encode(event).decode()) for time_s, event in events]
        self._xdf.write_texts(EVENTS, encoded)

    def _write_clock_offset(self, local_s: float) -> None:
        """Stores session time minus local time, every `OFFSET_EVERY_S`."""
        if not self._clock.span or local_s - self._last_offset_s < OFFSET_EVERY_S:
            return
        probe_age_s = self._clock.age_at(local_s) or 0.0
        # With no probe since the last one, an offset would be a guess stored as a measurement.
        if not self._has_offset or probe_age_s < OFFSET_EVERY_S:
            self._xdf.write_offset(local_s, self._clock.to_session(local_s) - local_s)
            self._last_offset_s = local_s
            self._has_offset = True

    def _files(self) -> list[DurableFile]:
        files = [self._xdf.file]
        for writer in self._audio_writers.values():
            files += writer.files
        return files

    def _check_files_in_place(self) -> None:
        if gone := [file.path for file in self._files() if not file.is_in_place]:
            self._notices.raise_alarm(
                Code.RECORDING_GONE,
                f"{gone[0]} has been deleted or moved, or its disk is gone.",
                "If it can still be read at the end, it is put back then; so end this site with "
                "Ctrl-C, not by force.",
            )
        else:
            self._notices.clear_alarm(Code.RECORDING_GONE, f"{self.path} is in its place again.")

    def _forecast_disk_space(self) -> None:
        span = self._clock.span
        if not span:
            return
        now_s = now()
        remaining_s = span.stop_s - self._clock.to_session(now_s)
        if remaining_s > 0:
            all_bytes = sum(file.size for file in self._files())
            self.forecast.step(now_s, self._xdf.file.size, all_bytes, remaining_s)

    def _close(self) -> None:
        with self._writing:
            self._is_closed = True
        close_errors = []
        writers: list[SoundWriter | XdfWriter] = [*self._audio_writers.values(), self._xdf]
        for writer in writers:
            try:
                writer.close(self._disk_timeout.progress)
            except OSError as error:
                close_errors.append(error.strerror or str(error))
        if self._clock.span is None:
            self._delete_files()
        else:
            self._verify(close_errors)

    def _delete_files(self) -> None:
        for file in self._files():
            with contextlib.suppress(OSError):
                file.path.unlink()

    def _verify(self, close_errors: list[str]) -> None:
        """Reads the closed files back, and reports the outcome."""
        found = differences(
            self.path, self._xdf.counts(), self._audio_writers.values(), self._disk_timeout.progress
        )
        if found:
            named = "; ".join(found[:MAX_NAMED_DIFFERENCES])
            self._notices.fail(
                Code.RECORDING_UNVERIFIED,
                f"{self.path} does not read back as it was written: {named}.",
                "Copy its folder to another disk now, and do not record to this one again.",
            )
        elif close_errors:
            self._notices.warning(
                Code.RECORDING_NOT_CLOSED,
                f"{self.path} could not be closed ({close_errors[0]}), but all that reached it "
                "can be read.",
                "Free some space, or check the disk.",
            )
        else:
            self._notices.info(
                Code.RECORDING_VERIFIED, f"{self.path} was read back, and is as it was written."
            )
