"""The `brainflow` driver: OpenBCI, Muse and the other boards that BrainFlow reads."""

import contextlib
import itertools
import re
import threading
import time
from collections import deque
from typing import Any

import numpy as np
import pylsl

from dyadlink.config.amplifiers import BrainflowAmplifier
from dyadlink.config.units import UNKNOWN
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.brainflow.packet_counter import Counting, PackageCounter
from dyadlink.hardware.device import DeviceMarker, Reading
from dyadlink.signals import Channel, Floats, Layout
from dyadlink.text import fold, quote, suggest

BUFFER_S = 60
# BrainFlow raises nothing when a board goes away.
SILENT_S = 5.0
# From BrainFlow's source. Any other board's losses show in its stamps alone.
COUNTING = dict.fromkeys(("synthetic", "cyton"), Counting(1, 256))
COUNTING |= {"cyton_daisy": Counting(2, 256)}
COUNTING |= dict.fromkeys(("muse_2016", "muse_2", "muse_s"), Counting(1, 65536, samples=12))
# BrainFlow's groups of rows, in the order in which they claim one. A general input is in several.
GROUPS = {"eeg": "eeg", "eog": "eog", "ecg": "ecg", "emg": "emg"}
GROUPS |= dict.fromkeys(("accel", "gyro", "analog", "eda", "ppg", "other"), "misc")
PARAMETERS = ("serial_port", "mac_address", "serial_number", "ip_address", "ip_port", "other_info")
REMEDIES = {
    "UNABLE_TO_OPEN_PORT_ERROR": "Check serial_port, and close any other program that has it open",
    "INVALID_ARGUMENTS_ERROR": "Give it the keys that BrainFlow's manual lists for this board",
    "ANOTHER_BOARD_IS_CREATED_ERROR": "Give each amplifier its own port, address or other_info",
}


class BrainflowBoard:
    def __init__(self, settings: BrainflowAmplifier, stop: threading.Event) -> None:
        self._library = library = _library()
        boards = {
            member.name.lower().removesuffix("_board"): member.value
            for member in library.BoardIds
            if member.name != "NO_BOARD"
        }
        self._name = _board(settings.board, boards, "board")
        self._is_playback = self._name == "playback_file"
        parameters = library.BrainFlowInputParams()
        for key in PARAMETERS:
            setattr(parameters, key, getattr(settings, key) or getattr(parameters, key))
        parameters.timeout = settings.timeout_s
        model = self._name
        if self._is_playback or self._name == "streaming":
            if settings.master_board is None:
                raise DyadlinkError("It passes on another board's data. Name that as master_board.")
            model = _board(settings.master_board, boards, "master_board")
            parameters.master_board = boards[model]
        self._board: Any = None
        try:
            self._describe(library.BoardShim.get_board_descr(boards[model]))
            if self._is_playback:
                parameters.file = self._playable(settings)
            # When BrainFlow's own is collected, it closes any board with the same parameters.
            shim = type("Shim", (library.BoardShim,), {"__del__": lambda _: None})
            board = shim(boards[self._name], parameters)
            board.prepare_session()
            self._board = board
            for command in settings.commands:
                self._board.config_board(command)
            if stop.is_set():
                raise InterruptedError
            self._board.start_stream(round(BUFFER_S * self.layout.sfreq))
        except BaseException as error:
            self.close()
            if isinstance(error, library.BrainFlowError):
                raise self._failed(error) from None
            raise
        self._counter = PackageCounter(COUNTING[model]) if model in COUNTING else None
        self._waiting: deque[Reading] = deque()
        self._heard_s = pylsl.local_clock()

    def poll(self) -> Reading | None:
        if not self._waiting:
            try:
                rows = self._board.get_board_data()
            except self._library.BrainFlowError as error:
                raise self._failed(error) from None
            if rows.shape[1]:
                self._heard_s = pylsl.local_clock()
                self._waiting.extend(self._readings(rows))
            elif pylsl.local_clock() > self._heard_s + SILENT_S and not self._is_playback:
                raise DyadlinkError(
                    f"The {self._name} board has fallen silent. Check its battery and its "
                    "connection; it is taken up again as soon as it is back."
                )
        return self._waiting.popleft() if self._waiting else None

    def close(self) -> None:
        board = self._board
        self._board = None
        if board is not None:
            with contextlib.suppress(self._library.BrainFlowError):
                board.release_session()

    def _describe(self, described: dict[str, Any]) -> None:
        self._described = described
        eeg_names = described.get("eeg_names", "").split(",")
        channels: dict[int, Channel] = {}
        for group, kind in GROUPS.items():
            rows = described.get(f"{group}_channels", [])
            for at, row in enumerate(rows):
                is_named = group == "eeg" and len(set(eeg_names) - {""}) == len(rows)
                name = eeg_names[at] if is_named else f"{group.upper()}{at + 1}"
                channels.setdefault(
                    row, Channel(name, kind, UNKNOWN if kind == "misc" else "volts")
                )
        if (
            not channels
            or not described.get("sampling_rate")
            or "timestamp_channel" not in described
        ):
            raise DyadlinkError(f"The {self._name} board gives no signal. Choose another board.")
        self._rows = list(channels)
        self.info = None
        self.remarks = list[str]()
        self.layout = Layout(float(described["sampling_rate"]), tuple(channels.values()))
        self.scales = np.array([1e-6 if c.unit == "volts" else 1.0 for c in channels.values()])

    def _playable(self, settings: BrainflowAmplifier) -> str:
        """BrainFlow skips the lines that it cannot read, and then gives nothing, with no error."""
        if settings.file is None or not settings.file.is_file():
            raise DyadlinkError(f"There is no file {settings.file or 'to play'}. Give it as file.")
        with settings.file.open("rb") as file:
            line = file.readline(1_000_000)
        expected = self._described["num_rows"]
        values = re.split(rb"[\t,]", line.strip())
        if len(values) != expected or not re.fullmatch(rb"[-+\d.e]+", values[0]):
            raise DyadlinkError(
                f"{settings.file} does not begin with the {expected} numbers of a sample of "
                f"{quote(settings.master_board)}. Give a file as BrainFlow wrote it, and the board "
                "that it came from as master_board."
            )
        return str(settings.file)

    def _readings(self, rows: Floats) -> list[Reading]:
        described = self._described
        count = rows.shape[1]
        lost: dict[int, int] = {}
        if self._counter:
            lost = self._counter.lost_before(rows[described["package_num_channel"]].tolist())
        problems: tuple[str, ...] = ()
        if self._counter and not self._counter.is_believed:
            problems = (
                "Most of its packets are lost or out of step, so they cannot be counted. Check its "
                "connection, and that board is the right one.",
            )
        data = rows[self._rows] * self.scales[:, None]
        times_s = rows[described["timestamp_channel"]] + _wall_to_local_s()
        codes = rows[described["marker_channel"]].tolist() if "marker_channel" in described else []
        readings = []
        for a, b in itertools.pairwise(sorted({0, *lost, count})):
            markers = [DeviceMarker(at, f"{c:.15g}") for at, c in enumerate(codes[a:b]) if c]
            readings.append(
                Reading(data[:, a:b], times_s[a:b], 0.0, lost.get(a, 0), markers, problems)
            )
        return readings

    def _failed(self, error: Any) -> DyadlinkError:
        cause = str(error).partition(":")[0]
        remedy = REMEDIES.get(cause, "Check that it is on, in reach, and not in use elsewhere")
        return DyadlinkError(f"BrainFlow cannot read the {self._name} board ({cause}). {remedy}.")


def _library() -> Any:
    try:
        from brainflow import board_shim

        board_shim.BoardShim.disable_board_logger()
    except ImportError:
        raise DyadlinkError(
            'The brainflow driver is an extra. Install it with: pip install "dyadlink[brainflow]"'
        ) from None
    except OSError as error:
        raise DyadlinkError(
            f"BrainFlow's library does not load here ({error}). See its manual for this system."
        ) from None
    return board_shim


def _board(given: str | int, boards: dict[str, int], key: str) -> str:
    name = re.sub(r"[\s-]+", "_", fold(str(given))).removesuffix("_board")
    for known, number in boards.items():
        if name in (known, known.removesuffix("_file"), known.replace("_", "")) or given == number:
            return known
    raise DyadlinkError(f"{key} is {quote(given)}, which BrainFlow lacks. {suggest(name, boards)}")


def _wall_to_local_s() -> float:
    """Measured at each poll, so a step of the wall clock moves only the samples under way."""
    tries = [(pylsl.local_clock(), time.time(), pylsl.local_clock()) for _ in range(3)]
    before_s, wall_s, after_s = min(tries, key=lambda times: times[2] - times[0])
    return float((before_s + after_s) / 2 - wall_s)
