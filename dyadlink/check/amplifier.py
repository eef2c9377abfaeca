"""Opens an amplifier as a session would, and reads its samples for some seconds."""

import contextlib
import math
import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.acquisition.timestamped_file import apply_file_timestamps
from dyadlink.acquisition.trigger_markers import trigger_channel
from dyadlink.check.channels import evaluate_channels
from dyadlink.check.delivery import Delivery
from dyadlink.check.findings import CheckFinding, guarded
from dyadlink.config import Session, pick_channels
from dyadlink.config.channel_picks import delay_rows, shared_file_warnings
from dyadlink.config.cleaning import Cleaning
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device, Reading
from dyadlink.hardware.files.source import SeekableSource, length_s
from dyadlink.hardware.registry import AmplifierError, open_amplifier, source_description
from dyadlink.runtime.clock import now
from dyadlink.signals import Floats, Layout, Signal
from dyadlink.text import dotted, lookup, quote

LISTEN_S = 4.0
FIRST_SAMPLE_S = 5.0
# A sampling rate that looks wrong is measured for longer: the network may have been slow.
MAX_LISTEN_S = 6.0
POLL_S = 0.002
# How long a trigger can take to come back in the data.
AFTER_PULSES_S = 1.5


class AmplifierCheck:
    """The check of one amplifier and of its participants' channels.

    It sets `listens` once samples arrive, or once it is clear that none will, so that the trigger
    box may send its test pulses. It reads on until just after the box has set `pulsed`.

    `findings` runs in a thread of its own. `layout`, `timecode` and `n_picked` are what it has
    learned, for the checks that follow it.
    """

    def __init__(
        self, session: Session, site: str, name: str, pulsed: threading.Event, stop: threading.Event
    ) -> None:
        self._session = session
        self._site = site
        self.name = name
        self._pulsed = pulsed
        self._stop = stop
        self.subject = f"amplifier {quote(name)}"
        self.listens = threading.Event()
        self.layout: Layout | None = None
        # Chunks of (samples,) from the timecode channel, if the amplifier is live and has one.
        self.timecode: list[Floats] = []
        self.n_picked: dict[str, int] = {}  # channels by participant
        # The newest seconds, as chunks of (channels, samples).
        self._kept: deque[Floats] = deque()
        self._n_kept = 0

    def findings(self) -> Iterator[CheckFinding]:
        """Opens the amplifier, reads it, and closes it again."""
        try:
            source = open_amplifier(self._session, self._site, self.name, self._stop)
            source = apply_file_timestamps(source)
            layout = source.layout
            self.layout = layout
            if isinstance(source, Device):
                with contextlib.closing(source):
                    yield from guarded(self.subject, partial(self._listen, source))
            else:
                yield self._read_file(source)
            if description := source_description(source):
                yield CheckFinding("ok", self.subject, description)
            for remark in getattr(source, "remarks", ()):
                yield CheckFinding("warning", self.subject, remark)
        except AmplifierError as error:  # the finding's subject names the amplifier already
            yield CheckFinding("failed", self.subject, error.cause)
            return
        finally:
            self.listens.set()
        yield from guarded(self.subject, partial(self._check_triggers, layout))
        for name in self._participants():
            subject = f"channels of {name}"
            yield from guarded(subject, partial(self._check_channels, subject, name, layout))

    def _participants(self) -> list[str]:
        return [
            name
            for name, participant in self._session.participants.items()
            if (participant.site, participant.amplifier) == (self._site, self.name)
        ]

    def _check_triggers(self, layout: Layout) -> Iterator[CheckFinding]:
        if found := trigger_channel(self._session, self._site, self.name, layout):
            row, _ = found
            text = f"The codes on {layout.channels[row].name} will become markers."
            yield CheckFinding("ok", self.subject, text)

    def _read_file(self, playback: SeekableSource) -> CheckFinding:
        layout = playback.layout
        seconds = length_s(playback)
        count = round(min(LISTEN_S, seconds) * layout.sfreq)
        self._keep(playback.read(0, count), count)
        kind = f"A file of {seconds:.0f} s" if math.isfinite(seconds) else "A simulation"
        text = f"{kind}, with {len(layout.channels)} channels at {layout.sfreq:g} Hz."
        return CheckFinding("ok", self.subject, text)

    def _listen(self, device: Device) -> Iterator[CheckFinding]:
        layout = device.layout
        delivery = Delivery(layout.sfreq)
        timecode_row, _ = delay_rows(self._session, self._site, self.name, layout)
        opened_s = now()
        pulsed_s = opened_s  # moves on until the box has sent its pulses
        while not self._stop.wait(POLL_S):
            reading = self._poll(device)
            now_s = now()
            if reading is not None:
                delivery.add(reading, now_s)
                self._keep(reading.data, LISTEN_S * layout.sfreq)
                if timecode_row is not None:
                    self.timecode.append(reading.data[timecode_row].copy())
            if not self._pulsed.is_set():
                pulsed_s = now_s
            if delivery.first_arrival_s is not None:
                self.listens.set()
            if _has_read_enough(delivery, opened_s, pulsed_s, now_s):
                yield from delivery.findings(self.subject, len(layout.channels), now_s)
                return

    def _keep(self, data: Floats, n_wanted: float) -> None:
        """Adds a chunk, and drops the oldest ones that are not needed for `n_wanted` samples."""
        self._kept.append(data)
        self._n_kept += data.shape[1]
        while self._n_kept - self._kept[0].shape[1] > n_wanted:
            self._n_kept -= self._kept.popleft().shape[1]

    def _poll(self, device: Device) -> Reading | None:
        """Returns a copy of the next reading, because a driver may use its arrays again."""
        try:
            reading = device.poll()
        except OSError as error:
            raise DyadlinkError(
                f"It lost its connection ({error.strerror or error}). Check the amplifier and its "
                "acquisition software."
            ) from None
        if reading is None:
            return None
        times_s = None if reading.times_s is None else np.array(reading.times_s, float)
        return replace(reading, data=np.array(reading.data), times_s=times_s)

    def _check_channels(self, subject: str, name: str, layout: Layout) -> Iterator[CheckFinding]:
        """Checks the channels that the analysis of participant `name` would use."""
        cleaning = self._session.participants[name].cleaning
        rows = pick_channels(self._session, name, layout.channels)
        self.n_picked[name] = len(rows)
        for warning in shared_file_warnings(self._session, name, rows, layout.channels):
            yield CheckFinding("warning", subject, warning.message)
        try:
            rows = self._analysed_rows(name, layout)
        except DyadlinkError as error:
            yield CheckFinding("failed", subject, str(error))
        else:
            for path in filter(None, (cleaning.projectors, cleaning.ica)):
                yield CheckFinding("ok", subject, f"The spatial filter in {path.name} fits them.")

        if self._n_kept < max(2, round(layout.sfreq)):
            yield CheckFinding("skipped", subject, "There is less than a second of data to test.")
            return
        data = np.concatenate([chunk[rows] for chunk in self._kept], axis=1)
        channels = [layout.channels[row] for row in rows]
        table = dotted("participants", name, "cleaning")
        yield from evaluate_channels(subject, channels, data, layout.sfreq, table)

    def _analysed_rows(self, name: str, layout: Layout) -> list[int]:
        """The participant's channels without the bad ones, and with those of the reference.

        As a session does, it reads the spatial filters, and raises if they do not fit.
        """
        session = self._with_cleaning_of(name, layout)
        grid = open_site_grid(session, self._site, {self.name: layout}, [])
        names = [channel.name for channel in layout.channels]
        used = {channel.name for channel in grid.layout[Signal("brain", name)]}
        references = self._session.participants[name].cleaning.reference
        if isinstance(references, tuple):
            used |= {lookup(reference, names) or "" for reference in references}
        return [row for row, channel in enumerate(names) if channel in used]

    def _with_cleaning_of(self, name: str, layout: Layout) -> Session:
        """The session without what could be wrong for the amplifier's other participants."""
        session = self._session
        participants = {}
        for other in self._participants():
            try:
                pick_channels(session, other, layout.channels)
            except DyadlinkError:  # that participant's own finding
                continue
            participant = session.participants[other]
            cleaning = participant.cleaning if other == name else Cleaning()
            participants[other] = participant.model_copy(update={"cleaning": cleaning})
        return session.model_copy(update={"participants": participants})


def _has_read_enough(delivery: Delivery, opened_s: float, pulsed_s: float, now_s: float) -> bool:
    if delivery.first_arrival_s is None:
        return now_s - opened_s > FIRST_SAMPLE_S
    if delivery.has_stopped(now_s):
        return True
    listened_s = now_s - delivery.first_arrival_s
    if listened_s <= LISTEN_S or now_s - pulsed_s <= AFTER_PULSES_S:
        return False
    return listened_s > MAX_LISTEN_S or delivery.keeps_its_rate()
