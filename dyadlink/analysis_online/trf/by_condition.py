"""The engine's speech part: who is speaking, and each participant's TRF in each condition."""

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
from dyadlink.analysis_online.trf.design import BandPass, LaggedSounds, lag_basis
from dyadlink.analysis_online.trf.model import FittedTrf, StreamingTrf
from dyadlink.analysis_online.trf.scoring import RunningCorrelation
from dyadlink.analysis_online.trf.warm_start import starting_weights
from dyadlink.config import Analysis
from dyadlink.signals import Flags, Floats, GridLayout, Signal

# The time constant of the running r.
RUNNING_R_S = 10.0
# Update steps a second, for each participant. A step of a mel TRF takes about 10 ms, and at this
# pace each is solved every 2 to 4 s.
UPDATE_STEPS_PER_S = 4


@dataclass(frozen=True)
class Prediction:
    """One hop of a participant's data in the TRF's band, and the `always` TRF's prediction of it.

    What is missing is NaN.
    """

    predicted: Floats  # (channels, samples), in the channels' units
    observed: Floats  # (channels, samples)
    r: float  # the mean of `r_by_channel`
    r_by_channel: Floats  # (channels,), of about the last `RUNNING_R_S`


@dataclass(frozen=True)
class Speech:
    """The speech part's results for one hop, by participant. `Speech()` stands for a skipped hop.

    Attributes:
        speaking: a flag for each of the hop's samples, for everyone whose microphone has no gap.
        conditions: the condition at the hop's end, if any holds besides `always`. An overlap goes
            by `listening_overlap`.
        predictions: the hop's data and their prediction.
        r: each TRF's r since the start, or NaN, by the TRF's key.
        suppression: the contrast of the envelope's TRFs.
    """

    speaking: dict[str, Flags] = field(default_factory=dict)
    conditions: dict[str, str] = field(default_factory=dict)
    predictions: dict[str, Prediction] = field(default_factory=dict)
    r: dict[str, dict[str, float]] = field(default_factory=dict)
    suppression: dict[str, SuppressionContrast] = field(default_factory=dict)


def trf_keys(analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> dict[str, list[str]]:
    """Returns the keys of the TRFs of each participant who has EEG or MEG, and any audio."""
    keys = list(CONDITIONS)
    if analysis.trf.mel:
        keys += [condition + MEL_SUFFIX for condition in CONDITIONS]
    return {
        name: keys for name in plan.brains if name in plan.heard or Signal("spoken", name) in layout
    }


class ConditionTrfs:
    """Detects speech, and feeds each sample to the TRFs of the conditions that hold at it.

    Solving a TRF can take longer than a hop. So the work is spread across hops, by a count of steps
    and never by the clock, and all sites get the same numbers.
    """

    def __init__(self, analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> None:
        starts = starting_weights(analysis.trf, layout)
        self._participants = {
            name: _ModelsOfParticipant(name, keys, analysis, layout, plan, starts)
            for name, keys in trf_keys(analysis, layout, plan).items()
        }
        sounds = [sound for one in self._participants.values() for sound in one.sounds]
        self._lagged_sounds = LaggedSounds(sounds, analysis, layout)
        self._dialogue = Dialogue(self._participants, layout, analysis.trf.n_lags)

        steps_per_s = UPDATE_STEPS_PER_S * len(self._participants)
        self._steps_per_hop = math.ceil(steps_per_s * analysis.hop_s)
        self._is_update_due = False
        # Apart, so that the quick envelope TRFs do not wait behind the slow mel TRFs.
        self._envelope_updates = _UpdateQueue()
        self._mel_updates = _UpdateQueue()

    def push(self, hop: Mapping[Signal, Floats]) -> Speech:
        """Takes one hop of every signal as (rows, samples), with NaN for what is rejected."""
        self.update()
        self._is_update_due = True
        speaking, states = self._dialogue.push(hop)
        lagged = self._lagged_sounds.push(hop)

        speech = Speech(speaking)
        for name, participant in self._participants.items():
            condition = _condition_in(states[name][-1])
            if condition:
                speech.conditions[name] = condition
            speech.predictions[name] = participant.push(hop, states[name], lagged)
            for key, model in participant.models.items():
                if model.is_due:
                    is_mel = key.endswith(MEL_SUFFIX)
                    queue = self._mel_updates if is_mel else self._envelope_updates
                    queue.add(model)
        for name, trfs in self.current().items():
            speech.r[name] = {
                key: math.nan if trf.r is None else trf.r for key, trf in trfs.items()
            }
            speech.suppression[name] = suppression(trfs)
        return speech

    def update(self) -> None:
        """Does the last hop's part of solving the TRFs, which that hop's results need not wait for.

        If it is not called between two hops, the next `push` does it first.
        """
        if self._is_update_due:
            self._envelope_updates.run(self._steps_per_hop)
            self._mel_updates.run(self._steps_per_hop)
            self._is_update_due = False

    def current(self) -> dict[str, dict[str, FittedTrf]]:
        """Returns the TRFs that are predicting now, by participant and key: seconds old."""
        return {
            name: {key: model.current for key, model in participant.models.items()}
            for name, participant in self._participants.items()
        }

    def trfs(self) -> dict[str, dict[str, FittedTrf]]:
        """As `current`, but solved exactly for every sample so far, which is too slow for a hop."""
        return {
            name: {key: model.result() for key, model in participant.models.items()}
            for name, participant in self._participants.items()
        }


def _condition_in(state: int) -> str | None:
    """Returns the first condition that holds in a dialogue state, besides `always`."""
    for condition, its_state in STATE_OF.items():
        if its_state == state:
            return condition
    return None


class _UpdateQueue:
    """Models that wait for their update, first come first served. One is worked on at a time."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[StreamingTrf, Iterator[None]]] = deque()

    def add(self, model: StreamingTrf) -> None:
        """Queues a model's update, unless one is queued or under way."""
        if all(model is not waiting for waiting, _ in self._waiting):
            self._waiting.append((model, model.update()))

    def run(self, n_steps: int) -> None:
        """Runs up to `n_steps`. A step lasts until an update's next pause, or its end."""
        for _ in range(n_steps):
            if not self._waiting:
                return
            _, update = self._waiting[0]
            try:
                next(update)
            except StopIteration:
                self._waiting.popleft()


class _ModelsOfParticipant:
    """One participant's TRFs. `models` has them by key."""

    def __init__(
        self,
        name: str,
        keys: list[str],
        analysis: Analysis,
        layout: GridLayout,
        plan: AnalysisPlan,
        starts: Mapping[tuple[str, str], Floats],
    ) -> None:
        settings = analysis.trf
        self._signal = plan.brains[name]
        n_channels = len(layout[self._signal])
        self._band_pass = BandPass(settings, analysis.hop, n_channels, is_brain=True)
        microphone = Signal("spoken", name)
        self._heard: Sound = plan.heard.get(name, ())
        self._own_voice: Sound = (microphone,) if microphone in layout else ()

        self._published_key = "always" + MEL_SUFFIX if settings.mel else "always"
        forgetting_factor = math.exp(-analysis.hop_s / RUNNING_R_S)
        self._running_r = RunningCorrelation(n_channels, forgetting_factor)

        mel_basis = lag_basis(settings) if settings.mel else None
        self.models: dict[str, StreamingTrf] = {}
        for key in keys:
            start = starts.get((name, key))
            if key.endswith(MEL_SUFFIX):
                mel_shape = (n_channels, N_BANDS, settings.n_lags)
                self.models[key] = StreamingTrf(mel_shape, settings.memory_s, start, mel_basis)
            else:
                shape = (n_channels, settings.n_lags)
                self.models[key] = StreamingTrf(shape, settings.memory_s, start)

    @property
    def sounds(self) -> list[Sound]:
        """The sounds that the TRFs predict from."""
        return [sound for sound in (self._heard, self._own_voice) if sound]

    def push(
        self,
        hop: Mapping[Signal, Floats],
        states: States,
        lagged: Mapping[Sound, Mapping[str, Floats]],
    ) -> Prediction:
        """Feeds a hop to the TRFs. `states` is (samples,), and `lagged` is from `LaggedSounds`."""
        observed = self._band_pass.push(hop[self._signal]).T  # (samples, channels)
        published = np.full(observed.shape, np.nan)
        has_data = np.asarray(~np.isnan(observed).all(axis=1))
        for condition, samples in _samples_by_condition(states, has_data).items():
            sound = self._own_voice if condition in FROM_OWN_VOICE else self._heard
            for suffix, features in lagged.get(sound, {}).items():
                usable = samples & ~np.isnan(features).any(axis=1)
                if not usable.any():
                    continue
                key = condition + suffix
                predicted = self.models[key].push(features[usable], observed[usable])
                if key == self._published_key:
                    published[usable] = predicted
        return self._score(published, observed)

    def _score(self, predicted: Floats, observed: Floats) -> Prediction:
        """Updates the running r with two arrays of (samples, channels)."""
        self._running_r.add(predicted, observed)
        # An old r must not pass for that of a channel that is missing now.
        is_missing_now = np.isnan(predicted[-1] + observed[-1])
        r_by_channel = np.where(is_missing_now, np.nan, self._running_r.r())
        scored = r_by_channel[~np.isnan(r_by_channel)]
        return Prediction(
            predicted=predicted.T.astype(np.float32),
            observed=observed.T.astype(np.float32),
            r=float(scored.mean()) if len(scored) else math.nan,
            r_by_channel=r_by_channel,
        )


def _samples_by_condition(states: States, has_data: Flags) -> dict[str, Flags]:
    """Returns which of a hop's samples belong to each condition that occurs in it."""
    occurring = set(states.tolist())
    samples = {"always": has_data}
    for condition, state in STATE_OF.items():
        if state in occurring:
            samples[condition] = has_data & (states == state)
    return samples
