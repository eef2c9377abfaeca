"""The engine for Python: block by block, on whole arrays, or on what `dyadlink replay` takes."""

import math
import os
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import mne
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController, threadpool_limits

from dyadlink.analysis_online.summary.scores import WindowScores
from dyadlink.analysis_online.window import EngineWindow
from dyadlink.api import inputs
from dyadlink.api.arrays import open_array_source
from dyadlink.api.index import ResultIndex
from dyadlink.api.notes import add_notes, drain_problems, layout_notes
from dyadlink.api.results import Results, RunCollector, Trf, TrfSnapshot, Window
from dyadlink.api.session import as_path
from dyadlink.api.whole_signals import open_signals
from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.recording.reader import find_recordings
from dyadlink.replaying.arrays import ArraySource
from dyadlink.replaying.plain_files import session_to_replay
from dyadlink.replaying.recordings import from_recordings
from dyadlink.replaying.run import check_plan
from dyadlink.replaying.session_file import from_session
from dyadlink.replaying.source import ReplaySource
from dyadlink.results.evaluation import Evaluation, EvaluationListener, HopData

Settings: TypeAlias = Mapping[str, Any]
WithRate: TypeAlias = tuple[ArrayLike, float]

# How much of a `Raw` or an array is read at a time.
READ_S = 10


class Engine:
    """The live engine, fed block by block. The first sample of every signal is at time 0.

    `brains` has each participant's `mne.Info`. `voices` has the sampling rate of each speaker's
    microphone, and `heard` that of what reached a participant's ears. `analysis` and each entry of
    `cleaning` have the session file's keys, and replace those of `session`. With `pairs`, each
    window keeps the value of every pair of channels.

    `ch_names` has each participant's analysed channels, and `notes` the warnings so far.
    """

    def __init__(
        self,
        brains: Mapping[str, mne.Info],
        voices: Mapping[str, float] | None = None,
        heard: Mapping[str, float] | None = None,
        *,
        session: Session | None = None,
        analysis: Settings | None = None,
        cleaning: Mapping[str, Settings] | None = None,
        pairs: bool = False,
    ) -> None:
        layouts = {}
        for signal, given in inputs.by_signal(brains, voices, heard).items():
            to_layout = inputs.brain_layout if signal.kind == "brain" else inputs.audio_layout
            layouts[signal] = to_layout(inputs.argument_of(signal), given)
        self._source = open_array_source(layouts, session, analysis, cleaning)
        self.notes: list[str] = []
        for signal, layout in layouts.items():
            add_notes(self.notes, layout_notes(inputs.argument_of(signal), layout))
        self._evaluation = _start_evaluation(self._source, self.notes)
        self._index = ResultIndex(self._evaluation)
        self._with_pairs = pairs
        self._is_finished = False
        self._threadpools = ThreadpoolController()  # kept, since finding the libraries is slow
        self.ch_names = self._index.ch_names

    def push(
        self,
        brains: Mapping[str, ArrayLike] | None = None,
        voices: Mapping[str, ArrayLike] | None = None,
        heard: Mapping[str, ArrayLike] | None = None,
    ) -> list[Window]:
        """Takes the next samples of any of the signals, and returns the windows that they complete.

        EEG or MEG is (channels, samples) in SI units, with NaN for what is missing. Audio is
        (samples,).
        """
        arrays = {}
        for signal, given in inputs.by_signal(brains, voices, heard).items():
            argument = inputs.argument_of(signal)
            layout = self._source.inputs.get(signal)
            if layout is None:
                raise DyadlinkError(f"The Engine was made without {argument}. Add it there.")
            if signal.kind == "brain":
                arrays[signal] = inputs.brain_array(argument, given, len(layout.channels))
            else:
                arrays[signal] = inputs.audio_array(argument, given)
        return self._run(self._source.push(arrays))

    def finish(self) -> list[Window]:
        """Returns the last windows, up to the end of the shortest signal."""
        windows = self._run(_last_hops(self._source))
        self._is_finished = True
        return windows

    def trf(self, participant: str, condition: str = "always", *, mel: bool = False) -> Trf:
        """As `Results.trf`, from the data so far."""
        return TrfSnapshot(self._evaluation).get(participant, condition, mel)

    def _run(self, hops: Iterator[HopData]) -> list[Window]:
        if self._is_finished:
            raise DyadlinkError("This Engine has finished. Make a new one.")
        collector = _WindowCollector(self._index, self._with_pairs)
        with self._threadpools.limit(limits=1):
            self._evaluation.run(hops, listeners=[collector])
        add_notes(self.notes, drain_problems(self._source.notices))
        return collector.windows


class _WindowCollector(EvaluationListener):
    """Keeps each window in its public form."""

    def __init__(self, index: ResultIndex, with_pairs: bool) -> None:
        self._index = index
        self._with_pairs = with_pairs
        self.windows: list[Window] = []

    def on_window(self, scores: WindowScores, window: EngineWindow) -> None:
        self.windows.append(Window(self._index, window, self._with_pairs))


def run_engine(
    brains: Mapping[str, mne.io.BaseRaw | WithRate | str | os.PathLike[str]],
    voices: Mapping[str, WithRate] | None = None,
    heard: Mapping[str, WithRate] | None = None,
    *,
    session: Session | None = None,
    analysis: Settings | None = None,
    cleaning: Mapping[str, Settings] | None = None,
    reject_by_annotation: bool = True,
) -> Results:
    """Runs the engine on signals that start together, to the end of the shortest.

    Each of `brains` is an `mne.io.Raw`, a file's path, or EEG as `(array, sfreq)`. Audio is
    `(array, sfreq)`. With `reject_by_annotation`, what is annotated as bad is rejected. The rest is
    as for `Engine`.
    """
    signals = open_signals(inputs.by_signal(brains, voices, heard), reject_by_annotation)
    layouts = {signal: whole.layout for signal, whole in signals.items()}
    source = open_array_source(layouts, session, analysis, cleaning)
    notes: list[str] = []
    add_notes(notes, [note for whole in signals.values() for note in whole.notes])
    evaluation = _start_evaluation(source, notes)
    shortest = min(signals, key=lambda signal: signals[signal].seconds)
    seconds = signals[shortest].seconds

    collector = RunCollector()
    with threadpool_limits(1):
        for start_s in range(0, math.floor(seconds) + 1, READ_S):
            stop_s = start_s + READ_S
            arrays = {signal: whole.between(start_s, stop_s) for signal, whole in signals.items()}
            evaluation.run(source.push(arrays), listeners=[collector])
            add_notes(notes, drain_problems(source.notices))
        evaluation.run(_last_hops(source), listeners=[collector])
        add_notes(notes, drain_problems(source.notices))
        results = Results(evaluation, collector, notes)

    longest_s = max(whole.seconds for whole in signals.values())
    if longest_s > seconds + source.analysis.window_s:
        note = f"The results end with {inputs.argument_of(shortest)}, at {seconds:g} s."
        add_notes(results.notes, [note])
    return results


def replay(*sources: Session | str | os.PathLike[str], duration_s: float | None = None) -> Results:
    """As `dyadlink replay`, but writes nothing. Takes a session file, recordings, or files."""
    is_valid_duration = isinstance(duration_s, int | float) and duration_s > 0
    if duration_s is not None and not is_valid_duration:
        raise DyadlinkError(f"duration_s is {duration_s!r}. Give a number of seconds above 0.")
    source, assignments = _open_replay_source(sources, duration_s)
    check_plan(source)
    evaluation = Evaluation(source.analysis, source.layout, source.notices, source.first_s)
    collector = RunCollector()
    notes: list[str] = []
    add_notes(notes, [*assignments, *source.assumptions])
    with threadpool_limits(1):
        for step in source.steps():
            evaluation.run(step.hops, listeners=[collector])  # `Results` has no blocks to mark
        add_notes(notes, drain_problems(source.notices))
        return Results(evaluation, collector, notes)


def _open_replay_source(
    given: tuple[object, ...], duration_s: float | None
) -> tuple[ReplaySource, list[str]]:
    """Takes a `Session`, or the command's paths. Also returns whose each plain file is."""
    if not given:
        raise DyadlinkError("Give a session file, or the output folders of one session.")
    if len(given) == 1 and isinstance(given[0], Session):
        return from_session(given[0], duration_s), []
    paths = [as_path(one) for one in given]
    session, assignments = session_to_replay(paths)
    if session is None:
        return from_recordings(find_recordings(paths), duration_s), []
    return from_session(session, duration_s), assignments


def _start_evaluation(source: ArraySource, notes: list[str]) -> Evaluation:
    """Returns the evaluation of a caller's arrays, and adds the warnings so far to `notes`."""
    evaluation = Evaluation(source.analysis, source.layout, source.notices)
    plan = evaluation.plan
    if not plan.measures and not plan.heard:
        raise DyadlinkError("There is nothing to compare. Give two brains, or one and a voice.")
    add_notes(notes, [*plan.notes, *drain_problems(source.notices)])
    return evaluation


def _last_hops(source: ArraySource) -> Iterator[HopData]:
    if empty := source.empty_signals():
        argument = inputs.argument_of(empty[0])
        raise DyadlinkError(f"{argument} has no samples. Give some, or omit it.")
    yield from source.finish()
