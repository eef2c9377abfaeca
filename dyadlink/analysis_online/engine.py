"""The online engine: a pure function from gridded data to synchrony and TRFs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dyadlink.analysis_online import filters
from dyadlink.analysis_online.plan import Sound, make_plan
from dyadlink.analysis_online.plv import RunningPlv, unit_phasors
from dyadlink.analysis_online.trf import Lagged, StreamingTrf, Trf
from dyadlink.config import Analysis
from dyadlink.signals import GRID_SFREQ, Floats, GridLayout, Signal

# After a start or a gap a filter needs about twice its delay to forget it.
SETTLE_DELAYS = 2.0
# One cycle of the TRF band's lower edge does the same for that filter.
SETTLE_CYCLES = 1.0


@dataclass(frozen=True)
class Window:
    """The values, in the order of `Plan.measures`, for the window that ends at `end_s`.

    Missing is NaN.
    """

    end_s: float
    values: Floats


class Engine:
    """Takes every signal's next samples, however they are cut, and works a hop at a time.

    `first_s` is the time of the first sample.
    """

    def __init__(self, analysis: Analysis, layout: GridLayout, first_s: float = 0.0) -> None:
        self.plan = plan = make_plan(analysis, layout)
        self._analysis, self._first_s = analysis, first_s
        self._heights = {signal: len(channels) for signal, channels in layout.items()}
        self._hops_done = 0

        # Every brain channel and every sound is one row of one array, and is filtered once.
        self._brain_rows: dict[str, slice] = {}
        n_rows = 0
        for name, signal in plan.brains.items():
            self._brain_rows[name] = slice(n_rows, n_rows + len(layout[signal]))
            n_rows += len(layout[signal])
        voices = (sound for by_source in plan.voices.values() for sound in by_source.values())
        sounds = dict.fromkeys([*voices, *plan.heard.values()])
        self._sound_rows: dict[Sound, int] = {s: n_rows + at for at, s in enumerate(sounds)}
        is_brain = np.arange(n_rows + len(sounds)) < n_rows
        self._unfinished: Floats = np.zeros((len(is_brain), 0))
        self._continuity = filters.Continuity(is_brain)

        bands, hop = analysis.bands.values(), analysis.hop
        self._bank = [
            filters.CausalFilter(filters.analytic_sections(band), len(is_brain)) for band in bands
        ]
        self._settle_hops = np.array(
            [filters.hops_for(SETTLE_DELAYS * filters.delay_s(band), hop) for band in bands]
        )
        heights = {name: len(layout[signal]) for name, signal in plan.brains.items()}
        shape = (hop, analysis.window_hops)
        self._interbrain = {
            (a, b): RunningPlv(len(bands), heights[a], heights[b], *shape) for a, b in plan.pairs
        }
        self._brain_audio = {
            target: RunningPlv(len(bands), heights[target], len(by_source), *shape)
            for target, by_source in plan.voices.items()
        }

        n_lags = round(analysis.trf_length_s * GRID_SFREQ)
        sections = filters.trf_sections(analysis.trf_band)
        self._trf_filter = filters.CausalFilter(sections, len(is_brain))
        settle_s = SETTLE_CYCLES / analysis.trf_band[0] + analysis.trf_length_s
        self._trf_settle_hops = filters.hops_for(settle_s, hop)
        self._lagged = {name: Lagged(n_lags) for name in plan.heard}
        self._trfs = {name: StreamingTrf(n_lags, heights[name]) for name in plan.heard}

    def push(self, data: Mapping[Signal, Floats]) -> list[Window]:
        """Takes (channels, samples) for every signal, with NaN where a sample is missing."""
        rows = np.concatenate([self._unfinished, self._stack(data)], axis=1)
        hop = self._analysis.hop
        whole = rows.shape[1] // hop * hop
        self._unfinished = rows[:, whole:]
        windows = [self._step(rows[:, at : at + hop]) for at in range(0, whole, hop)]
        return [window for window in windows if window is not None]

    def skip(self, n_hops: int) -> list[Window]:
        """Passes over hops that there is no time for. They count as missing."""
        if n_hops <= 0:
            return []
        # The start of a hop that was cut short must not be joined to samples from after the gap.
        self._unfinished = np.full_like(self._unfinished, np.nan)
        windows = [self._step(np.full((len(self._unfinished), self._analysis.hop), np.nan))]
        for _ in range(n_hops - 1):
            self._hops_done += 1
            windows.append(self._window(np.full(len(self.plan.measures), np.nan)))
        return [window for window in windows if window is not None]

    def interbrain(self, source: str, target: str) -> Floats:
        """The latest window's PLV as (bands, source's channels, target's channels)."""
        rows, columns = self._brain_rows[source], self._brain_rows[target]
        return self._masked(self._interbrain[source, target], rows, columns)

    def brain_audio(self, target: str) -> Floats:
        """The latest window's PLV as (bands, target's channels, voices)."""
        columns = self._voice_rows(target)
        return self._masked(self._brain_audio[target], self._brain_rows[target], columns)

    def trfs(self) -> dict[str, dict[str, Trf]]:
        """The TRFs so far, by participant and condition."""
        return {name: {"always": trf.result()} for name, trf in self._trfs.items()}

    def _stack(self, data: Mapping[Signal, Floats]) -> Floats:
        length = next(iter(data.values())).shape[-1] if data else 0
        for signal, height in self._heights.items():
            if signal not in data or data[signal].shape != (height, length):
                raise ValueError(f'"{signal}" must be given as ({height}, {length}).')
        brains = [data[signal] for signal in self.plan.brains.values()]
        sounds = [np.sum([data[signal] for signal in sound], axis=0) for sound in self._sound_rows]
        return np.concatenate([np.zeros((0, length)), *brains, *sounds])

    def _step(self, hop: Floats) -> Window | None:
        self._hops_done += 1
        if not self.plan.brains:
            return None
        hop = self._continuity.prepare(hop)
        self._step_plv(hop)
        self._step_trfs(hop)
        means = [_mean(self.interbrain(*pair), axis=(1, 2)) for pair in self.plan.pairs]
        means += [_mean(self.brain_audio(name), axis=(1,)).T.ravel() for name in self.plan.voices]
        return self._window(np.concatenate([[], *means]))

    def _step_plv(self, hop: Floats) -> None:
        state = self._continuity
        phasors = unit_phasors(np.stack([band.apply(hop, state.missing) for band in self._bank]))
        phasors[(state.whole_hops <= self._settle_hops[:, None]) | state.flat] = 0
        for (source, target), plv in self._interbrain.items():
            plv.push(phasors[:, self._brain_rows[source]], phasors[:, self._brain_rows[target]])
        for target, plv in self._brain_audio.items():
            plv.push(phasors[:, self._brain_rows[target]], phasors[:, self._voice_rows(target)])

    def _step_trfs(self, hop: Floats) -> None:
        if not self._trfs:
            return
        filtered = self._trf_filter.apply(hop, self._continuity.missing).real
        settled = self._continuity.whole_hops > self._trf_settle_hops
        for name, trf in self._trfs.items():
            sound, brain = self._sound_rows[self.plan.heard[name]], self._brain_rows[name]
            rows = self._lagged[name].push(filtered[sound])
            if settled[sound] and settled[brain].any():
                trf.push(rows, filtered[brain], settled[brain])

    def _voice_rows(self, target: str) -> list[int]:
        return [self._sound_rows[sound] for sound in self.plan.voices[target].values()]

    def _masked(self, plv: RunningPlv, rows: slice, columns: slice | list[int]) -> Floats:
        """A channel with a gap anywhere in the window has no value for it."""
        broken = self._continuity.whole_hops < self._analysis.window_hops
        matrix = plv.matrix()
        matrix[:, broken[rows]] = np.nan
        matrix[:, :, broken[columns]] = np.nan
        return matrix

    def _window(self, values: Floats) -> Window | None:
        if self._hops_done < self._analysis.window_hops or not self.plan.brains:
            return None
        return Window(self._first_s + self._hops_done * self._analysis.hop_s, values)


def _mean(matrix: Floats, axis: tuple[int, ...]) -> Floats:
    """The mean of what is not NaN; NaN, without a warning, if that is nothing."""
    known = ~np.isnan(matrix)
    counts = known.sum(axis=axis)
    return np.asarray(matrix.sum(axis=axis, where=known) / np.where(counts, counts, np.nan))
