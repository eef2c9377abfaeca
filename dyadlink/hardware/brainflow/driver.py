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
from dyadlink.hardware.brainflow.packet_counter import PacketCounter, PacketNumbering
from dyadlink.hardware.device import DeviceMarker, Reading
from dyadlink.hardware.scaled_source import ScaledSource
from dyadlink.signals import Channel, Floats, Layout
from dyadlink.text import fold, quote, suggest

BUFFER_S = 60
# BrainFlow raises nothing when a board goes away, so this much silence counts as its loss.
SILENT_S = 5.0
# BrainFlow delivers every biosignal in microvolts.
VOLTS_PER_UNIT = 1e-6
# From BrainFlow's source. Any other board's losses show only in its timestamps.
NUMBERING = {
    "synthetic": PacketNumbering(step=1, wrap=256),
    "cyton": PacketNumbering(step=1, wrap=256),
    "cyton_daisy": PacketNumbering(step=2, wrap=256),
    "muse_2016": PacketNumbering(step=1, wrap=65536, samples=12),
    "muse_2": PacketNumbering(step=1, wrap=65536, samples=12),
    "muse_s": PacketNumbering(step=1, wrap=65536, samples=12),
}
# The channel type for each of BrainFlow's groups of rows. A general-purpose input is in several
# groups, and gets the first.
GROUP_TYPES = {
    **{group: group for group in ("eeg", "eog", "ecg", "emg")},
    **dict.fromkeys(("accel", "gyro", "analog", "eda", "ppg", "other"), "misc"),
}
# The boards that forward another board's data.
FORWARDING_BOARDS = ("playback_file", "streaming")
# The keys of the session file that are BrainFlow's input parameters of the same name.
PARAMETERS = ("serial_port", "mac_address", "serial_number", "ip_address", "ip_port", "other_info")
MAX_LINE_BYTES = 1_000_000
REMEDIES = {
    "UNABLE_TO_OPEN_PORT_ERROR": "Check serial_port, and close any other program that has it open",
    "INVALID_ARGUMENTS_ERROR": "Give it the keys that BrainFlow's manual lists for this board",
    "ANOTHER_BOARD_IS_CREATED_ERROR": "Give each amplifier its own port, address or other_info",
}
UNRELIABLE_COUNTER = (
    "Most of its packets are lost or out of step, so they cannot be counted. Check its "
    "connection, and that board is the right one."
)


class BrainflowBoard(ScaledSource):
    """A streaming session with one board, as a `Device`."""

    def __init__(self, settings: BrainflowAmplifier, stop: threading.Event) -> None:
        self._library = _import_brainflow()
        self._board_ids = {
            member.name.lower().removesuffix("_board"): member.value
            for member in self._library.BoardIds
            if member.name != "NO_BOARD"
        }
        self._name = _board_name(settings.board, self._board_ids, "board")
        self._is_playback = self._name == "playback_file"
        model = self._model(settings)
        self._board: Any = None
        try:
            # BrainFlow's description: the sampling rate, and which row of the data holds what.
            self._description = self._library.BoardShim.get_board_descr(self._board_ids[model])
            channels = _channels_by_row(self._description, self._name)
            self._rows = list(channels)
            layout = Layout(float(self._description["sampling_rate"]), tuple(channels.values()))
            scales = [VOLTS_PER_UNIT if c.unit == "volts" else 1.0 for c in layout.channels]
            super().__init__(layout, None, np.array(scales))
            self._start(settings, model, stop)
        except BaseException as error:
            self.close()
            if isinstance(error, self._library.BrainFlowError):
                raise self._explain(error) from None
            raise
        self._counter = PacketCounter(NUMBERING[model]) if model in NUMBERING else None
        self._pending: deque[Reading] = deque()
        self._received_s = pylsl.local_clock()

    def poll(self) -> Reading | None:
        """Returns the samples that have arrived, up to the next loss. It does not wait."""
        if not self._pending:
            self._fetch()
        return self._pending.popleft() if self._pending else None

    def close(self) -> None:
        board = self._board
        self._board = None
        if board is not None:
            with contextlib.suppress(self._library.BrainFlowError):
                board.release_session()

    def _model(self, settings: BrainflowAmplifier) -> str:
        """Returns the name of the board that produces the data."""
        if self._name not in FORWARDING_BOARDS:
            return self._name
        if settings.master_board is None:
            raise DyadlinkError("It forwards another board's data. Name that as master_board.")
        return _board_name(settings.master_board, self._board_ids, "master_board")

    def _start(self, settings: BrainflowAmplifier, model: str, stop: threading.Event) -> None:
        parameters = self._library.BrainFlowInputParams()
        for key in PARAMETERS:
            if value := getattr(settings, key):
                setattr(parameters, key, value)
        parameters.timeout = settings.timeout_s
        if self._name in FORWARDING_BOARDS:
            parameters.master_board = self._board_ids[model]
        if self._is_playback:
            _check_playback_file(settings, self._description["num_rows"])
            parameters.file = str(settings.file)
        # When a BoardShim is garbage-collected, it closes any board with the same parameters.
        without_finalizer = type("Shim", (self._library.BoardShim,), {"__del__": lambda _: None})
        board = without_finalizer(self._board_ids[self._name], parameters)
        board.prepare_session()
        self._board = board
        for command in settings.commands:
            board.config_board(command)
        if stop.is_set():
            raise InterruptedError
        board.start_stream(round(BUFFER_S * self.layout.sfreq))

    def _fetch(self) -> None:
        try:
            rows = self._board.get_board_data()
        except self._library.BrainFlowError as error:
            raise self._explain(error) from None
        if rows.shape[1]:
            self._received_s = pylsl.local_clock()
            self._pending.extend(self._split_at_losses(rows))
        elif pylsl.local_clock() > self._received_s + SILENT_S and not self._is_playback:
            raise DyadlinkError(
                f"The {self._name} board has fallen silent. Check its battery and its "
                "connection; it is reconnected as soon as it is back."
            )

    def _split_at_losses(self, rows: Floats) -> list[Reading]:
        """Takes BrainFlow's (rows, samples). Returns a reading for each contiguous run of them."""
        description = self._description
        lost: dict[int, int] = {}
        problems: tuple[str, ...] = ()
        if self._counter:
            lost = self._counter.lost_before(rows[description["package_num_channel"]].tolist())
            if not self._counter.is_reliable:
                problems = (UNRELIABLE_COUNTER,)
        data = rows[self._rows] * self.scales[:, None]
        times_s = rows[description["timestamp_channel"]] + _wall_to_local_s()
        codes = []
        if "marker_channel" in description:
            codes = rows[description["marker_channel"]].tolist()
        readings = []
        for start, stop in itertools.pairwise(sorted({0, *lost, rows.shape[1]})):
            markers = [
                DeviceMarker(sample, f"{code:.15g}")
                for sample, code in enumerate(codes[start:stop])
                if code
            ]
            reading = Reading(
                data[:, start:stop],
                times_s[start:stop],
                lost=lost.get(start, 0),
                markers=markers,
                problems=problems,
            )
            readings.append(reading)
        return readings

    def _explain(self, error: Any) -> DyadlinkError:
        cause = self._library.BrainFlowExitCodes(error.exit_code).name
        remedy = REMEDIES.get(cause, "Check that it is on, in reach, and not in use elsewhere")
        return DyadlinkError(f"BrainFlow cannot read the {self._name} board ({cause}). {remedy}.")


def _import_brainflow() -> Any:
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


def _board_name(given: str | int, board_ids: dict[str, int], key: str) -> str:
    """Returns our name for the board that the session file's `key` names, or numbers."""
    name = re.sub(r"[\s-]+", "_", fold(str(given))).removesuffix("_board")
    for known, board_id in board_ids.items():
        spellings = (known, known.removesuffix("_file"), known.replace("_", ""))
        if name in spellings or given == board_id:
            return known
    raise DyadlinkError(
        f"{key} is {quote(given)}, which BrainFlow lacks. {suggest(name, board_ids)}"
    )


def _channels_by_row(description: dict[str, Any], board: str) -> dict[int, Channel]:
    """Returns the signal channels in BrainFlow's description of a board, by their row."""
    eeg_names = description.get("eeg_names", "").split(",")
    channels: dict[int, Channel] = {}
    for group, kind in GROUP_TYPES.items():
        rows = description.get(f"{group}_channels", [])
        has_names = group == "eeg" and len(set(eeg_names) - {""}) == len(rows)
        unit = UNKNOWN if kind == "misc" else "volts"
        for index, row in enumerate(rows):
            name = eeg_names[index] if has_names else f"{group.upper()}{index + 1}"
            channels.setdefault(row, Channel(name, kind, unit))
    if not (channels and description.get("sampling_rate") and "timestamp_channel" in description):
        raise DyadlinkError(f"The {board} board delivers no signal. Choose another board.")
    return channels


def _check_playback_file(settings: BrainflowAmplifier, n_rows: int) -> None:
    """BrainFlow skips the lines that it cannot read, and then returns nothing, with no error."""
    if settings.file is None or not settings.file.is_file():
        raise DyadlinkError(f"There is no file {settings.file or 'to play'}. Give it as file.")
    with settings.file.open("rb") as file:
        first_line = file.readline(MAX_LINE_BYTES)
    values = re.split(rb"[\t,]", first_line.strip())
    if len(values) != n_rows or not re.fullmatch(rb"[-+\d.e]+", values[0]):
        raise DyadlinkError(
            f"{settings.file} does not begin with the {n_rows} numbers of a sample of "
            f"{quote(settings.master_board)}. Give a file as BrainFlow wrote it, and the board "
            "that it came from as master_board."
        )


def _wall_to_local_s() -> float:
    """Returns LSL's clock minus the wall clock, in which BrainFlow timestamps its samples.

    It is the tightest of three readings. Measured at each poll, a step of the wall clock moves only
    the samples that are under way.
    """
    readings = [(pylsl.local_clock(), time.time(), pylsl.local_clock()) for _ in range(3)]
    before_s, wall_s, after_s = min(readings, key=lambda times: times[2] - times[0])
    return float((before_s + after_s) / 2 - wall_s)
