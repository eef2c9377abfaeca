"""Records a site: queues samples, audio, markers and events, and writes them twice a second."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.recording.disk.backlog import Backlog
from dyadlink.recording.disk.durable import DurableFile
from dyadlink.recording.disk.paths import cannot_write, claim_recording, claim_rest
from dyadlink.recording.disk.space import DiskSpaceForecast
from dyadlink.recording.disk.timeout import SLOW_S, TICK_S, DiskTimeout
from dyadlink.recording.events import Ended, Event
from dyadlink.recording.files import RecordingFiles
from dyadlink.recording.markers import MARKERS, EncodedMarker, encode_marker
from dyadlink.recording.streams import Stream
from dyadlink.recording.verify import differences
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import BackgroundJob, Worker, crash_notice, drain
from dyadlink.signals import Block, SessionMarker
from dyadlink.sync.session_clock import SessionClock

# A crash loses at most this much.
WRITE_EVERY_S = 0.5
OFFSET_EVERY_S = 2.0
# Once nothing waits in memory, a disk that does not answer is given this long to close the files.
HUNG_S = 60.0
# A write that has stored nothing for this long is left behind. A command must be answered in 5 s.
STUCK_WRITE_S = 2.0
# So many of the differences that a read-back finds are named to the operator.
MAX_NAMED_DIFFERENCES = 3


class Recorder:
    """The recording of one run of a site: an XDF file, with WAV files beside it.

    Any thread may call the `add_` methods, which only queue and never wait for the disk. The
    recorder's own thread writes the queues out. The exit waits until the disk has taken them, or
    another thread calls `continue_in` or `discard_unsaved`. The files are then closed, read back
    and compared with what was written. A run that never started leaves no file.
    """

    def __init__(
        self,
        folder: Path,
        site: str,
        clock: SessionClock,
        notices: Notices,
        while_waiting: Callable[[], None] = lambda: None,
        has_operator: bool = True,
    ) -> None:
        """`while_waiting` is called now and then while `flush` or the exit waits for the disk.

        With no operator to free the disk, they wait only for `HUNG_S`.
        """
        self.path = claim_recording(folder, site)
        self._clock = clock
        self._notices = notices
        self._while_waiting = while_waiting
        self._max_wait_s = np.inf if has_operator else HUNG_S
        try:
            self._files = RecordingFiles(self.path)
        except OSError as error:
            raise cannot_write(self.path, error) from None
        self._backlog = Backlog(self.path, notices)
        self._disk_timeout = DiskTimeout(folder, HUNG_S, notices, while_waiting)
        self.forecast = DiskSpaceForecast(self.path, notices)

        self._queued_samples: deque[tuple[Stream, Block]] = deque()
        self._queued_audio: deque[tuple[str, float, Block]] = deque()
        self._queued_markers: deque[EncodedMarker] = deque()
        self._queued_events: deque[tuple[float, Event]] = deque()

        self._last_offset_s = -np.inf  # when a clock offset was last stored, in local time
        self._has_offset = False
        self._is_discarding = threading.Event()
        self._worker = self._new_worker()
        self._watching = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._files.xdf.declare(MARKERS)
        self._worker.start()
        self._watching.enter_context(self._backlog.watch)
        return self

    def __exit__(self, *_: object) -> None:
        self._last_offset_s = -np.inf  # so that one more is stored
        try:
            self.flush()
        finally:
            self._worker.stop()  # not joined, since it may be stuck on a hung disk
            self._watching.close()
        if not self._backlog.is_hung and not self._disk_timeout.finishes(self._close):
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

    def save_now(self) -> bool:
        """Writes what is queued. Returns whether it reached the disk within `STUCK_WRITE_S`."""
        files = self._files
        attempt = BackgroundJob("write on request", partial(self._save_last, files))
        return attempt.wait(STUCK_WRITE_S) and not (files.is_closed or self._backlog.write_error)

    def flush(self) -> None:
        """Returns when all that is queued is on a disk, or has been given up.

        If the disk refuses it or is silent, an alarm says what the operator can do.
        """
        n_ticks = 0
        attempt = None
        files = self._files
        while True:
            if attempt is None or files is not self._files:
                files = self._files
                attempt = BackgroundJob("last writes", partial(self._save_last, files))
            has_answered = attempt.wait(TICK_S)
            if has_answered and files is self._files and not self._backlog.write_error:
                self._backlog.end_wait()
                return
            n_ticks += 1
            is_overdue = has_answered or n_ticks * TICK_S >= SLOW_S
            if is_overdue and not self._may_wait(n_ticks * TICK_S):
                self._is_discarding.set()  # so that the exit does not wait once more
                self._backlog.give_up(is_hung=not has_answered)
                return
            if is_overdue:
                self._backlog.report_waiting()
            self._while_waiting()
            if has_answered:
                attempt = None
                self._is_discarding.wait(TICK_S)

    def continue_in(self, folder: Path) -> Path:
        """Records into another folder from here on, beginning with what waits in memory.

        Returns the new XDF file. Raises DyadlinkError, and changes nothing, if that cannot be.
        One thread at a time may call it.
        """
        if self._clock.span is None or self._files.is_closed:
            raise DyadlinkError("This site is not recording, so there is nothing to save.")
        rest = claim_rest(folder, self.path, self._backlog.unsaved_bytes)
        try:
            self._switch_to(rest)
        except DyadlinkError:
            rest.close()
            rest.path.unlink()
            raise
        self._backlog.path = rest.path
        self.forecast = DiskSpaceForecast(rest.path, self._notices)
        self._notices.clear_alarm(Code.DISK_FAT32)
        self._notices.info(
            Code.RECORDING_CONTINUED,
            f"The recording goes on in {rest.path}.",
            f"To use it, give both folders, or move its files beside {self.path}.",
        )
        return rest.path

    def discard_unsaved(self) -> None:
        """Ends the wait for the disk at the end of a session. What is in memory is lost."""
        if not self._backlog.is_awaited:
            raise DyadlinkError("This site is not waiting for its disk, so nothing was discarded.")
        self._is_discarding.set()

    def close_at_once(self) -> None:
        """Ends the recording here and closes its files, for a process about to be killed."""
        files = self._files
        if span := self._clock.span:
            self.add_event(Ended(min(span.stop_s, self._clock.to_session(now()))))
        self._save_last(files)
        files.close(self._disk_timeout.progress)

    @property
    def paths(self) -> list[Path]:
        """`path`, and then the XDF file of each `continue_in`."""
        return self._files.xdf.paths

    def samples_written(self, stream: Stream) -> int:
        """How many samples of a stream have reached the disk."""
        return self._files.xdf.samples_written(stream)

    def frames_written(self) -> dict[str, int]:
        """How many frames of each audio track have reached the disk."""
        tracks = list(self._files.tracks.items())  # the recorder's thread may add one meanwhile
        return {name: track.frames_saved for name, track in tracks}

    def _new_worker(self) -> Worker:
        return Worker(
            "recorder",
            self._step,
            self._notices,
            WRITE_EVERY_S,
            restarts=True,
            code=Code.RECORDER_CRASHED,
        )

    def _may_wait(self, waited_s: float) -> bool:
        has_started = self._clock.span is not None
        return has_started and waited_s < self._max_wait_s and not self._is_discarding.is_set()

    def _switch_to(self, rest: DurableFile) -> None:
        """Takes the files from the thread that writes, even if that is stuck in the disk."""
        old = self._files
        n_bytes = old.n_bytes
        is_idle = old.lock.acquire(timeout=STUCK_WRITE_S)
        try:
            continued = old.continued_in(rest)
            # A write that has returned meanwhile may have changed what was being copied.
            if not is_idle and old.n_bytes != n_bytes:
                raise DyadlinkError(f"{old.path} is being written to. Try again in a moment.")
            self._files = continued
            old.is_closed = True
        finally:
            if is_idle:
                old.lock.release()
        self._worker.stop()
        self._worker = self._new_worker()
        self._worker.start()

    def _step(self) -> None:
        """One iteration of the recorder's thread."""
        self._save(self._files)

    def _save_last(self, files: RecordingFiles) -> None:
        """An unexpected error must not keep the files from being closed."""
        try:
            self._save(files)
        except Exception as error:
            self._notices.add(crash_notice(error, "recorder", Code.RECORDER_CRASHED))

    def _save(self, files: RecordingFiles) -> None:
        with files.lock:
            if files.is_closed:
                return
            n_admitted = self._backlog.admitted_bytes
            # All is taken from the queues before the disk is touched. So a write that hangs, and
            # is left behind, takes nothing with it.
            files.write_audio(drain(self._queued_audio))
            files.write_samples(drain(self._queued_samples))
            files.write_markers(drain(self._queued_markers))
            files.write_events(drain(self._queued_events))
            self._write_clock_offset(files, now())
            error = None
            try:
                files.sync(self._disk_timeout.progress)
            except OSError as refusal:
                error = refusal
            if files.is_closed:
                return
            if error:
                self._backlog.count_refusal(error, has_started=self._clock.span is not None)
            else:
                self._backlog.count_saved(n_admitted)
            files.raise_write_error()
            self._check_in_place(files)
            self._forecast_disk_space(files)

    def _write_clock_offset(self, files: RecordingFiles, local_s: float) -> None:
        """Stores session time minus local time, every `OFFSET_EVERY_S`."""
        if not self._clock.span or local_s - self._last_offset_s < OFFSET_EVERY_S:
            return
        probe_age_s = self._clock.age_at(local_s) or 0.0
        # With no probe since the last one, an offset would be a guess stored as a measurement.
        if not self._has_offset or probe_age_s < OFFSET_EVERY_S:
            files.xdf.write_offset(local_s, self._clock.to_session(local_s) - local_s)
            self._last_offset_s = local_s
            self._has_offset = True

    def _check_in_place(self, files: RecordingFiles) -> None:
        if gone := [file.path for file in files.in_use if not file.is_in_place]:
            self._notices.raise_alarm(
                Code.RECORDING_GONE,
                f"{gone[0]} has been deleted or moved, or its disk is gone.",
                "If it can still be read at the end, it is put back then; so end this site with "
                "Ctrl-C, not by force.",
            )
        else:
            self._notices.clear_alarm(Code.RECORDING_GONE, f"{files.path} is in its place.")

    def _forecast_disk_space(self, files: RecordingFiles) -> None:
        span = self._clock.span
        if not span:
            return
        now_s = now()
        remaining_s = span.stop_s - self._clock.to_session(now_s)
        if remaining_s > 0:
            self.forecast.step(now_s, files.xdf.file.size, files.n_bytes, remaining_s)

    def _close(self) -> None:
        close_errors = self._files.close(self._disk_timeout.progress)
        if self._clock.span is None:
            self._files.delete()
        else:
            self._verify(close_errors)

    def _verify(self, close_errors: list[str]) -> None:
        """Reads the closed files back, and reports the outcome."""
        files = self._files
        found = differences(
            self.paths, files.xdf.counts(), files.tracks.values(), self._disk_timeout.progress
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
            named = " with ".join(map(str, self.paths))
            self._notices.info(
                Code.RECORDING_VERIFIED, f"{named} was read back, and is as it was written."
            )
