"""The engine's connectivity part: filters every signal once, and computes every comparison."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dyadlink.analysis_online.connectivity.by_lag import DelayedBrain, LaggedVoice, LagPlv
from dyadlink.analysis_online.connectivity.comparison_result import ComparisonResult
from dyadlink.analysis_online.connectivity.other_measures import MEASURES
from dyadlink.analysis_online.connectivity.plv import unit_phasors
from dyadlink.analysis_online.connectivity.plv_estimator import PlvEstimator, SignalState
from dyadlink.analysis_online.connectivity.speech_regression import SoundFeatures, SpeechRegressor
from dyadlink.analysis_online.connectivity.windowed_estimator import (
    AnalyticHistory,
    WindowedEstimator,
)
from dyadlink.analysis_online.plan import AnalysisPlan, Comparison, Sound, sum_envelopes
from dyadlink.analysis_online.preprocessing.filters import FilterBank, hops_for
from dyadlink.analysis_online.regions import make_region_mask
from dyadlink.config import Analysis
from dyadlink.signals import Flags, Floats, GridLayout, Phasors, Signal

# A whole signal that is missing for longer than this is lost, and no window that touches the loss
# has a value. A shorter gap is masked.
MAX_GAP_S = 1.0
# The regression takes time as the cube of this. In a larger group, all that a participant hears
# counts as one sound.
MAX_SOUNDS_REGRESSED = 6

# A participant's channels, by the participant's name; or a sound.
_Input: TypeAlias = str | Sound


@dataclass
class _RunningComparison:
    """A comparison's estimator, and the inputs without which it has no value."""

    estimator: PlvEstimator | WindowedEstimator
    inputs: list[_Input]
    age: int = 0  # hops since the start, or since an input was last lost


class ConnectivityEstimator:
    """Computes all of `plan.comparisons`, a hop at a time.

    Every EEG or MEG channel and every feature of a sound is one row of a single array, which one
    filter bank turns into analytic signals. Each signal's state is then updated once, and shared
    by the comparisons that it is in.

    `max_gap_hops` is the longest gap that is not yet a loss of signal.
    """

    def __init__(self, analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> None:
        self._plan = plan
        self._hop = analysis.hop
        self._window_hops = analysis.window_hops
        self.max_gap_hops = hops_for(MAX_GAP_S, analysis.hop)

        n_channels = {name: len(layout[signal]) for name, signal in plan.brains.items()}
        voices = [voice for by_source in plan.voices.values() for voice in by_source.values()]
        regressed = {name: _sounds_at(plan, name) for name in _with_partial_plv(plan)}
        sounds = voices + [sound for own in regressed.values() for sound in own]
        self._sound_features = {sound: SoundFeatures() for sound in sounds}

        self._rows = _assign_rows(n_channels, list(self._sound_features))
        self._n_rows = max(rows.stop for rows in self._rows.values())
        is_brain = np.arange(self._n_rows) < sum(n_channels.values())
        self._filter_bank = FilterBank(analysis.bands.values(), analysis.hop, is_brain)
        self._missing_hops = dict.fromkeys(self._rows, 0)  # in a row, up to the newest

        masks = {name: make_region_mask(plan.regions[name], n) for name, n in n_channels.items()}
        self._brains = {name: SignalState(analysis, mask) for name, mask in masks.items()}

        # For `brain_audio`.
        self._voices = {voice: SignalState(analysis, make_region_mask({}, 1)) for voice in voices}
        self._lagged_voices = {voice: LaggedVoice(analysis) for voice in voices}
        self._delayed_brains = {
            name: DelayedBrain(analysis, n_channels[name]) for name in plan.voices
        }

        # For `interbrain_partial`.
        self._residuals = {name: SignalState(analysis, masks[name]) for name in regressed}
        self._regressors: dict[str, SpeechRegressor] = {}
        self._regressor_rows: dict[str, np.ndarray] = {}
        for name, own in regressed.items():
            regressor = SpeechRegressor(analysis, n_channels[name], len(own))
            features = np.arange(regressor.features_per_sound)
            rows = [self._rows[sound].start + features for sound in own]
            self._regressors[name] = regressor
            self._regressor_rows[name] = np.concatenate(rows)

        # For the other measures.
        self._analytic: dict[str, AnalyticHistory] = {}
        if analysis.measures:
            self._analytic = {name: AnalyticHistory(analysis, masks[name]) for name in masks}

        self._running = {comparison: self._start(comparison) for comparison in plan.comparisons}

    def push(self, hop: Mapping[Signal, Floats]) -> dict[Comparison, ComparisonResult]:
        """Takes one hop of every signal. Returns the comparisons that have a value after it."""
        rows = [hop[signal] for signal in self._plan.brains.values()]
        for sound, features in self._sound_features.items():
            rows.append(features.push(sum_envelopes(sound, hop)))
        self._update_signals(np.concatenate(rows))

        results = {}
        for comparison, running in self._running.items():
            missing_hops = max(self._missing_hops[one] for one in running.inputs)
            if missing_hops > self.max_gap_hops:
                running.age = 0
                continue
            running.estimator.step(running.age)
            running.age += 1
            # While an input is missing, a value would pass for current and not be.
            if running.age >= self._window_hops and missing_hops == 0:
                results[comparison] = running.estimator.result()
        return results

    def skip(self, n_hops: int) -> None:
        """Does the same as pushing missing hops, in a bounded time.

        Every signal must be lost already: push more than `max_gap_hops` missing hops first.
        """
        # After this many, the histories hold nothing else and more would change nothing.
        longest_history = max(state.history.length for state in self._brains.values())
        nothing = np.full((self._n_rows, self._hop), np.nan)
        for _ in range(min(n_hops, longest_history)):
            self._update_signals(nothing)

    def _update_signals(self, data: Floats) -> None:
        """Filters one hop of (rows, samples), and pushes it into every signal's state."""
        analytic, settled = self._filter_bank.push(data)
        gaps = self._filter_bank.gaps
        valid = settled & ~gaps.flat
        phasors = unit_phasors(analytic, valid)

        missing = gaps.missing
        for key, rows in self._rows.items():
            if missing[rows].all():
                self._missing_hops[key] += 1
            else:
                self._missing_hops[key] = 0

        for name, brain in self._brains.items():
            rows = self._rows[name]
            brain.push(phasors[:, rows], valid[:, rows])
            if name in self._delayed_brains:
                self._delayed_brains[name].push(phasors[:, rows])
            if name in self._analytic:
                self._analytic[name].push(analytic[:, rows], valid[:, rows])
            if name in self._regressors:
                self._update_residual(name, analytic, valid)
        for sound, voice in self._voices.items():
            first = self._rows[sound].start
            envelope = slice(first, first + 1)
            voice.push(phasors[:, envelope], valid[:, envelope])
            self._lagged_voices[sound].push(phasors[:, envelope])

    def _update_residual(self, name: str, analytic: Phasors, valid: Flags) -> None:
        """Regresses speech out of one participant. Both arrays are of all rows."""
        regressor = self._regressors[name]
        channels = self._rows[name]
        features = self._regressor_rows[name]
        settled = self._filter_bank.settled(for_hops=regressor.longest_lag_hops)
        has_features = settled[:, features].all(axis=1, keepdims=True)
        residual, is_usable = regressor.push(
            analytic[:, channels], valid[:, channels] & has_features, analytic[:, features]
        )
        self._residuals[name].push(unit_phasors(residual, is_usable), is_usable)

    def _start(self, comparison: Comparison) -> _RunningComparison:
        measure, source, target = comparison
        if measure == "interbrain":
            plv = PlvEstimator(self._brains[source], self._brains[target])
            return _RunningComparison(plv, [source, target])
        if measure == "interbrain_partial":
            plv = PlvEstimator(self._residuals[source], self._residuals[target])
            sounds = _sounds_at(self._plan, source) + _sounds_at(self._plan, target)
            return _RunningComparison(plv, [source, target, *sounds])
        if measure == "brain_audio":
            voice = self._plan.voices[target][source]
            by_lag = LagPlv(self._lagged_voices[voice], self._delayed_brains[target])
            plv = PlvEstimator(self._voices[voice], self._brains[target], by_lag)
            return _RunningComparison(plv, [voice, target])
        other = WindowedEstimator(MEASURES[measure], self._analytic[source], self._analytic[target])
        return _RunningComparison(other, [source, target])


def _assign_rows(n_channels: Mapping[str, int], sounds: list[Sound]) -> dict[_Input, slice]:
    """Returns each input's rows in the filter bank: first the participants, then the sounds."""
    sizes: list[tuple[_Input, int]] = [*n_channels.items()]
    sizes += [(sound, SoundFeatures.N_FEATURES) for sound in sounds]
    rows = {}
    start = 0
    for key, size in sizes:
        rows[key] = slice(start, start + size)
        start += size
    return rows


def _with_partial_plv(plan: AnalysisPlan) -> list[str]:
    """Returns the participants who are in an `interbrain_partial` comparison."""
    partial = [one for one in plan.comparisons if one.measure == "interbrain_partial"]
    names = {name for one in partial for name in (one.source, one.target)}
    return [name for name in plan.brains if name in names]


def _sounds_at(plan: AnalysisPlan, name: str) -> list[Sound]:
    """Returns the sounds that can drive a participant's brain, and so are regressed out."""
    voices = plan.voices.get(name, {})
    heard = plan.heard.get(name, ())
    sounds = list(voices.values())
    # A sum of microphones adds nothing to the microphones, but earphones may also play a stimulus.
    if len(heard) == 1:
        sounds.append(heard)
    sounds = list(dict.fromkeys(sounds))
    if len(sounds) <= MAX_SOUNDS_REGRESSED:
        return sounds
    if name in voices:
        return [heard, voices[name]]
    return [heard]
