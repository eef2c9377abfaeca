"""Opens an amplifier as a session would, and listens to it for some seconds."""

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
from dyadlink.check.channels import judge_channels
from dyadlink.check.delivery import Delivery
from dyadlink.check.findings import CheckFinding, guarded
from dyadlink.config import Session, pick_channels
from dyadlink.config.channel_picks import delay_rows
from dyadlink.config.cleaning import Cleaning
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device, Reading
from dyadlink.hardware.files.source import SeekableSource, length_s
from dyadlink.hardware.registry import AmplifierError, open_amplifier
from dyadlink.runtime.clock import now
from dyadlink.signals import Floats, Layout, Signal
from dyadlink.text import dotted, lookup, quote

LISTEN_S = 4.0
FIRST_SAMPLE_S = 5.0
# A rate that looks wrong is given this many times as long: the network may have been slow.
PATIENCE = 1.5
POLL_S = 0.002
# How long a trigger can take to come back in the data.
AFTER_PULSES_S = 1.5


class AmplifierCheck:
    """`listens` is set once it does or cannot. It goes on until just after `pulsed` is set."""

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
        # What came on the timecode channel, if the amplifier is live and has one.
        self.timecode: list[Floats] = []
        self.n_picked: dict[str, int] = {}
        self._kept: deque[Floats] = deque()
        self._n_kept = 0

    def findings(self) -> Iterator[CheckFinding]:
        try:
            source = open_amplifier(self._session, self._site, self.name, self._stop)
            source = apply_file_timestamps(source)
            self.layout = layout = source.layout
            if isinstance(source, Device):
                with contextlib.closing(source):
                    yield from guarded(self.subject, partial(self._listen, source))
            else:
                yield self._read(source)
            for remark in getattr(source, "remarks", ()):
                yield CheckFinding("warning", self.subject, remark)
        except AmplifierError as error:  # the finding's subject names the amplifier already
            yield CheckFinding("failed", self.subject, error.cause)
            return
        finally:
            self.listens.set()
        yield from guarded(self.subject, partial(self._triggers, layout))
        participants = self._session.participants.items()
        for name in (
            n for n, p in participants if (p.site, p.amplifier) == (self._site, self.name)
        ):
            subject = f"channels of {name}"
            yield from guarded(subject, partial(self._channels, subject, name, layout))

    def _triggers(self, layout: Layout) -> Iterator[CheckFinding]:
        if found := trigger_channel(self._session, self._site, self.name, layout):
            text = f"The codes on {layout.channels[found[0]].name} will become markers."
            yield CheckFinding("ok", self.subject, text)

    def _read(self, playback: SeekableSource) -> CheckFinding:
        layout = playback.layout
        seconds = length_s(playback)
        count = round(min(LISTEN_S, seconds) * layout.sfreq)
        self._keep(playback.read(0, count), count)
        kind = f"A file of {seconds:.0f} s" if math.isfinite(seconds) else "A simulation"
        text = f"{kind}, with {len(layout.channels)} channels at {layout.sfreq:g} Hz."
        return CheckFinding("ok", self.subject, text)

    def _listen(self, device: Device) -> Iterator[CheckFinding]:
        layout = device.layout
        delivery = Delivery(device.layout.sfreq)
        row, _ = delay_rows(self._session, self._site, self.name, layout)
        opened_s = unpulsed_s = now()
        while not self._stop.wait(POLL_S):
            reading = self._poll(device)
            now_s = now()
            if reading is not None:
                delivery.add(reading, now_s)
                self._keep(reading.data, LISTEN_S * layout.sfreq)
                self.timecode += [] if row is None else [reading.data[row].copy()]
            unpulsed_s = unpulsed_s if self._pulsed.is_set() else now_s
            if delivery.since_s is None:
                is_done = now_s - opened_s > FIRST_SAMPLE_S
            else:
                self.listens.set()
                heard_s = now_s - delivery.since_s
                is_done = delivery.has_stopped(now_s) or (
                    min(heard_s - LISTEN_S, now_s - unpulsed_s - AFTER_PULSES_S) > 0
                    and (heard_s > PATIENCE * LISTEN_S or delivery.keeps_its_rate())
                )
            if is_done:
                yield from delivery.findings(self.subject, len(layout.channels), now_s)
                return

    def _keep(self, data: Floats, n_wanted: float) -> None:
        self._kept.append(data)
        self._n_kept += data.shape[1]
        while self._n_kept - self._kept[0].shape[1] > n_wanted:
            self._n_kept -= self._kept.popleft().shape[1]

    def _poll(self, device: Device) -> Reading | None:
        """A copy, because a driver may use its arrays again."""
        try:
            reading = device.poll()
        except OSError as error:
            raise DyadlinkError(
                f"It lost its connection ({error.strerror or error}). Check the amplifier and its "
                "program."
            ) from None
        if reading is None:
            return None
        times_s = None if reading.times_s is None else np.array(reading.times_s, float)
        return replace(reading, data=np.array(reading.data), times_s=times_s)

    def _channels(self, subject: str, name: str, layout: Layout) -> Iterator[CheckFinding]:
        session = self._session
        participant = self._session.participants[name]
        cleaning = participant.cleaning
        picks = pick_channels(session, name, layout.channels)
        self.n_picked[name] = len(picks)
        try:
            # As a session does, it reads the spatial filters and holds them against the channels.
            grid = open_site_grid(
                self._with_cleaning_of(name, layout), self._site, {self.name: layout}, []
            )
        except DyadlinkError as error:
            yield CheckFinding("failed", subject, str(error))
        else:
            for path in filter(None, (cleaning.projectors, cleaning.ica)):
                yield CheckFinding("ok", subject, f"The spatial filter in {path.name} fits them.")
            names = [channel.name for channel in layout.channels]
            used = {channel.name for channel in grid.layout[Signal("brain", name)]}
            if isinstance(cleaning.reference, tuple):
                used |= {lookup(reference, names) or "" for reference in cleaning.reference}
            picks = [row for row, channel in enumerate(names) if channel in used]
        if self._n_kept < max(2, round(layout.sfreq)):
            yield CheckFinding("skipped", subject, "There is less than a second of data to judge.")
            return
        data = np.concatenate([piece[picks] for piece in self._kept], axis=1)
        channels = [layout.channels[row] for row in picks]
        table = dotted("participants", name, "cleaning")
        yield from judge_channels(subject, channels, data, layout.sfreq, table)

    def _with_cleaning_of(self, name: str, layout: Layout) -> Session:
        """The session without the faults of the amplifier's other wearers."""
        session = self._session
        participants = {}
        for other, participant in session.participants.items():
            if (participant.site, participant.amplifier) == (self._site, self.name):
                with contextlib.suppress(DyadlinkError):
                    pick_channels(session, other, layout.channels)
                    cleaning = participant.cleaning if other == name else Cleaning()
                    participants[other] = participant.model_copy(update={"cleaning": cleaning})
        return session.model_copy(update={"participants": participants})
