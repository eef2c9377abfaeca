"""A site's recording. Any thread may hand it data, and none waits for the disk."""

import contextlib
import threading
from collections import deque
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
from dyadlink.recording.events import Event
from dyadlink.recording.streams import Stream
from dyadlink.recording.verify import differences
from dyadlink.recording.xdf.writer import XdfWriter
from dyadlink.runtime.clock import now
from dyadlink.runtime.threads import Worker, drain
from dyadlink.signals import Block, SessionMarker, join
from dyadlink.sync.session_clock import SessionClock

WRITE_EVERY_S = 0.5
OFFSET_EVERY_S = 2.0
# At the end, a disk that does not answer is given this long.
HUNG_S = 60.0

EVENTS = Stream("events", "Events", clock="local")
MARKERS = Stream("markers", "Markers")
ORIGINS = Stream("marker origins", "MarkerOrigins")


class Recorder:
    """One XDF file, with sound files beside it. A run that never started leaves nothing."""

    def __init__(self, folder: Path, site: str, clock: SessionClock, notices: Notices) -> None:
        self.path = claim_recording(folder, site)
        self._clock = clock
        self._notices = notices
        try:
            self._xdf = XdfWriter(self.path)
        except OSError as error:
            raise cannot_write(self.path, error) from None
        self._backlog = Backlog(self.path, notices)
        self.patience = DiskTimeout(folder, HUNG_S, notices)
        self._is_closed = False
        self.forecast = DiskSpaceForecast(self.path, notices)
        self._numbers: deque[tuple[Stream, Block]] = deque()
        self._texts: deque[tuple[Stream, float, str]] = deque()
        self._events: deque[tuple[float, Event]] = deque()
        self._sound: deque[tuple[str, float, Block]] = deque()
        self._sounds: dict[str, SoundWriter] = {}
        self._offset_s = -np.inf
        self._has_offset = False
        self._writing = threading.Lock()
        self._worker = Worker(
            "recorder", self._step, notices, WRITE_EVERY_S, code=Code.RECORDER_CRASHED
        )

    def __enter__(self) -> Self:
        self._xdf.declare(MARKERS)
        self._worker.__enter__()
        self._backlog.watch.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.stop()
        self._offset_s = -np.inf
        has_answered = self.patience.finishes(self._save)
        self._backlog.watch.__exit__()
        if not has_answered:
            self._backlog.hung()
        self._backlog.conclude()
        if has_answered and not self.patience.finishes(self._close):
            self._notices.fail(
                Code.RECORDING_UNVERIFIED,
                f"{self.path} could not be closed and read back, because its disk does not answer.",
                "Copy its folder to another disk as soon as it does.",
            )

    def add_samples(self, stream: Stream, block: Block) -> None:
        stream.check(block)  # here, so that the mistake ends its caller and not the recording
        if self._backlog.admits(block.data.nbytes + block.times_s.nbytes):
            self._numbers.append((stream, block))

    def add_audio(self, name: str, sfreq: float, block: Block) -> None:
        """Takes (1, frames), evenly stamped in this computer's clock."""
        if self._backlog.admits(block.data.nbytes + block.times_s.nbytes):
            self._sound.append((name, sfreq, block))

    def add_marker(self, marker: SessionMarker) -> None:
        fields = {"site": marker.site, "source": marker.source, "fingerprint": marker.fingerprint}
        origin = msgspec.json.encode(fields).decode()
        if self._backlog.admits(len(marker.text) + len(origin)):
            self._texts.extend(
                [(MARKERS, marker.time_s, marker.text), (ORIGINS, marker.time_s, origin)]
            )

    def add_event(self, event: Event, local_s: float | None = None) -> None:
        if self._backlog.admits(0):
            self._events.append((now() if local_s is None else local_s, event))

    def flush(self) -> None:
        """Writes what is waiting now, so that the counts are final."""
        if not self.patience.finishes(self._save):
            self._backlog.hung()
        self._backlog.conclude()

    def samples_written(self, stream: Stream) -> int:
        """Those that have reached the disk."""
        return self._xdf.samples_written(stream)

    def frames_written(self) -> dict[str, int]:
        return {name: sound.frames_saved for name, sound in list(self._sounds.items())}

    def _files(self) -> list[DurableFile]:
        return [self._xdf.file, *(file for s in self._sounds.values() for file in s.files)]

    def _step(self) -> None:
        self._save()

    def _save(self) -> None:
        with self._writing:
            if not self._is_closed:
                with self._backlog.saving(has_started=self._clock.span is not None):
                    self._write_queued()
                self._inspect()

    def _close(self) -> None:
        with self._writing:
            self._is_closed = True
        causes = []
        progress = self.patience.progress
        files: list[SoundWriter | XdfWriter] = [*self._sounds.values(), self._xdf]
        for file in files:
            try:
                file.close(progress)
            except OSError as error:
                causes.append(error.strerror or str(error))
        if self._clock.span is None:
            for unused in self._files():
                with contextlib.suppress(OSError):
                    unused.path.unlink()
        elif found := differences(self.path, self._xdf.counts(), self._sounds.values(), progress):
            self._notices.fail(
                Code.RECORDING_UNVERIFIED,
                f"{self.path} does not read back as it was written: {'; '.join(found[:3])}.",
                "Copy its folder to another disk now, and do not record to this one again.",
            )
        elif causes:
            self._notices.warning(
                Code.RECORDING_NOT_CLOSED,
                f"{self.path} could not be closed ({causes[0]}), but all that reached it can be "
                "read.",
                "Free some space, or check the disk.",
            )
        else:
            self._notices.info(
                Code.RECORDING_VERIFIED, f"{self.path} was read back, and is as it was written."
            )

    def _inspect(self) -> None:
        files = self._files()
        span = self._clock.span
        if gone := [file.path for file in files if not file.is_in_place]:
            self._notices.raise_alarm(
                Code.RECORDING_GONE,
                f"{gone[0]} has been deleted or moved, or its disk is gone.",
                "If it can still be read at the end, it is put back then; so end this site with "
                "Ctrl-C, not by force.",
            )
        else:
            self._notices.clear_alarm(Code.RECORDING_GONE, f"{self.path} is in its place again.")
        if span and (remaining_s := span.stop_s - self._clock.to_session(now())) > 0:
            self.forecast.step(now(), files[0].size, sum(f.size for f in files), remaining_s)

    def _write_queued(self) -> None:
        for name, sfreq, block in drain(self._sound):
            if name not in self._sounds:
                stem = self.path.with_name(f"{self.path.stem}_{file_name(name).replace(' ', '-')}")
                self._sounds[name] = SoundWriter(stem, name, sfreq)
            self._sounds[name].write(block)
        # The sound goes first, because the XDF file vouches for it.
        failure = None
        for sound in self._sounds.values():
            try:
                sound.sync(self.patience.progress)
            except OSError as error:
                failure = error
                continue
            self._events.extend(sound.drain_file_events())
            if stamps := sound.drain_timestamps():
                self._xdf.write_numbers(sound.clock, stamps)

        # Streams are told apart by identity: hashing a thousand channels for each block is slow.
        blocks: dict[int, tuple[Stream, list[Block]]] = {}
        for stream, block in drain(self._numbers):
            blocks.setdefault(id(stream), (stream, []))[1].append(block)
        for stream, parts in blocks.values():
            self._xdf.write_numbers(stream, join(parts))

        texts = drain(self._texts)
        for stream in (MARKERS, ORIGINS):
            if samples := [(time_s, text) for owner, time_s, text in texts if owner is stream]:
                self._xdf.write_texts(stream, samples)
        if events := drain(self._events):
            encoded = [(time_s, msgspec.json.encode(event).decode()) for time_s, event in events]
            self._xdf.write_texts(EVENTS, encoded)

        self._write_offset(now())
        self._xdf.sync(self.patience.progress)
        if failure:
            raise failure

    def _write_offset(self, local_s: float) -> None:
        if not self._clock.span or local_s - self._offset_s < OFFSET_EVERY_S:
            return
        # With no probe since the last, an offset would be a guess stored as a measurement.
        if not self._has_offset or (self._clock.age_at(local_s) or 0.0) < OFFSET_EVERY_S:
            self._xdf.write_offset(local_s, self._clock.to_session(local_s) - local_s)
            self._offset_s = local_s
            self._has_offset = True
