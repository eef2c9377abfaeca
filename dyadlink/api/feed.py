"""A caller's arrays on their way through the grid to the engine, cut as a replay cuts files."""

import math
from collections import deque
from collections.abc import Iterator, Mapping

import numpy as np

from dyadlink.acquisition.spatial_files import read_fitted_filters
from dyadlink.analysis_online import engine as core
from dyadlink.analysis_online.aligner import Aligner
from dyadlink.analysis_online.preprocessing.brain_pipeline import BrainGrid
from dyadlink.analysis_online.speech.envelope import Envelope, audio_channels
from dyadlink.api import inputs
from dyadlink.api.index import unknown
from dyadlink.api.notes import add_notes, problems
from dyadlink.config import Analysis, Session, pick_channels
from dyadlink.config.cleaning import Cleaning
from dyadlink.config.participants import MAX_PARTICIPANTS
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.source import Pacer, length_s
from dyadlink.notices import Notices
from dyadlink.results.trf_files import analysis_with_warm_start
from dyadlink.signals import (
    BRAIN_TYPES,
    GRID_SFREQ,
    Block,
    Floats,
    GridBlock,
    GridLayout,
    Layout,
    Signal,
    join,
    pop_samples,
)

STEP_S = 1.0
ARGUMENTS = {"brain": "brains", "spoken": "voices", "heard": "heard"}


def by_signal(brains: object, voices: object, heard: object) -> dict[Signal, object]:
    return {
        Signal(kind, name): value  # type: ignore[arg-type]
        for (kind, key), given in zip(ARGUMENTS.items(), (brains, voices, heard), strict=True)
        for name, value in inputs.by_name(key, given).items()
    }


def key_of(signal: Signal) -> str:
    """Where the caller gave a signal."""
    return f'{ARGUMENTS[signal.kind]}["{signal.participant}"]'


class _Queue:
    """A playback of what has been added so far, to be read once and in order."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.n_samples: int | None = 0
        self._blocks: deque[Block] = deque()

    def add(self, data: Floats) -> None:
        # A copy, since callers reuse their buffers; in 32 bits, as files and amplifiers give it.
        with np.errstate(over="ignore"):
            self._blocks.append(Block(data.astype(np.float32), np.zeros(data.shape[1])))
        self.n_samples = (self.n_samples or 0) + data.shape[1]

    def read(self, start: int, stop: int) -> Floats:
        return join(pop_samples(self._blocks, stop - start)).data


class ArrayFeed:
    """`sources` says what each signal carries. The rest is as the caller of `Engine` gave it."""

    def __init__(
        self, sources: Mapping[Signal, Layout], session: object, analysis: object, cleaning: object
    ) -> None:
        if session is not None and not isinstance(session, Session):
            raise DyadlinkError("session must be what dyadlink.load_session gives.")
        brains = [signal.participant for signal in sources if signal.kind == "brain"]
        cleanings = inputs.by_name("cleaning", cleaning)
        _check_names(list(sources), brains, list(cleanings), session)
        settings = inputs.settings(
            session.analysis if session else Analysis(), analysis, "analysis"
        )
        self.analysis = analysis_with_warm_start(settings, brains)
        self.sources = sources
        self._notices = Notices()
        self.layout: GridLayout = {}
        self._grids: dict[Signal, BrainGrid | Envelope] = {}
        hop = settings.hop
        mel = settings.trf.mel
        order = list(session.participants) if session else [s.participant for s in sources]
        for signal in sorted(sources, key=lambda signal: order.index(signal.participant)):
            source = sources[signal]
            name = signal.participant
            if signal.kind == "brain":
                base = session.participants[name].cleaning if session else Cleaning()
                own = inputs.settings(base, cleanings.get(name), "cleaning", name)
                picks = _picks(signal, source, session)
                fitted = read_fitted_filters(name, own)
                grid = BrainGrid(name, own, source, picks, [], settings, self._notices, fitted)
                self._grids[signal] = grid
                self.layout[signal] = grid.channels
            else:
                self._grids[signal] = Envelope(signal, source.sfreq, hop, mel)
                self.layout[signal] = audio_channels(mel)
        self.engine = core.OnlineEngine(self.analysis, self.layout)
        if not self.engine.plan.measures and not self.engine.plan.heard:
            raise DyadlinkError("There is nothing to compare. Give two brains, or one and a sound.")
        self.notes: list[str] = []
        add_notes(self.notes, [*self.engine.plan.notes, *problems(self._notices)])
        self._queues = {signal: _Queue(source) for signal, source in sources.items()}
        self._pacers = {signal: Pacer(queue, 0.0) for signal, queue in self._queues.items()}
        self._aligner = Aligner(self.layout, 0, hop)
        self._reached = dict.fromkeys(sources, 0)
        self._done_s = 0.0

    def push(self, arrays: Mapping[Signal, Floats]) -> Iterator[core.EngineWindow]:
        """Goes as far as the signal that is furthest behind."""
        for signal, data in arrays.items():
            if data.size:
                self._queues[signal].add(data)
        until_s = min(length_s(queue) for queue in self._queues.values())
        while self._done_s < until_s:
            self._done_s = min(until_s, math.floor(self._done_s) + STEP_S)
            for signal, pacer in self._pacers.items():
                if block := pacer.read_until(self._done_s):
                    self._add(self._grids[signal].push(block))
            yield from self._windows(min(self._reached.values()))

    def finish(self) -> Iterator[core.EngineWindow]:
        empty = [key_of(signal) for signal, queue in self._queues.items() if not queue.n_samples]
        if empty:
            raise DyadlinkError(f"{empty[0]} has no samples. Give some, or leave it out.")
        for grid in self._grids.values():
            self._add(grid.finish())
        yield from self._windows(math.floor(self._done_s * GRID_SFREQ))

    def _add(self, blocks: list[GridBlock]) -> None:
        for block in blocks:
            self._aligner.add(block)
            self._reached[block.signal] = block.stop
        add_notes(self.notes, problems(self._notices))

    def _windows(self, stop: int) -> Iterator[core.EngineWindow]:
        for hop in self._aligner.drain(stop):
            yield from self.engine.windows(hop)


def _check_names(
    signals: list[Signal], brains: list[str], cleaned: list[str], session: Session | None
) -> None:
    people = dict.fromkeys(signal.participant for signal in signals)
    if len(people) > MAX_PARTICIPANTS:
        raise DyadlinkError(f"These are {len(people)} people. Keep to {MAX_PARTICIPANTS}.")
    for name in people:
        if session and name not in session.participants:
            raise unknown("participant in the session named", name, session.participants)
    for name in [*cleaned, *(signal.participant for signal in signals if signal.kind == "heard")]:
        if name in Cleaning.model_fields and name not in brains:
            raise DyadlinkError(f'cleaning goes by participant, as in {{"p1": {{"{name}": ...}}}}.')
        if name not in brains:
            raise unknown("brain of", name, brains)


def _picks(signal: Signal, source: Layout, session: Session | None) -> list[int]:
    if session and session.participants[signal.participant].amplifier:
        return pick_channels(session, signal.participant, source.channels)
    picks = [at for at, c in enumerate(source.channels) if c.type in BRAIN_TYPES and not c.bad]
    if not picks:
        raise DyadlinkError(
            f"{key_of(signal)} has no good EEG or MEG channel. Set its channel types, as in "
            'mne.create_info(32, 500, "eeg").'
        )
    return picks
