"""The engine for Python: block by block, on whole arrays, or on what `dyadlink replay` takes."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import mne
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController, threadpool_limits

from dyadlink.analysis_online import engine as core
from dyadlink.api import inputs
from dyadlink.api.feed import ArrayFeed, by_signal, key_of
from dyadlink.api.index import ResultIndex
from dyadlink.api.notes import add_notes, problems
from dyadlink.api.results import Results, Trf, Trfs, Window
from dyadlink.api.session import as_path, load_session
from dyadlink.config import Session
from dyadlink.errors import DyadlinkError
from dyadlink.recording.reader import find_recordings
from dyadlink.replaying import run as replaying
from dyadlink.replaying.sources import from_recordings, from_session
from dyadlink.signals import MAX_SFREQ, Floats, Layout, Signal

Settings: TypeAlias = Mapping[str, Any]
WithRate: TypeAlias = tuple[ArrayLike, float]

# How much of a recording is read at a time.
READ_S = 10


class Engine:
    """The live engine, fed block by block. The first sample of every signal is at time 0.

    `brains` has each participant's `mne.Info`. `voices` has the sampling rate of each speaker's
    microphone, and `heard` that of what reached a participant's ears. `analysis` and each entry of
    `cleaning` have the session file's keys, and replace those of `session`. With `pairs`, each
    window keeps the value of every pair of channels.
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
        sources = {
            s: (inputs.brain_layout if s.kind == "brain" else inputs.sound_layout)(key_of(s), given)
            for s, given in by_signal(brains, voices, heard).items()
        }
        self._feed = feed = ArrayFeed(sources, session, analysis, cleaning)
        self._index = ResultIndex(feed.analysis, feed.layout, feed.engine.plan)
        self._with_pairs = pairs
        self._is_finished = False
        self._threads = ThreadpoolController()
        self.ch_names = self._index.ch_names
        self.notes = feed.notes

    def push(
        self,
        brains: Mapping[str, ArrayLike] | None = None,
        voices: Mapping[str, ArrayLike] | None = None,
        heard: Mapping[str, ArrayLike] | None = None,
    ) -> list[Window]:
        """Takes the next samples of any of the signals, and gives the windows that they complete.

        A brain is (channels, samples), with NaN for what is missing. A sound is (samples,).
        """
        arrays = {}
        for signal, given in by_signal(brains, voices, heard).items():
            if (source := self._feed.sources.get(signal)) is None:
                raise DyadlinkError(f"The Engine was made without {key_of(signal)}. Add it there.")
            if signal.kind == "brain":
                arrays[signal] = inputs.brain_array(key_of(signal), given, len(source.channels))
            else:
                arrays[signal] = inputs.sound_array(key_of(signal), given)
        return self._collect(self._feed.push(arrays))

    def finish(self) -> list[Window]:
        """Gives the last windows, up to the end of the shortest signal."""
        windows = self._collect(self._feed.finish())
        self._is_finished = True
        return windows

    def trf(self, participant: str, condition: str = "always", *, mel: bool = False) -> Trf:
        """As `Results.trf`, from the data so far."""
        feed = self._feed
        return Trfs(feed.engine, feed.analysis, feed.layout).get(participant, condition, mel)

    def _collect(self, windows: Iterator[core.EngineWindow]) -> list[Window]:
        if self._is_finished:
            raise DyadlinkError("This Engine has finished. Make a new one.")
        with self._threads.limit(limits=1):
            return [Window(self._index, window, self._with_pairs) for window in windows]


def run_engine(
    brains: Mapping[str, mne.io.BaseRaw | WithRate],
    voices: Mapping[str, WithRate] | None = None,
    heard: Mapping[str, WithRate] | None = None,
    *,
    session: Session | None = None,
    analysis: Settings | None = None,
    cleaning: Mapping[str, Settings] | None = None,
    reject_by_annotation: bool = True,
) -> Results:
    """Runs the engine on signals that start together, to the end of the shortest.

    A brain is an `mne.io.Raw`, or EEG as `(array, sfreq)`; a sound is `(array, sfreq)`. With
    `reject_by_annotation`, what is annotated as bad is left out. The rest is as for `Engine`.
    """
    given = by_signal(brains, voices, heard)
    wholes = {signal: _whole(signal, one, reject_by_annotation) for signal, one in given.items()}
    feed = ArrayFeed({s: whole.layout for s, whole in wholes.items()}, session, analysis, cleaning)
    lengths_s = {signal: whole.n_samples / whole.layout.sfreq for signal, whole in wholes.items()}
    shortest = min(lengths_s, key=lengths_s.__getitem__)

    def windows() -> Iterator[core.EngineWindow]:
        for start_s in range(0, math.floor(lengths_s[shortest]) + 1, READ_S):
            yield from feed.push({s: whole.between(start_s, READ_S) for s, whole in wholes.items()})
        yield from feed.finish()

    with threadpool_limits(1):
        results = Results(feed.engine, feed.analysis, feed.layout, windows())
    results.notes += feed.notes
    if max(lengths_s.values()) > lengths_s[shortest] + feed.analysis.window_s:
        note = f"The results end with {key_of(shortest)}, at {lengths_s[shortest]:g} s."
        add_notes(results.notes, [note])
    return results


def replay(*sources: Session | str | os.PathLike[str], duration_s: float | None = None) -> Results:
    """As `dyadlink replay`, but writes nothing. Takes a session of files, or recordings."""
    if duration_s is not None and not (isinstance(duration_s, int | float) and duration_s > 0):
        raise DyadlinkError(f"duration_s is {duration_s!r}. Give a number of seconds above 0.")
    if not sources:
        raise DyadlinkError("Give a session file, or the output folders of one session.")
    first = sources[0] if len(sources) == 1 else None
    if first is not None and not isinstance(first, Session):
        path = as_path(first)
        first = load_session(path) if not path.is_dir() and path.suffix.lower() != ".xdf" else None
    if first is not None:
        source = from_session(first, duration_s)
    else:
        paths = [as_path(given) for given in sources]
        source = from_recordings(find_recordings(paths), duration_s)
    engine = replaying.make_engine(source)
    with threadpool_limits(1):
        windows = (
            window for hop in replaying.ReplayFeed(source).hops() for window in engine.windows(hop)
        )
        results = Results(engine, source.analysis, source.layout, windows)
    add_notes(results.notes, problems(source.notices))
    return results


class _Whole(NamedTuple):
    layout: Layout
    n_samples: int
    read: Callable[[int, int], Floats]

    def between(self, start_s: float, seconds: float) -> Floats:
        edges = (math.ceil(at_s * self.layout.sfreq) for at_s in (start_s, start_s + seconds))
        start, stop = (min(edge, self.n_samples) for edge in edges)
        return self.read(start, stop) if stop > start else np.zeros((0, 0))


def _whole(signal: Signal, given: Any, reject_by_annotation: bool) -> _Whole:
    key = key_of(signal)
    if signal.kind == "brain" and isinstance(given, mne.io.BaseRaw):
        options = {"reject_by_annotation": "NaN" if reject_by_annotation else None}
        return _Whole(
            inputs.brain_layout(key, given.info),
            int(given.n_times),
            lambda start, stop: given.get_data(None, start, stop, verbose="error", **options),
        )
    if signal.kind == "brain":
        data, sfreq = inputs.with_rate(key, given, "an mne.io.Raw, or (array, sfreq)")
        array = inputs.brain_array(key, data)
        hz = inputs.rate(key, sfreq, inputs.MIN_SFREQ, MAX_SFREQ)
        layout = inputs.brain_layout(key, mne.create_info(len(array), hz, "eeg"))
    else:
        data, sfreq = inputs.with_rate(key, given, "(array, sfreq), as soundfile.read does")
        array = inputs.sound_array(key, data)
        layout = inputs.sound_layout(key, sfreq)
    return _Whole(layout, array.shape[1], lambda start, stop: array[:, start:stop])
