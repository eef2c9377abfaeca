"""The engine's synchrony side: filters every signal once, and hands it to each link."""

from collections.abc import Mapping

import numpy as np

from dyadlink.analysis_online.connectivity.other_measures import MEASURES
from dyadlink.analysis_online.connectivity.plv import unit_phasors
from dyadlink.analysis_online.connectivity.plv_estimator import (
    ComparisonResult,
    PlvEstimator,
    SignalState,
)
from dyadlink.analysis_online.connectivity.speech_regression import SoundFeatures, SpeechRegressor
from dyadlink.analysis_online.connectivity.windowed_estimator import Amplitudes, WindowedEstimator
from dyadlink.analysis_online.plan import AnalysisPlan, Comparison, Sound
from dyadlink.analysis_online.preprocessing.filters import FilterBank, hops_for
from dyadlink.analysis_online.regions import membership
from dyadlink.config import Analysis
from dyadlink.signals import Floats, GridLayout, Signal

# A whole signal that is missing for longer than this is lost, and no window that touches the loss
# has a value. A shorter gap is masked.
MAX_GAP_S = 1.0
# A fit takes time as the cube of this. In a larger group, all that is heard counts as one sound.
MAX_SOUNDS_REMOVED = 6


class ConnectivityEstimator:
    def __init__(self, analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> None:
        self._plan = plan
        self._hops = analysis.window_hops
        self.gap_hops = hops_for(MAX_GAP_S, analysis.hop)
        partial = {
            n for link in plan.comparisons if link.measure == "interbrain_partial" for n in link[1:]
        }
        removed = {name: _sounds_at(plan, name) for name in plan.brains if name in partial}
        voices = [sound for by_source in plan.voices.values() for sound in by_source.values()]
        self._sounds = {sound: SoundFeatures() for sound in sum(removed.values(), voices)}

        # Each brain channel is a row of one array, and so is each feature of a sound.
        heights = {name: len(layout[signal]) for name, signal in plan.brains.items()}
        sizes: dict[str | Sound, int] = {**heights}  # type: ignore[dict-item]
        sizes |= dict.fromkeys(self._sounds, SoundFeatures.HEIGHT)
        stops = np.cumsum(list(sizes.values()))
        self._rows = {k: slice(at - n, at) for (k, n), at in zip(sizes.items(), stops, strict=True)}
        is_brain = np.arange(stops[-1]) < sum(heights.values())
        self._bank = FilterBank(analysis.bands.values(), analysis.hop, is_brain)
        self._missing_hops = dict.fromkeys(self._rows, 0)

        members = {name: membership(plan.regions[name], n) for name, n in heights.items()}
        self._brains = {
            n: SignalState(analysis, m, "brain" if voices else "") for n, m in members.items()
        }
        self._voices = {
            sound: SignalState(analysis, membership({}, 1), "voice") for sound in voices
        }
        self._residuals = {name: SignalState(analysis, members[name]) for name in removed}
        self._removers = {
            n: SpeechRegressor(analysis, heights[n], len(removed[n])) for n in removed
        }
        self._features = {
            name: np.concatenate(
                [self._rows[sound].start + np.arange(fit.rows_a_sound) for sound in removed[name]]
            )
            for name, fit in self._removers.items()
        }
        self._amplitudes = {
            n: Amplitudes(analysis, m) for n, m in members.items() if analysis.measures
        }
        self._sides = [*self._brains.values(), *self._voices.values(), *self._residuals.values()]
        self._links = {link: self._connect(link) for link in plan.comparisons}
        self._ages = dict.fromkeys(plan.comparisons, 0)

    def push(self, hop: Mapping[Signal, Floats]) -> dict[Comparison, ComparisonResult]:
        """Takes one hop of every signal. Gives the links that have a value for its window."""
        rows = [hop[signal] for signal in self._plan.brains.values()]
        for sound, features in self._sounds.items():
            rows.append(features.push(sum((hop[one][0] for one in sound[1:]), hop[sound[0]][0])))
        self._take(np.concatenate(rows))
        for side in self._sides:
            side.past.gather()
        for amplitudes in self._amplitudes.values():
            amplitudes.gather()
        results = {}
        for link, (running, needs) in self._links.items():
            missing_hops = max(self._missing_hops[needed] for needed in needs)
            if missing_hops > self.gap_hops:
                self._ages[link] = 0
                continue
            running.step(self._ages[link])
            self._ages[link] += 1
            # While a signal is missing, a value would pass for current and not be.
            if self._ages[link] >= self._hops and not missing_hops:
                results[link] = running.result()
        return results

    def pass_over(self, n_hops: int, hop: int) -> None:
        """The same as pushing missing hops once every signal is lost, but in a bounded time."""
        nothing = np.full((len(self._bank.continuity.flat), hop), np.nan)
        for _ in range(min(n_hops, self._sides[0].past.length)):
            self._take(nothing)

    def _take(self, rows: Floats) -> None:
        analytic, settled = self._bank.push(rows)
        state = self._bank.continuity
        used = settled & ~state.flat
        missing = state.missing
        phasors = unit_phasors(analytic, used)
        for key, own in self._rows.items():
            self._missing_hops[key] = self._missing_hops[key] + 1 if missing[own].all() else 0
        for name, side in self._brains.items():
            side.push(phasors[:, self._rows[name]], used[:, self._rows[name]])
        for sound, side in self._voices.items():
            envelope = slice(self._rows[sound].start, self._rows[sound].start + 1)
            side.push(phasors[:, envelope], used[:, envelope])
        for name, amplitudes in self._amplitudes.items():
            amplitudes.push(analytic[:, self._rows[name]], used[:, self._rows[name]])
        for name, remover in self._removers.items():
            own = self._rows[name]
            features = self._features[name]
            known = self._bank.settled(remover.reach_hops)[:, features].all(axis=1, keepdims=True)
            rest, usable = remover.push(
                analytic[:, own], used[:, own] & known, analytic[:, features]
            )
            self._residuals[name].push(unit_phasors(rest, usable), usable)

    def _connect(
        self, link: Comparison
    ) -> tuple[PlvEstimator | WindowedEstimator, list[str | Sound]]:
        """What works a link out, and the signals without which it has no value."""
        measure, source, target = link
        if measure == "interbrain":
            return PlvEstimator(self._brains[source], self._brains[target]), [source, target]
        if measure == "interbrain_partial":
            sounds = _sounds_at(self._plan, source) + _sounds_at(self._plan, target)
            running = PlvEstimator(self._residuals[source], self._residuals[target])
            return running, [source, target, *sounds]
        if measure == "brain_audio":
            voice = self._plan.voices[target][source]
            return PlvEstimator(self._voices[voice], self._brains[target], by_lag=True), [
                voice,
                target,
            ]
        sides = self._amplitudes[source], self._amplitudes[target]
        return WindowedEstimator(MEASURES[measure], *sides), [source, target]


def _sounds_at(plan: AnalysisPlan, name: str) -> list[Sound]:
    """The sounds that can drive a participant's brain."""
    voices = plan.voices.get(name, {})
    heard = plan.heard.get(name, ())
    # A sum of microphones adds nothing to the microphones, but earphones may also play a stimulus.
    sounds = list(dict.fromkeys([*voices.values(), *([heard] if len(heard) == 1 else [])]))
    if len(sounds) <= MAX_SOUNDS_REMOVED:
        return sounds
    return [heard, *([voices[name]] if name in voices else [])]
