"""Checks that channels have the amplitude of EEG or MEG, and names those that look bad."""

from collections.abc import Iterator, Sequence

import numpy as np

from dyadlink.assessment.amplitude import UNIT_REMEDY, Amplitude, median_amplitudes
from dyadlink.assessment.channels import ChannelRules
from dyadlink.assessment.loops import has_loop
from dyadlink.assessment.quality import Reason
from dyadlink.assessment.signal_words import LOOP_REMEDY, PREDICATES
from dyadlink.check.findings import MAX_NAMED, CheckFinding
from dyadlink.signals import Channel, Floats
from dyadlink.text import join_names

REASONS_BY_WORD = {
    "Flat": (Reason.FLAT, Reason.NAN),
    "Railing": (Reason.RAILING,),
    "Noisy": (Reason.MAINS, Reason.LOOSE),
}


def evaluate_channels(
    subject: str, channels: Sequence[Channel], data: Floats, sfreq: float, table: str
) -> Iterator[CheckFinding]:
    """Takes at least a second of (channels, samples) in SI units.

    A channel is bad if it is so in most of the seconds, which overlap by half. `table` names the
    section of the session file in which bad channels are listed.
    """
    if has_loop(data, sfreq):
        yield CheckFinding(
            "failed", subject, f"The signal {PREDICATES[Reason.LOOPED]}. {LOOP_REMEDY}"
        )
        return
    # A dead Cz looks like a reference, and now is the time for the operator to tell which it is.
    rules = ChannelRules(channels, sfreq, allow_reference=False)
    length = max(2, round(sfreq))
    starts = range(0, data.shape[1] - length + 1, length // 2)
    seconds = [rules.judge(data[:, start : start + length]) for start in starts]

    for amplitude in median_amplitudes(channels, np.array([one.band_rms for one in seconds])):
        yield _evaluate_amplitude(subject, amplitude)

    is_any_bad = False
    for word, reasons in REASONS_BY_WORD.items():
        flags = [[second.flags[reason] for reason in reasons] for second in seconds]
        is_bad = np.any(flags, axis=1).mean(axis=0) > 0.5
        if names := [channels[row].name for row in np.flatnonzero(is_bad).tolist()]:
            is_any_bad = True
            yield CheckFinding(
                "failed",
                subject,
                f"{word}: {join_names(names, MAX_NAMED)}. Check their contacts and leads, or "
                f"list them as bad_channels under [{table}].",
            )
    if not is_any_bad:
        yield CheckFinding("ok", subject, f"None of {len(channels)} channels is flat or noisy.")


def _evaluate_amplitude(subject: str, amplitude: Amplitude) -> CheckFinding:
    if not amplitude.has_unit:
        text = (
            f"The {amplitude.plausible.title} channels have no known unit; their RMS is "
            f"{amplitude.rms:.3g}. Give the amplifier's section the unit that it really sends, as "
            'in units = "uV".'
        )
        return CheckFinding("failed", subject, text)
    if amplitude.is_plausible:
        return CheckFinding("ok", subject, amplitude.describe())
    return CheckFinding("failed", subject, f"{amplitude.describe()} {UNIT_REMEDY}")
