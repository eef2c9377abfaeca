"""Has MNE read the trigger codes of an EDF, BDF or GDF file as they were written.

Many writers scale a trigger channel like any other, so that the code 3 is stored as 2.98. In the
channels that it names as triggers, MNE drops the fraction, and in BDF it ignores the scale.
"""

import mne
import numpy as np

from dyadlink.hardware.files.edf import TRIGGER_MASK, EdfRecords, has_records
from dyadlink.hardware.files.pauses import is_one_file

# MNE truncates towards 0 and then masks. With this added, it rounds negative codes too.
ROUNDING_OFFSET = 128 * (TRIGGER_MASK + 1) + 0.5
# BioSemi's Status holds bits, though it may state the EEG's scale of 1/32. Codes of 16 bits that
# were stretched over 24 have a finer one than this.
MAX_BDF_STEP = 1 / 64


def with_whole_codes(raw: mne.io.BaseRaw, name: str) -> tuple[mne.io.BaseRaw, list[str]]:
    """Returns `raw`, or a copy that reads the right codes, and a remark if it is too late."""
    if not has_records(raw):
        return raw, []
    scales = [_true_scales(raw, part) for part in range(len(raw.filenames))]
    if not any(scales):
        return raw, []
    if raw.preload:
        return raw, [
            f"{name} has scaled trigger codes, some of which MNE gets wrong as it loads them. Give "
            "the file's path, or a Raw that is not preloaded."
        ]
    raw = raw.copy()
    for header, by_channel in zip(raw._raw_extras, scales, strict=True):
        for channel, (step, offset) in by_channel.items():
            header["cal"][channel] = step
            header["offsets"][channel] = offset + ROUNDING_OFFSET
    return raw, []


def _true_scales(raw: mne.io.BaseRaw, part: int) -> dict[int, tuple[float, float]]:
    """Returns the step and the offset of each trigger channel that MNE would misread in a file."""
    header = raw._raw_extras[part]
    scales = {}
    for channel in set(header["stim_channel_idxs"]).intersection(raw._read_picks[part]):
        step = header["cal"][channel]
        offset = header["offsets"][channel]
        if header["subtype"] == "bdf" and is_one_file(raw):
            step, offset = _bdf_scale(raw, channel)
        if step % 1 or offset % 1:
            scales[channel] = (step, offset)
    return scales


def _bdf_scale(raw: mne.io.BaseRaw, channel: int) -> tuple[float, float]:
    """Returns the stated step and offset if they make a code of each stored number, else 1, 0."""
    header = raw._raw_extras[0]
    physical_min = header["physical_min"][channel]
    digital_min = header["digital_min"][channel]
    digital_range = header["digital_max"][channel] - digital_min
    step = (header["physical_max"][channel] - physical_min) / (digital_range or np.inf)
    if not 0 < step < MAX_BDF_STEP:
        return 1.0, 0.0
    offset = physical_min - digital_min * step
    values = np.unique(EdfRecords(raw).stored(channel)) * step + offset
    codes = np.rint(values)
    are_codes = (abs(values - codes) <= step).all() and np.diff(codes).all()
    return (step, offset) if are_codes else (1.0, 0.0)
