"""Checks that channels have the amplitude of EEG or MEG, and finds the flat and noisy ones."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dyadlink.check.findings import MAX_NAMED, CheckFinding
from dyadlink.signals import Channel, Floats, si_unit
from dyadlink.text import join_names


class PlausibleRms(NamedTuple):
    """The RMS that a median channel can have, from a sensor's own noise to a poor recording.

    `least` and `most` are in `unit`, which is `in_si` SI units.
    """

    title: str
    unit: str
    in_si: float
    least: float
    most: float


PLAUSIBLE_RMS = {
    "eeg": PlausibleRms("EEG", "\u00b5V", 1e-6, 0.1, 1000),
    "mag": PlausibleRms("magnetometer", "fT", 1e-15, 5, 200_000),
    "grad": PlausibleRms("gradiometer", "fT/cm", 1e-13, 2, 10_000),
}
# Above slow drifts, and below the mains.
BAND_HZ = (2, 40)
# RMS relative to the median channel of the type. Next to the reference, a good one has about 0.2.
FLAT_RATIO = 0.03
NOISY_RATIO = 6.0
# Fewer than this have no useful median.
MIN_TO_COMPARE = 3


def evaluate_channels(
    subject: str, channels: Sequence[Channel], data: Floats, sfreq: float, table: str
) -> Iterator[CheckFinding]:
    """Takes at least a second of (channels, samples) in SI units.

    `table` names the section of the session file in which bad channels are listed.
    """
    band_rms, wide_rms = _rms(data, sfreq)
    is_flat = ~(wide_rms > 0)
    is_noisy = np.zeros(len(channels), bool)
    for kind in dict.fromkeys(channel.type for channel in channels):
        is_of_kind = np.array([channel.type == kind for channel in channels])
        rows = np.flatnonzero(is_of_kind & ~is_flat)
        if not len(rows):
            continue
        median_rms = float(np.median(band_rms[rows]))
        if len(rows) >= MIN_TO_COMPARE:
            is_flat[rows] = band_rms[rows] < FLAT_RATIO * median_rms
            is_noisy[rows] = band_rms[rows] > NOISY_RATIO * median_rms
            is_noisy[rows] |= wide_rms[rows] > NOISY_RATIO * np.median(wide_rms[rows])
        if kind in PLAUSIBLE_RMS:
            has_unit = all(channels[row].unit == si_unit(kind) for row in rows.tolist())
            yield _evaluate_amplitude(subject, PLAUSIBLE_RMS[kind], median_rms, has_unit)

    for word, is_bad in (("Flat", is_flat), ("Noisy", is_noisy)):
        if names := [channels[row].name for row in np.flatnonzero(is_bad).tolist()]:
            yield CheckFinding(
                "failed",
                subject,
                f"{word}: {join_names(names, MAX_NAMED)}. Check their contacts and leads, or "
                f"list them as bad_channels under [{table}].",
            )
    if not (is_flat | is_noisy).any():
        yield CheckFinding("ok", subject, f"None of {len(channels)} channels is flat or noisy.")


def _rms(data: Floats, sfreq: float) -> tuple[Floats, Floats]:
    """Returns (channels,) RMS within `BAND_HZ`, and (channels,) RMS from its lower edge up.

    The second includes the mains. Both are by Welch's method with Hann windows of a second that
    overlap by half, and with the median across windows, which a blink does not affect. A window
    that holds a NaN counts as flat.
    """
    length = max(2, round(sfreq))
    frequencies_hz = np.fft.rfftfreq(length, 1 / sfreq)
    low_hz, high_hz = BAND_HZ
    is_above_drift = frequencies_hz >= low_hz
    bands = np.array([is_above_drift & (frequencies_hz <= high_hz), is_above_drift])  # (2, bins)
    window = np.hanning(length + 1)[:-1]

    powers = []  # (windows, 2, channels)
    for start in range(0, data.shape[1] - length + 1, length // 2):
        segment = data[:, start : start + length].astype(float)
        segment[~np.isfinite(segment).all(axis=1)] = 0
        without_offset = segment - segment[:, :1]
        spectrum = np.abs(np.fft.rfft(without_offset * window)) ** 2
        powers.append(bands @ spectrum.T * 2 / length / (window @ window))
    band_rms, wide_rms = np.sqrt(np.median(powers, axis=0))
    return band_rms, wide_rms


def _evaluate_amplitude(
    subject: str, plausible: PlausibleRms, rms: float, has_unit: bool
) -> CheckFinding:
    remedy = 'Give the amplifier\'s section the unit that it really sends, as in units = "uV"'
    if not has_unit:
        text = (
            f"The {plausible.title} channels have no known unit; their RMS is {rms:.3g}. {remedy}."
        )
        return CheckFinding("failed", subject, text)
    shown = rms / plausible.in_si
    text = f"The median {plausible.title} channel has an RMS of {shown:.3g} {plausible.unit}"
    if plausible.least <= shown <= plausible.most:
        return CheckFinding("ok", subject, f"{text}.")
    return CheckFinding(
        "failed",
        subject,
        f"{text}, where {plausible.least:g} to {plausible.most:g} is plausible. {remedy}; if "
        "that is right, check the gain, the reference and the ground.",
    )
