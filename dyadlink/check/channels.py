"""Whether a participant's channels have the size of EEG or MEG, and which are flat or noisy."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dyadlink.check.findings import MAX_NAMED, CheckFinding
from dyadlink.signals import Channel, Floats, si_unit
from dyadlink.text import join_names


class Size(NamedTuple):
    """The range of the median channel, from a sensor's own noise to a bad day, in `unit`."""

    title: str
    unit: str
    in_si: float
    least: float
    most: float


SIZES = {
    "eeg": Size("EEG", "\u00b5V", 1e-6, 0.1, 1000),
    "mag": Size("magnetometer", "fT", 1e-15, 5, 200_000),
    "grad": Size("gradiometer", "fT/cm", 1e-13, 2, 10_000),
}
BAND_HZ = (2, 40)
# Against the median channel of its type. Next to the reference, a good one has about a fifth.
FLAT_RATIO = 0.03
NOISY_RATIO = 6.0
# Fewer than this have no median to be judged by.
MIN_TO_COMPARE = 3


def judge_channels(
    subject: str, channels: Sequence[Channel], data: Floats, sfreq: float, table: str
) -> Iterator[CheckFinding]:
    """Takes at least a second of (channels, samples). `table` is where bad channels are listed."""
    usual, whole = _levels(data, sfreq)
    is_flat = ~(whole > 0)
    is_noisy = np.zeros(len(channels), bool)
    for kind in dict.fromkeys(channel.type for channel in channels):
        rows = np.flatnonzero(np.array([channel.type == kind for channel in channels]) & ~is_flat)
        if len(rows) >= MIN_TO_COMPARE:
            is_flat[rows] = usual[rows] < FLAT_RATIO * np.median(usual[rows])
            is_noisy[rows] = usual[rows] > NOISY_RATIO * np.median(usual[rows])
            is_noisy[rows] |= whole[rows] > NOISY_RATIO * np.median(whole[rows])
        if len(rows) and kind in SIZES:
            known = all(channels[row].unit == si_unit(kind) for row in rows.tolist())
            yield _judge_size(subject, SIZES[kind], float(np.median(usual[rows])), known)
    for word, is_so in (("Flat", is_flat), ("Noisy", is_noisy)):
        if names := [channel.name for channel, bad in zip(channels, is_so, strict=True) if bad]:
            yield CheckFinding(
                "failed",
                subject,
                f"{word}: {join_names(names, MAX_NAMED)}. Check their contacts and leads, or "
                f"list them as bad_channels under [{table}].",
            )
    if not (is_flat | is_noisy).any():
        yield CheckFinding("ok", subject, f"None of {len(channels)} channels is flat or noisy.")


def _levels(data: Floats, sfreq: float) -> tuple[Floats, Floats]:
    """Each channel's RMS in BAND_HZ, and above its lower edge, where the mains is too.

    They are those of its median second, which a blink leaves alone. What is no number gives 0.
    """
    length = max(2, round(sfreq))
    hz = np.fft.rfftfreq(length, 1 / sfreq)
    window = np.hanning(length + 1)[:-1]
    bins = np.array([(hz >= BAND_HZ[0]) & (hz <= BAND_HZ[1]), hz >= BAND_HZ[0]])
    powers = []
    for start in range(0, data.shape[1] - length + 1, length // 2):
        piece = data[:, start : start + length].astype(float)
        piece[~np.isfinite(piece).all(axis=1)] = 0
        spectrum = np.abs(np.fft.rfft((piece - piece[:, :1]) * window)) ** 2
        powers.append(bins @ spectrum.T * 2 / length / (window @ window))
    usual, whole = np.sqrt(np.median(powers, axis=0))
    return usual, whole


def _judge_size(subject: str, size: Size, level: float, has_unit: bool) -> CheckFinding:
    remedy = 'Give the amplifier\'s table the unit that it really sends, as in units = "uV"'
    if not has_unit:
        text = f"The {size.title} channels have no known unit; their RMS is {level:.3g}. {remedy}."
        return CheckFinding("failed", subject, text)
    shown = level / size.in_si
    text = f"The median {size.title} channel has an RMS of {shown:.3g} {size.unit}"
    if size.least <= shown <= size.most:
        return CheckFinding("ok", subject, f"{text}.")
    return CheckFinding(
        "failed",
        subject,
        f"{text}, where {size.least:g} to {size.most:g} is plausible. {remedy}; if that is right, "
        "check the gain, the reference and the ground.",
    )
