"""One participant's channels in a file, which may hold their partner's cap too."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from msgspec import structs

from dyadlink.assessment.amplitude import UnitCheck
from dyadlink.channel_names import two_caps_remark
from dyadlink.config.amplifiers_common import AnyAmplifier
from dyadlink.hardware.channels import apply_channel_keys, guess_positions
from dyadlink.hardware.scaled_source import ScaledSource
from dyadlink.replaying.brain_file import BrainFile
from dyadlink.signals import Floats, to_info

# Two caps in one file are told apart as Cz_1 and Cz_2, or as 1-Cz and 2-Cz.
CAP_MARKS = (r"_\d$", r"^\d-")
UNIT_REMEDY = (
    "In the column units, give the unit that the numbers are really in, such as uV; if that is "
    "right, check the gain, the reference and the ground."
)


class CapChannels(ScaledSource):
    """Some `rows` of a file as a `SeekableSource`, named without their cap's mark.

    The `montage` is applied to these alone, as it is to an amplifier's channels.
    """

    def __init__(self, file: BrainFile, rows: list[int], montage: str | Path | None) -> None:
        source = file.source
        self._source = source
        self._rows = rows
        self.n_samples: int | None = file.n_samples
        picked = [source.layout.channels[row] for row in rows]
        new_names = _without_cap_marks([channel.name for channel in picked])
        channels = tuple(structs.replace(one, name=new_names[one.name]) for one in picked)
        if source.info is None:
            info = to_info(channels, source.layout.sfreq)
            info["bads"] = [channel.name for channel in channels if channel.bad]
        else:
            info = mne.pick_info(source.info, rows, verbose="error")
            mne.rename_channels(info, new_names, verbose="error")
        layout = structs.replace(source.layout, channels=channels)
        scales = np.ones(len(rows))
        super().__init__(layout, info, scales, source.remarks)
        self.interpretation = replace(source.interpretation)
        self.redescribe(layout, info, scales, [])  # a type from ch_types is not guessed again
        if any(channel.type == "eeg" for channel in channels):
            apply_channel_keys(self, AnyAmplifier().model_copy(update={"montage": montage}))
        elif montage:  # copied down the column, to a row of MEG
            passed_over = [*self.interpretation.passed_over, "the montage, as there is no EEG"]
            self.interpretation.passed_over = passed_over
        if remark := two_caps_remark(channels):
            self.remarks.append(remark)
        guess_positions(self)
        self._check_unit(file.n_samples)

    def read(self, start: int, stop: int) -> Floats:
        """Returns (channels, samples) in SI units."""
        return self._source.read(start, stop)[self._rows]

    def _check_unit(self, n_samples: int) -> None:
        check = UnitCheck(self.layout.channels, self.layout.sfreq)
        step = math.ceil(self.layout.sfreq)
        for start in range(0, n_samples, step):
            texts = check.push(self.read(start, min(start + step, n_samples)))
            self.remarks += [f"{text} {UNIT_REMEDY}" for text in texts]
            if check.is_done:
                return


def _without_cap_marks(ch_names: Sequence[str]) -> dict[str, str]:
    """Returns each channel's new name. It differs if they carry the mark of just one cap."""
    for pattern in CAP_MARKS:
        marks = {match[0] for name in ch_names if (match := re.search(pattern, name))}
        renamed = {name: re.sub(pattern, "", name) for name in ch_names}
        are_unique = len(set(renamed.values())) == len(ch_names)
        if len(marks) == 1 and are_unique:
            return renamed
    return {name: name for name in ch_names}
