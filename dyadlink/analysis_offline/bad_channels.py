"""Finds bad channels: in EEG by PREP's criteria, with PyPREP, and in MEG by their amplitude."""

import mne
import numpy as np
from pyprep import NoisyChannels

from dyadlink.errors import DyadlinkError
from dyadlink.signals import BRAIN_TYPES

# The criteria compare channels with each other. On a sparser cap, good ones are unlike the rest.
MIN_FOR_DEVIATION = 8
MIN_FOR_CORRELATION = 24
# PREP tests flatness in volts, and exported data need not be in volts. They are scaled to this.
TYPICAL_EEG_SD_V = 1e-5
# An MEG channel is bad if its log amplitude is this many robust standard deviations from the
# median, which is PREP's limit, and its amplitude is also off by this factor.
MAX_DEVIATION = 5.0
MIN_AMPLITUDE_FACTOR = 3
# For a normal distribution, the standard deviation over the median absolute deviation.
SD_PER_MAD = 1.4826
# Keeps the logarithm of a flat channel finite.
MIN_AMPLITUDE = 1e-30
MAX_BAD_FRACTION = 0.3


def find_bad_channels(sample: mne.io.RawArray) -> list[str]:
    """Returns the channels that were marked bad already, and those that are found to be."""
    bads = [
        *sample.info["bads"],
        *_find_bad_eeg(sample),
        *_find_bad_meg(sample, "mag"),
        *_find_bad_meg(sample, "grad"),
    ]
    refuse_too_many_bads(sample.info, bads)
    return list(dict.fromkeys(bads))


def refuse_too_many_bads(info: mne.Info, bads: list[str]) -> None:
    types = zip(info.ch_names, info.get_channel_types(), strict=True)
    eeg_and_meg = {name for name, ch_type in types if ch_type in BRAIN_TYPES}
    n_bad = len(eeg_and_meg.intersection(bads))
    if n_bad > MAX_BAD_FRACTION * len(eeg_and_meg):
        raise DyadlinkError(
            f"{n_bad} of {len(eeg_and_meg)} channels are bad. Look at the recording; if it is "
            "clean already, give --no-clean."
        )


def _find_bad_eeg(sample: mne.io.RawArray) -> list[str]:
    if len(_good_picks(sample, "eeg")) < MIN_FOR_DEVIATION:
        return []
    eeg = sample.copy().pick("eeg", exclude="bads")
    eeg._data *= TYPICAL_EEG_SD_V / np.median(eeg._data.std(axis=1))
    noisy = NoisyChannels(eeg, do_detrend=False)
    noisy.find_bad_by_deviation()
    if len(eeg.ch_names) >= MIN_FOR_CORRELATION:
        noisy.find_bad_by_correlation()
    return sorted(map(str, noisy.get_bads()))


def _find_bad_meg(sample: mne.io.RawArray, ch_type: str) -> list[str]:
    picks = _good_picks(sample, ch_type)
    if len(picks) < MIN_FOR_DEVIATION:
        return []
    log_amplitudes = np.log(np.median(abs(sample._data[picks]), axis=1) + MIN_AMPLITUDE)
    deviations = abs(log_amplitudes - np.median(log_amplitudes))
    limit = max(np.log(MIN_AMPLITUDE_FACTOR), MAX_DEVIATION * SD_PER_MAD * np.median(deviations))
    return [sample.ch_names[pick] for pick in picks[deviations > limit]]


def _good_picks(sample: mne.io.RawArray, ch_type: str) -> np.ndarray:
    is_of_type = np.array(sample.get_channel_types()) == ch_type
    return np.flatnonzero(is_of_type & ~np.isin(sample.ch_names, sample.info["bads"]))
