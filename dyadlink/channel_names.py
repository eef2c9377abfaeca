"""What a channel's name says of its type. Most formats and programs call every channel EEG.

A counter, a trigger or a copy of the sound among the electrodes would pass for synchrony.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from msgspec.structs import replace

from dyadlink.signals import BRAIN_TYPES, Channel
from dyadlink.text import fold, quote

if TYPE_CHECKING:
    import mne

# What comes before a name: the number of a BioSemi box, and EDF's or Emotiv's word for any input.
PREFIX = re.compile(r"^(\d+-)?(eeg[\s._-]+(?=\D))?")
# A run of letters with its number.
WORD = re.compile(r"([^\W\d_]+)[\s_-]?(\d*)")
# The whole names of trigger channels, as their words without a separator.
TRIGGER_NAME = re.compile(
    r"(trig(ger)?s?|trg|status|stim?|markers?|uppt)(stream|channel|valueint)?\d*(box\d)?"
)
# One word of these, with any number, gives the type. The first type that fits counts.
WORDS_BY_TYPE = {
    "eog": r".*eog.*|[hv]eo[lrud]?|[lr]oc|io|[ils]o[12]|[hv]og|[lr][hv]e",
    "ecg": r".*e[ck]g.*",
    "emg": r".*emg.*|chin|zygo(maticus)?|corr(ugator)?|masseter",
    "misc": "|".join(
        (
            # Auxiliary inputs. With no number, "ERG" is an electrode in the ear, and Ana a person.
            r"(right|left)?aux.*|erg\d|ergo|aib|ana\d|analog.*|adc|dc\d+|misc|other|sensor[a-z]+",
            r"ain?\d|uadc|line(in|\d)",
            # Sound and light.
            r".*audio.*|sound.*|(left|right)?(aud|mic|microphone|mi[ck]ro(fon)?)(left|right|in|[lrab])?|stereo",
            r"speech|voice|envelope|loudness|pitch|(head|ear)phones?|stimtra[ck]+|stimulus",
            r"photo.*|photic|diode|light|lux|ldr",
            # The rest of the body.
            r"gsr.*|eda|scr|skin.*|resp.*|breath.*|airflow|flow|thor(ax)?|chest|abd(o|omen)?|snore",
            r"plet.*|ppg.*|bvp|pulse.*|heart.*|hr|hrv|ibi|s[ap]o2|(et)?co2|temp|temperature",
            r"gaze.*|pupil.*|eye.*|blinks?|cardiac|belt|egg|laryngo.*|force|button",
            r"atmung|atem|puls|augen?",
            # Movement.
            r"acc.*|gyro.*|mag[xyz]|magnetometer|quat.*|imu|mot|motion",
            # The amplifier's own state, and Emotiv's measures of each contact.
            r".*counter.*|packet.*|package.*|sample.*|seq|sequence|index|time|.*timestamp.*",
            r"batt.*|validation|interpolat.*|rssi|saturation|cq|eq|.*quality.*|imp|impedance.*",
            r"frames?|clock|ramp|saw(tooth)?|pow",
            # Events that are no plain trigger codes.
            r".*trigger.*|.*marker.*|d?trig|status|mark\d|mkidx|events?|ttl|din|dio|di\d|digi(tal)?|sync.*",
            r"digi(tal)?(in|out)(put)?",
        )
    ),
}
PATTERNS_BY_TYPE = {kind: re.compile(rf"({words})\d*") for kind, words in WORDS_BY_TYPE.items()}
# Whole names: Brain Products' accelerometers, Nihon Kohden's copies of its reference, a compass,
# the ground, the common mode, and Mark, who beside an electrode's name is a person.
MISC_NAME = re.compile(
    r"[xyz][\s_-]?dir\b.*|pol \$.*|mag[\s._-][xyz]|(gnd|ground|cms?|drl)(-\w+)?|marks?"
)
# Inputs that take any electrode. OpenBCI's "EXG Channel 0" is not among them: that is its EEG.
SPARE_INPUT = re.compile(r"(exg|bip|bipolar|pol)\d*|ex\d+")
# The sites of the 10-05 system and the mastoids, or a bank's letter and a number.
ELECTRODE = re.compile(r"[acfimnopt]{1,3}(\d{1,2}h?|z)|[a-hlr]\d{1,3}")
# A name's first or last part, which may say whose cap it is: 2-Cz, Cz_2, Ana_Cz, Cz (2).
CAP_MARKS = (re.compile(r"^[^\W_]+[\s_.:-]+"), re.compile(r"[\s_.:(-]+[^\W_]+\)?$"))


def type_by_name(name: str) -> str:
    """Returns the MNE type that a name implies: "eeg" for any name that says nothing else."""
    return _named_type(name) or ("misc" if is_spare_input(name) else "eeg")


def is_spare_input(name: str) -> bool:
    """Whether the name says only which socket it is, as "EXG3" and "BIP12" do."""
    words = _words(name)
    if _named_type(name) or "channel" in "".join(words):
        return False
    if len(words) > 1 and words[0] == "pol":  # Nihon Kohden's word for whatever is not routine
        return not ELECTRODE.fullmatch(words[1])
    return any(SPARE_INPUT.fullmatch(word) for word in words)


def is_electrode(name: str) -> bool:
    """Whether the name is that of a place on the head."""
    return bool(ELECTRODE.fullmatch(fold(name)))


def typed_by_name(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """Returns the channels, with the type that its name implies for each that is called EEG.

    Spare inputs stay EEG where there is no other brain data. A `misc` channel with the name of a
    trigger channel becomes `stim`. The caller must leave the values of a `stim` channel unscaled.
    """
    typed = [_typed(channel) for channel in channels]
    if any(channel.type in BRAIN_TYPES for channel in typed):
        return tuple(typed)
    return tuple(
        old if is_spare_input(old.name) else new for old, new in zip(channels, typed, strict=True)
    )


def guessed_names(channels: Sequence[Channel]) -> list[str]:
    """Returns the names of the channels that are typed by name."""
    return [channel.name for channel in channels if channel.is_typed_by_name]


def two_caps_remark(channels: Sequence[Channel]) -> str | None:
    """Returns a sentence if most electrodes are among one person's EEG twice, under two marks."""
    names = [channel.name for channel in channels if channel.type == "eeg"]
    folded = [fold(name).removeprefix("eeg ") for name in names]
    for mark in CAP_MARKS:
        stems = [_without_prefix(mark.sub("", name)) for name in folded]
        counts = Counter(filter(ELECTRODE.fullmatch, stems))
        twins = [stem for stem, count in counts.items() if count > 1]
        # In Fp1-A1, F3-A1, Fp2-A2 and F4-A2, it is the reference that is repeated.
        marks = {"".join(mark.findall(name)) for name in folded}
        if 2 * len(twins) > len(counts) and len(twins) >= len(marks) > 1:
            first = stems.index(twins[0])
            second = stems.index(twins[0], first + 1)
            return (
                f"The channels seem to be those of two caps, as {quote(names[first])} and "
                f"{quote(names[second])} are one place. If so, give each person their channels."
            )
    return None


def names_a_place(name: str) -> bool:
    """Whether the name is an electrode's, with or without the mark of its cap."""
    stems = [name, *(mark.sub("", name) for mark in CAP_MARKS)]
    return any(ELECTRODE.fullmatch(_without_prefix(stem).rstrip(".")) for stem in stems)


def with_named_types(info: "mne.Info", channels: Sequence[Channel]) -> "mne.Info":
    """Returns `info`, or a copy in which those `channels` that are typed by name have that type."""
    types = {channel.name: channel.type for channel in channels if channel.is_typed_by_name}
    return with_types(info, types) if types else info


def with_types(info: "mne.Info", types: Mapping[str, str]) -> "mne.Info":
    """Returns a copy of `info` with new `types`, which go by channel name."""
    info = info.copy()
    with info._unlock():  # a projector over a channel that has changed its type would be wrong
        info["projs"] = [
            projector
            for projector in info["projs"]
            if types.keys().isdisjoint(projector["data"]["col_names"])
        ]
    info.set_channel_types(dict(types), on_unit_change="ignore", verbose="error")
    return info


def _typed(channel: Channel) -> Channel:
    if channel.is_type_stated or channel.type not in ("eeg", "misc"):
        return channel
    kind = type_by_name(channel.name)
    if kind == "stim":
        return replace(channel, type=kind, unit="none", coil_type=None, is_typed_by_name=True)
    if kind == "eeg" or channel.type == "misc":
        return channel
    return replace(channel, type=kind, coil_type=None, is_typed_by_name=True)


def _words(name: str) -> list[str]:
    return [letters + number for letters, number in WORD.findall(_without_prefix(name))]


def _without_prefix(name: str) -> str:
    return PREFIX.sub("", fold(name))


def _named_type(name: str) -> str | None:
    words = _words(name)
    if TRIGGER_NAME.fullmatch("".join(words)):
        return "stim"
    for kind, pattern in PATTERNS_BY_TYPE.items():
        if any(pattern.fullmatch(word) for word in words):
            return kind
    return "misc" if MISC_NAME.fullmatch(_without_prefix(name)) else None
