"""The rules by which a second of EEG or MEG shows a channel to be bad. `check` uses them too."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dyadlink.assessment.amplifier_noise import MANY_CHANNELS, is_amplifier_noise
from dyadlink.assessment.noisy_channels import (
    NOISY_RATIO,
    USUAL_EEG_V,
    is_white_cap,
    may_be_ocular,
    stand_alone,
    usual_rms,
)
from dyadlink.assessment.quality import Reason
from dyadlink.assessment.spectra import share_at_rails, spectrum
from dyadlink.signals import Channel, Flags, Floats, Phasors, si_unit
from dyadlink.text import fold

# Above slow drifts, and below the mains.
BAND_HZ = (2, 40)
MAINS_HZ = (50, 60)
# A Hann window spreads a line over this much to each side.
MAINS_WIDTH_HZ = 2.5
# The ratios are of RMS, to the median channel of the type. Fewer than this have no useful median.
MIN_TO_COMPARE = 3
# Next to the reference, a good channel has about 0.2.
FLAT_RATIO = 0.03
# In SI units: an amplifier's own noise, and less than any MEG sensor's. No head gives so little.
FLAT_RMS = {"eeg": 0.4e-6, "mag": 2e-15, "grad": 1e-13}
# No amplifier or sensor is this quiet. If a signal begins so, its unit is wrong, and only the
# ratios can be used.
WRONG_UNIT_RMS = {"eeg": 0.04e-6, "mag": 2e-15, "grad": 1e-13}
# The median of so many seconds is not that of an amplifier which is still settling.
JUDGED_SECONDS = 5
# Above the band, where a talker's muscles reach `NOISY_RATIO`.
HISS_RATIO = 20.0
# Hum in every channel has no good median to stand out from. It counts from so many times the band.
CAP_MAINS_RATIO = 20.0
# In EEG, this much RMS counts from fewer times the band. A wrong unit enlarges the band too.
GROSS_MAINS_V = 100e-6
GROSS_MAINS_RATIO = 4.0
# Below this, a magnetometer's steady hum passes the ratio in the seconds in which its band is low.
SURE_MEG_MAINS_RATIO = 40.0
RAILING_SHARE = 0.1
# An amplifier may send its reference as a channel of zeros. These are the usual ones, folded.
REFERENCE_NAMES = {"ref", "vref", "reference", "cz", "fcz", "cpz", "m1", "m2", "e129", "e257"}


class ChannelVerdicts(NamedTuple):
    """What one second shows. `flags` are (channels,) for each reason.

    `band_rms` is (channels,) within `BAND_HZ`, and `band` is that band's (channels, bins) spectrum.
    `median_rms` is by type, of the channels that are not constant.

    Two more are (channels,). `is_doubtful` has those whose flag a sound channel gets in some
    seconds, as by a blink. `is_zeroed` has the flat ones that step between an offset and zero.
    """

    flags: dict[Reason, Flags]
    band_rms: Floats
    band: Phasors
    median_rms: dict[str, float]
    is_doubtful: Flags
    is_zeroed: Flags


class ChannelRules:
    """Judges the seconds of one set of channels, in their order.

    With `allow_reference`, a sole channel of zeros that has a reference's name is not flat.
    """

    def __init__(
        self, channels: Sequence[Channel], sfreq: float, *, allow_reference: bool = True
    ) -> None:
        self._sfreq = sfreq
        types = np.array([channel.type for channel in channels])
        self.rows_by_type = {
            str(kind): np.flatnonzero(types == kind) for kind in dict.fromkeys(types)
        }
        self._flat_rms = np.array(
            [FLAT_RMS.get(one.type, 0) if one.unit == si_unit(one.type) else 0 for one in channels]
        )
        self._first_rms: dict[str, list[float]] = {}  # by type: the median in its first seconds
        self._may_be_reference = np.array(
            [allow_reference and fold(channel.name) in REFERENCE_NAMES for channel in channels]
        )

    def judge(self, data: Floats) -> ChannelVerdicts:
        """Takes (channels, samples) in SI units, of half a second to a second."""
        highest = data.max(axis=1)
        lowest = data.min(axis=1)
        is_nan = np.asarray(~np.isfinite(highest) | ~np.isfinite(lowest))
        if is_nan.any():
            data = np.where(is_nan[:, None], 0, data)
        is_constant = (highest == lowest) | is_nan
        frequencies_hz, bins = spectrum(data, self._sfreq)
        in_band, in_mains, in_hiss = _bands(frequencies_hz)
        power = bins.real**2 + bins.imag**2
        band_rms, mains_rms, hiss_rms = np.sqrt([in_band, in_mains, in_hiss] @ power.T)
        band_rms[is_constant] = 0  # but for rounding, it is
        band = bins[:, in_band]

        is_flat = is_constant.copy()
        has_mains = np.zeros(len(data), bool)
        is_loose = np.zeros(len(data), bool)
        is_doubtful = np.zeros(len(data), bool)
        median_rms = {}
        for kind, rows_of_type in self.rows_by_type.items():
            rows = rows_of_type[~is_constant[rows_of_type]]
            if not len(rows):
                continue
            band_median = usual_rms(kind, band_rms[rows])
            median_rms[kind] = band_median
            has_right_unit = not self._began_too_small(kind, band_median)
            if has_right_unit:
                is_flat[rows] = band_rms[rows] < self._flat_rms[rows]
            # With few channels, only its size tells an amplifier's noise from a talker's EEG.
            if kind == "eeg" and (has_right_unit or len(rows) >= MANY_CHANNELS):
                is_flat[rows] |= is_amplifier_noise(band[rows], band_median)
            has_mains[rows] = mains_rms[rows] > _max_mains_rms(kind, band_median)
            if kind != "eeg":
                is_slight = mains_rms[rows] < SURE_MEG_MAINS_RATIO * band_median
                is_doubtful[rows] = has_mains[rows] & is_slight
            if kind == "eeg" and band_median > USUAL_EEG_V:
                is_loose[rows] = is_white_cap(band[rows])
            if len(rows) < MIN_TO_COMPARE:
                continue
            wide_rms = np.sqrt(band_rms[rows] ** 2 + mains_rms[rows] ** 2 + hiss_rms[rows] ** 2)
            wide_median = usual_rms(kind, wide_rms)
            is_flat[rows] |= band_rms[rows] < FLAT_RATIO * band_median
            has_mains[rows] |= mains_rms[rows] > NOISY_RATIO * wide_median
            alone = rows[stand_alone(kind, band[rows], band_rms[rows], band_median)]
            if len(alone):
                is_loose[alone] = True
                is_doubtful[alone] |= may_be_ocular(band[alone], band_rms[alone], band_median)
            is_loose[rows] |= hiss_rms[rows] > HISS_RATIO * wide_median

        has_mains &= mains_rms > band_rms  # white noise has half of its band's RMS there
        is_stuck = (share_at_rails(data) >= RAILING_SHARE) & ~is_flat
        # Beside an electrode's offset, zero is the highest or the lowest value, and yet no rail.
        is_zeroed = is_stuck.copy()
        is_zeroed[is_stuck] = (data[is_stuck] == 0).mean(axis=1) >= RAILING_SHARE
        is_flat |= is_zeroed
        flags = {
            Reason.NAN: is_nan,
            Reason.FLAT: is_flat & ~is_nan & ~self._is_reference(data, is_constant & ~is_nan),
            Reason.RAILING: is_stuck & ~is_zeroed,
            Reason.MAINS: has_mains & ~is_stuck,
            Reason.LOOSE: is_loose & ~is_stuck,
        }
        return ChannelVerdicts(flags, band_rms, band, median_rms, is_doubtful, is_zeroed)

    def _began_too_small(self, kind: str, median_rms: float) -> bool:
        """Takes the next second's RMS. A signal that fades later is dead, in whatever unit."""
        first_rms = self._first_rms.setdefault(kind, [])
        if len(first_rms) < JUDGED_SECONDS:
            first_rms.append(median_rms)
        return statistics.median(first_rms) < WRONG_UNIT_RMS.get(kind, 0)

    def _is_reference(self, data: Floats, is_constant: Flags) -> Flags:
        """Returns (channels,): the one with a reference's name that has been zero all along."""
        self._may_be_reference &= is_constant & (data[:, 0] == 0)
        is_alone = np.count_nonzero(self._may_be_reference) == 1 and len(data) > MIN_TO_COMPARE
        return np.asarray(self._may_be_reference & is_alone)


def band_rms_of(data: Floats, sfreq: float) -> Floats:
    """Returns (channels,) of a second: the RMS within `BAND_HZ`, or 0 if constant or not finite."""
    is_measured = np.isfinite(data).all(axis=1) & (data.max(axis=1) != data.min(axis=1))
    frequencies_hz, bins = spectrum(np.where(is_measured[:, None], data, 0), sfreq)
    in_band, _, _ = _bands(frequencies_hz)
    return np.asarray(np.linalg.norm(bins[:, in_band], axis=1))


def _max_mains_rms(kind: str, band_median: float) -> float:
    gross_rms = max(GROSS_MAINS_V, GROSS_MAINS_RATIO * band_median) if kind == "eeg" else np.inf
    return min(gross_rms, CAP_MAINS_RATIO * band_median)


def _bands(frequencies_hz: Floats) -> tuple[Flags, Flags, Flags]:
    """Returns (bins,) for `BAND_HZ`, for the mains, and for the rest above the band."""
    low_hz, high_hz = BAND_HZ
    in_band = (frequencies_hz.round() >= low_hz) & (frequencies_hz.round() <= high_hz)
    in_mains = abs(frequencies_hz[:, None] - MAINS_HZ).min(axis=1) < MAINS_WIDTH_HZ
    return in_band, in_mains, (frequencies_hz.round() > high_hz) & ~in_mains
