"""Brings sound and brain into the TRF's band, and turns a sound into rows of its past."""

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import sosfreqz

from dyadlink.analysis_online.plan import Sound
from dyadlink.analysis_online.preprocessing import filters
from dyadlink.analysis_online.speech.mel import N_BANDS, mixed_db
from dyadlink.analysis_online.trf.conditions import MEL_SUFFIX
from dyadlink.config import Analysis
from dyadlink.config.trf import TrfSettings
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Floats, GridLayout, Signal

# One cycle of the band's lower edge lets the filter forget a start or a gap.
SETTLE_CYCLES = 1.0
# A shape that the band-pass lowers by 50 dB adds nothing to a prediction.
STOPPED = 1e-5
# Fine enough for a band that starts at 0.1 Hz.
SPECTRUM_SIZE = 2**14


class BandPass:
    """The same filter for both sides, so that it cancels out of the TRF's latencies."""

    def __init__(self, settings: TrfSettings, hop: int, n_rows: int, is_brain: bool) -> None:
        self._continuity = filters.GapTracker(np.full(n_rows, is_brain))
        self._filter = filters.CausalFilter(filters.trf_sections(settings.band), n_rows)
        self._settle_hops = filters.hops_for(SETTLE_CYCLES / settings.band[0], hop)

    def push(self, hop: Floats) -> Floats:
        """Takes and gives (rows, samples), with NaN in a gap and while the filter settles."""
        state = self._continuity
        filtered = self._filter.apply(state.prepare(hop.astype(float)), state.missing).real
        return np.where(state.whole_hops[:, None] > self._settle_hops, filtered, np.nan)


def lag_basis(settings: TrfSettings) -> Floats:
    """Orthonormal (lags, fewer): the shapes that a stretch of band-passed signal can have."""
    _, response = sosfreqz(filters.trf_sections(settings.band), SPECTRUM_SIZE, whole=True)
    covariance = toeplitz(np.fft.ifft(abs(response) ** 2).real[: settings.n_lags])
    powers, shapes = np.linalg.eigh(covariance)
    return np.asarray(shapes[:, powers > STOPPED * powers[-1]])


class Lagged:
    """Rows that hold each feature's past in turn, lag 1 first. What is not yet known is NaN."""

    def __init__(self, n_features: int, n_lags: int, hop: int) -> None:
        self._recent: Floats = np.full((n_features, n_lags + hop), np.nan)
        places = np.arange(self._recent.size).reshape(self._recent.shape)
        self._picks = places[:, :n_lags][:, ::-1].ravel() + np.arange(hop)[:, None]

    def push(self, features: Floats) -> Floats:
        """(hop, features * lags) for (features, hop)."""
        self._recent = np.concatenate([self._recent[:, features.shape[1] :], features], axis=1)
        return self._recent.take(self._picks)


class Features:
    """The lagged features of several sounds."""

    def __init__(self, sounds: Iterable[Sound], analysis: Analysis, layout: GridLayout) -> None:
        self._sounds = list(dict.fromkeys(sounds))
        settings = analysis.trf
        self._mel = settings.mel
        n_rows = 1 + N_BANDS * settings.mel
        if short := [s for sound in self._sounds for s in sound if len(layout[s]) < n_rows]:
            raise DyadlinkError(
                f'analysis.trf has mel = true, but "{short[0]}" has only an envelope. '
                "Give the sound itself, or take mel out."
            )
        self._band = BandPass(settings, analysis.hop, n_rows * len(self._sounds), is_brain=False)
        shape = (settings.n_lags, analysis.hop)
        self._lagged = [(Lagged(1, *shape), Lagged(n_rows - 1, *shape)) for _ in self._sounds]

    def push(self, hop: Mapping[Signal, Floats]) -> dict[Sound, dict[str, Floats]]:
        """For each sound, (samples, features * lags) by the suffix of the TRFs that use them."""
        if not self._sounds:
            return {}
        rows = []
        for sound in self._sounds:
            rows.append(reduce(np.add, (hop[signal][:1] for signal in sound)))
            rows += [mixed_db([hop[signal][1:] for signal in sound])] if self._mel else []
        filtered = self._band.push(np.concatenate(rows))
        by_sound = filtered.reshape(len(self._sounds), -1, filtered.shape[1])
        return {
            sound: {"": envelope.push(own[:1])}
            | ({MEL_SUFFIX: mel.push(own[1:])} if self._mel else {})
            for sound, (envelope, mel), own in zip(
                self._sounds, self._lagged, by_sound, strict=True
            )
        }
