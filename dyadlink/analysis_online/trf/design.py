"""A TRF's design matrix: band-passes audio and brain data, and lays out the audio's recent past."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import sosfreqz

from dyadlink.analysis_online.plan import Sound, sum_envelopes
from dyadlink.analysis_online.preprocessing import filters
from dyadlink.analysis_online.speech.mel import N_BANDS, mixed_db
from dyadlink.analysis_online.trf.conditions import MEL_SUFFIX
from dyadlink.config import Analysis
from dyadlink.config.trf import TrfSettings
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Floats, GridLayout, Signal

# After a start or a gap, the filter settles within one cycle of the band's lower edge.
SETTLE_CYCLES = 1.0
# A component that the band-pass lowers by 50 dB adds nothing to a prediction.
MIN_RELATIVE_POWER = 1e-5
# The frequencies at which the filter's response is taken: enough for a band that starts at 0.1 Hz.
N_FREQUENCIES = 2**14


class BandPass:
    """The TRF's causal band-pass. Audio and brain data get the same, so its delay cancels."""

    def __init__(self, settings: TrfSettings, hop: int, n_rows: int, is_brain: bool) -> None:
        low_hz, _ = settings.band
        self._gaps = filters.GapTracker(np.full(n_rows, is_brain))
        self._filter = filters.CausalFilter(filters.trf_sections(settings.band), n_rows)
        self._settle_hops = filters.hops_for(SETTLE_CYCLES / low_hz, hop)

    def push(self, hop: Floats) -> Floats:
        """Filters (rows, samples). The result is NaN in a gap, and while the filter settles."""
        prepared = self._gaps.prepare(hop.astype(float))
        filtered = self._filter.apply(prepared, self._gaps.missing).real
        is_settled = self._gaps.complete_hops > self._settle_hops
        return np.where(is_settled[:, None], filtered, np.nan)


def lag_basis(settings: TrfSettings) -> Floats:
    """Returns an orthonormal (lags, fewer) basis for a segment of a band-passed signal.

    It holds the principal components of white noise that has gone through the band-pass.
    """
    _, response = sosfreqz(filters.trf_sections(settings.band), N_FREQUENCIES, whole=True)
    autocovariance = np.fft.ifft(abs(response) ** 2).real
    powers, components = np.linalg.eigh(toeplitz(autocovariance[: settings.n_lags]))
    return np.asarray(components[:, powers > MIN_RELATIVE_POWER * powers[-1]])


class LagMatrix:
    """Turns features into rows of a design matrix: for each feature in turn, lags 1 to `n_lags`.

    What lies before the first sample is NaN.
    """

    def __init__(self, n_features: int, n_lags: int, hop: int) -> None:
        self._recent: Floats = np.full((n_features, n_lags + hop), np.nan)  # oldest first
        positions = np.arange(self._recent.size).reshape(self._recent.shape)
        first_row = positions[:, :n_lags][:, ::-1].ravel()
        # (hop, features * lags), into the flattened `_recent`
        self._positions = first_row + np.arange(hop)[:, None]

    def push(self, features: Floats) -> Floats:
        """Takes (features, hop), and returns (hop, features * lags)."""
        hop = features.shape[1]
        self._recent = np.concatenate([self._recent[:, hop:], features], axis=1)
        return self._recent.take(self._positions)


class LaggedSounds:
    """The band-passed and lagged features of several sounds: the envelope, and the mel bands."""

    def __init__(self, sounds: Iterable[Sound], analysis: Analysis, layout: GridLayout) -> None:
        settings = analysis.trf
        hop = analysis.hop
        self._sounds = list(dict.fromkeys(sounds))
        self._has_mel = settings.mel
        rows_per_sound = 1 + N_BANDS if settings.mel else 1
        for sound in self._sounds:
            for signal in sound:
                if len(layout[signal]) < rows_per_sound:
                    raise DyadlinkError(
                        f'analysis.trf has mel = true, but "{signal}" has only an envelope. '
                        "Give the audio itself, or take mel out."
                    )
        n_rows = rows_per_sound * len(self._sounds)
        self._band_pass = BandPass(settings, hop, n_rows, is_brain=False)
        self._envelopes = {sound: LagMatrix(1, settings.n_lags, hop) for sound in self._sounds}
        self._mels: dict[Sound, LagMatrix] = {}
        if settings.mel:
            self._mels = {sound: LagMatrix(N_BANDS, settings.n_lags, hop) for sound in self._sounds}

    def push(self, hop: Mapping[Signal, Floats]) -> dict[Sound, dict[str, Floats]]:
        """Returns each sound's (samples, features * lags), by the suffix of the TRFs that use it.

        That is "" for the envelope, and `MEL_SUFFIX` for the mel bands.
        """
        if not self._sounds:
            return {}
        rows = []
        for sound in self._sounds:
            rows.append(sum_envelopes(sound, hop)[None])
            if self._has_mel:
                rows.append(mixed_db([hop[signal][1:] for signal in sound]))
        filtered = self._band_pass.push(np.concatenate(rows))
        by_sound = filtered.reshape(len(self._sounds), -1, filtered.shape[1])

        lagged = {}
        for sound, features in zip(self._sounds, by_sound, strict=True):
            lagged[sound] = {"": self._envelopes[sound].push(features[:1])}
            if self._has_mel:
                lagged[sound][MEL_SUFFIX] = self._mels[sound].push(features[1:])
        return lagged
