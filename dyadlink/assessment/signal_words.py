"""Says in a sentence what was wrong with a signal."""

from collections.abc import Collection

from dyadlink.assessment.amplitude import PLAUSIBLE_RMS, UNIT_REMEDY, Amplitude
from dyadlink.assessment.quality import Reason, SignalKind, SignalQuality
from dyadlink.text import join_names

# So many channels are named, and the rest counted.
MAX_NAMED = 8
SUBJECTS = {
    SignalKind.BRAIN: "The EEG or MEG of {}",
    SignalKind.VOICE: "The voice of {}",
    SignalKind.HEARD: "What {} heard",
    SignalKind.MARKERS: "The record of markers for {}",
    SignalKind.CLOCK: "The clock of {}",
}
LOOP_REMEDY = "Restart the device, and the program or driver that reads it."
PREDICATES = {
    Reason.MISSING: "is missing",
    Reason.NAN: "is missing (a pause in a file, or NaN or infinity)",
    Reason.FLAT: "is flat",
    Reason.RAILING: "is at the end of the amplifier's range",
    Reason.CLIPPED: "is clipped",
    Reason.SILENT: "is silent",
    Reason.MAINS: "is swamped by mains hum",
    Reason.LOOSE: "is as noisy as loose electrodes",
    Reason.UNIFORM: "has one signal in every channel, like an amplifier's test signal",
    Reason.LOOPED: "repeats one block of samples again and again",
    Reason.MISTIMED: "may be mistimed",
    Reason.DUPLICATE: "has the same samples as that of {}",
    Reason.MARKED: "was marked bad by an operator",
    Reason.MUTED: "has no other participant in it",
}


def describe_stretches(quality: SignalQuality, reasons: Collection[Reason]) -> list[str]:
    """Returns a sentence for each of these reasons that spoils the whole signal at some time."""
    title = SUBJECTS[quality.kind].format(quality.participant)
    sentences = []
    for reason, seconds in quality.unusable_s.items():
        if reason not in reasons:
            continue
        stretches = [stretch for stretch in quality.stretches if stretch.reason is reason]
        others = join_names(dict.fromkeys(stretch.other for stretch in stretches))
        length = f"{seconds:.1f} s" if round(seconds, 1) else "under 0.1 s"
        sentences.append(
            f"{title} {PREDICATES[reason].format(others)} for {length} of "
            f"{quality.seconds:.1f}, first at {stretches[0].start_s:.1f} s."
        )
    return sentences


def describe_amplitudes(quality: SignalQuality) -> list[str]:
    """Returns a text with the remedy, if the signal has a size that no head gives."""
    if not quality.odd_amplitudes:
        return []
    sizes = [
        Amplitude(PLAUSIBLE_RMS[odd.channel_type], odd.rms, True).describe()
        for odd in quality.odd_amplitudes
    ]
    title = SUBJECTS[quality.kind].format(quality.participant)
    return [" ".join([f"{title} is most likely in the wrong unit.", *sizes, UNIT_REMEDY])]


def describe_channels(quality: SignalQuality) -> list[str]:
    """Returns a sentence on the channels that are bad as a whole, if there are any."""
    named = [f"{one.name} ({one.reasons[0]})" for one in quality.bad_channels]
    if not named:
        return []
    return [f"These channels of {quality.participant} are bad: {join_names(named, MAX_NAMED)}."]
