"""Keeps the samples of an XDF file's streams in temporary files, to be read at any position."""

import contextlib
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from dyadlink.hardware.files.xdf_reader import LoadedStream, cannot_unpack, read_xdf
from dyadlink.signals import Floats


class UnpackedSamples(NamedTuple):
    """A temporary file of one stream's values, as (samples, channels) of `dtype`."""

    file: IO[bytes]
    dtype: np.dtype[np.floating]


class Unpacker:
    """Copies the samples of each stream whose header `may_be_wanted` into a temporary file."""

    def __init__(self, may_be_wanted: Callable[[LoadedStream], bool]) -> None:
        self._may_be_wanted = may_be_wanted
        self._seen: set[int] = set()
        self._stack = contextlib.ExitStack()
        self._files: dict[int, UnpackedSamples] = {}  # by stream number

    def add(self, header: LoadedStream, values: Floats) -> None:
        if header.number not in self._seen:
            self._seen.add(header.number)
            if self._may_be_wanted(header):
                self._keep(header.number, values)
        if header.number in self._files:
            self._files[header.number].file.write(values.tobytes())

    def samples_of(self, chosen: LoadedStream, path: Path) -> UnpackedSamples:
        """Returns a stream's samples, followed by those after its reconnections. Call it once."""
        whole = self._files[chosen.number]
        if missing := {part.number for part in chosen.later_parts} - self._files.keys():
            self._unpack(missing, path)
        sample_bytes = chosen.stream.n_channels * whole.dtype.itemsize
        try:
            for part in chosen.later_parts:
                whole.file.seek(part.first_sample * sample_bytes)
                with self._files[part.number].file as file:
                    file.seek(0)
                    shutil.copyfileobj(file, whole.file)
        except OSError as error:
            raise cannot_unpack(path, error) from None
        return whole

    def close(self) -> None:
        self._stack.close()

    def _keep(self, number: int, values: Floats) -> None:
        file = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._files[number] = UnpackedSamples(file, values.dtype)

    def _unpack(self, numbers: set[int], path: Path) -> None:
        """Reads the file again, for streams that only turned out to be wanted."""

        def add(header: LoadedStream, values: Floats) -> None:
            if header.number in numbers:
                if header.number not in self._files:
                    self._keep(header.number, values)
                self.add(header, values)

        read_xdf(path, add)
