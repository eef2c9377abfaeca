"""Checks that channels have the amplitude of EEG or MEG, and names those that look bad."""

from collections.abc import Iterator, Sequence

import numpy as np

from dyadlink.assessment.channels import PLAUSIBLE_RMS, ChannelRules, PlausibleRms
from dyadlink.assessment.quality import Reason
from dyadlink.check.findings import MAX_NAMED, CheckFinding
from dyadlink.signals import Channel, Floats, si_unit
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
    # A dead Cz looks like a reference, and now is the time for the operator to tell which it is.
    rules = ChannelRules(channels, sfreq, allow_reference=False)
    length = max(2, round(sfreq))
    starts = range(0, data.shape[1] - length + 1, length // 2)
    seconds = [rules.judge(data[:, start : start + length]) for start in starts]

    band_rms = np.median([second.band_rms for second in seconds], axis=0)
    for kind, rows_of_type in rules.rows_by_type.items():
        rows = rows_of_type[band_rms[rows_of_type] > 0]
        if len(rows) and kind in PLAUSIBLE_RMS:
            has_unit = all(channels[row].unit == si_unit(kind) for row in rows.tolist())
            median_rms = float(np.median(band_rms[rows]))
            yield _evaluate_amplitude(subject, PLAUSIBLE_RMS[kind], median_rms, has_unit)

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
