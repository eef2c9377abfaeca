"""The engine's speech side: who is speaking, and each brain's response to what it hears."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from dyadlink.analysis_online.plan import AnalysisPlan, Sound
from dyadlink.analysis_online.speech.dialogue import Dialogue, States
from dyadlink.analysis_online.speech.mel import N_BANDS
from dyadlink.analysis_online.trf.conditions import (
    CONDITIONS,
    FROM_OWN_VOICE,
    MEL_SUFFIX,
    STATE_OF,
    SuppressionContrast,
    suppression,
)
from dyadlink.analysis_online.trf.design import BandPass, Features, lag_basis
from dyadlink.analysis_online.trf.model import FittedTrf, StreamingTrf
from dyadlink.analysis_online.trf.scoring import RunningCorrelation
from dyadlink.analysis_online.trf.warm_start import starting_weights
from dyadlink.config import Analysis
from dyadlink.signals import Flags, Floats, GridLayout, Signal

# The running r follows about this much of the past.
RUNNING_S = 10.0
# A step of a mel TRF's update takes about 10 ms. At this pace each is solved every 2 to 4 s.
STEPS_A_BRAIN_AND_SECOND = 4


@dataclass(frozen=True)
class Prediction:
    """One hop of a brain in the TRF's band, as (channels, samples), and what the `always` TRF made
    of it beforehand. Missing is NaN. `r` is the mean of `r_by_channel`, over about `RUNNING_S`.
    """

    predicted: Floats
    observed: Floats
    r: float
    r_by_channel: Floats


@dataclass(frozen=True)
class Speech:
    """What the speech side says of one hop, by participant. `Speech()` stands for a skipped hop.

    `speaking` has a flag for each of the hop's samples, for everyone whose voice is known.
    `conditions` has the one that holds at the hop's end, if any does besides `always`; an overlap
    goes by `listening_overlap`. `r` is each TRF's since the start, or NaN.
    """

    speaking: dict[str, Flags] = field(default_factory=dict)
    conditions: dict[str, str] = field(default_factory=dict)
    predictions: dict[str, Prediction] = field(default_factory=dict)
    r: dict[str, dict[str, float]] = field(default_factory=dict)
    suppression: dict[str, SuppressionContrast] = field(default_factory=dict)


def trf_keys(analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> dict[str, list[str]]:
    """The names of the TRFs of everyone who has a brain, and something to hear or a microphone."""
    keys = [*CONDITIONS, *(condition + MEL_SUFFIX for condition in CONDITIONS if analysis.trf.mel)]
    return {n: keys for n in plan.brains if n in plan.heard or Signal("spoken", n) in layout}


class ConditionTrfs:
    def __init__(self, analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> None:
        starts = starting_weights(analysis.trf, layout)
        self._brains = {
            name: _ParticipantTrfs(name, keys, analysis, layout, plan, starts)
            for name, keys in trf_keys(analysis, layout, plan).items()
        }
        sounds = (sound for one in self._brains.values() for sound in (one.heard, one.own) if sound)
        self._features = Features(sounds, analysis, layout)
        self._dialogue = Dialogue(self._brains, layout, analysis.trf.n_lags)
        # Updates are spread over hops by count, never by the clock, so that all sites agree.
        self._steps = math.ceil(STEPS_A_BRAIN_AND_SECOND * len(self._brains) * analysis.hop_s)
        self._owed = 0
        self._queues = {suffix: _Updates() for suffix in ("", MEL_SUFFIX)}

    def push(self, hop: Mapping[Signal, Floats]) -> Speech:
        """Takes one hop of every signal as (rows, samples), with NaN for what is left out."""
        self.update()
        self._owed = self._steps
        speaking, states_by_name = self._dialogue.push(hop)
        speech = Speech(speaking)
        lagged = self._features.push(hop)
        for name, brain in self._brains.items():
            states = states_by_name[name]
            if holding := [c for c, state in STATE_OF.items() if state == states[-1]]:
                speech.conditions[name] = holding[0]
            speech.predictions[name] = brain.push(hop, states, lagged)
            for key, model in brain.models.items():
                if model.is_due:
                    self._queues[MEL_SUFFIX if key.endswith(MEL_SUFFIX) else ""].add(model)
        for name, trfs in self.current().items():
            speech.r[name] = {key: math.nan if t.r is None else t.r for key, t in trfs.items()}
            speech.suppression[name] = suppression(trfs)
        return speech

    def update(self) -> None:
        """The last hop's share of solving the TRFs, for which its values need not wait.

        If it is not asked for in between, the next `push` does it first.
        """
        for queue in self._queues.values():
            queue.work(self._owed)
        self._owed = 0

    def current(self) -> dict[str, dict[str, FittedTrf]]:
        """The TRFs that are predicting now, by participant and key. They are seconds old."""
        return {n: {k: m.current for k, m in b.models.items()} for n, b in self._brains.items()}

    def trfs(self) -> dict[str, dict[str, FittedTrf]]:
        """As `current`, but solved exactly for every sample so far, which is too slow for a hop."""
        return {n: {k: m.result() for k, m in b.models.items()} for n, b in self._brains.items()}


class _Updates:
    """Models take turns at being brought up to date, a few steps at a time."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[StreamingTrf, Iterator[None]]] = deque()

    def add(self, model: StreamingTrf) -> None:
        if all(model is not other for other, _ in self._waiting):
            self._waiting.append((model, model.update()))

    def work(self, n_steps: int) -> None:
        for _ in range(n_steps):
            if not self._waiting:
                return
            try:
                next(self._waiting[0][1])
            except StopIteration:
                self._waiting.popleft()


class _ParticipantTrfs:
    """One participant's TRFs."""

    def __init__(
        self,
        name: str,
        keys: list[str],
        analysis: Analysis,
        layout: GridLayout,
        plan: AnalysisPlan,
        starts: Mapping[tuple[str, str], Floats],
    ) -> None:
        self._signal = plan.brains[name]
        settings = analysis.trf
        n_channels = len(layout[self._signal])
        own = Signal("spoken", name)
        self._band = BandPass(settings, analysis.hop, n_channels, is_brain=True)
        self.heard: Sound = plan.heard.get(name, ())
        self.own: Sound = (own,) if own in layout else ()
        self._running = RunningCorrelation(n_channels, math.exp(-analysis.hop_s / RUNNING_S))
        self._shown = "always" + MEL_SUFFIX * settings.mel
        basis = lag_basis(settings) if settings.mel else None
        self.models = {
            key: StreamingTrf(
                (n_channels, *[N_BANDS] * key.endswith(MEL_SUFFIX), settings.n_lags),
                settings.memory_s,
                starts.get((name, key)),
                basis if key.endswith(MEL_SUFFIX) else None,
            )
            for key in keys
        }

    def push(
        self,
        hop: Mapping[Signal, Floats],
        states: States,
        lagged: Mapping[Sound, Mapping[str, Floats]],
    ) -> Prediction:
        observed = self._band.push(hop[self._signal]).T
        predicted = np.full(observed.shape, np.nan)
        has_data = ~np.isnan(observed).all(axis=1)
        heard = lagged.get(self.heard, {})
        own = lagged.get(self.own, {})
        present = states.tolist()
        for condition in ["always", *(c for c, state in STATE_OF.items() if state in present)]:
            holds = (
                has_data if condition == "always" else has_data & (states == STATE_OF[condition])
            )
            for suffix, rows in (own if condition in FROM_OWN_VOICE else heard).items():
                if (usable := holds & ~np.isnan(rows).any(axis=1)).any():
                    made = self.models[condition + suffix].push(rows[usable], observed[usable])
                    if condition + suffix == self._shown:
                        predicted[usable] = made
        self._running.add(predicted, observed)
        # An old r must not pass for that of a channel that is missing now.
        r = np.where(np.isnan(predicted[-1] + observed[-1]), np.nan, self._running.r())
        scored = r[~np.isnan(r)]
        mean = float(scored.mean()) if len(scored) else math.nan
        return Prediction(predicted.T.astype(np.float32), observed.T.astype(np.float32), mean, r)
