"""Checks two rows of a dyad against each other: their channels, clocks, offsets and triggers."""

from dyadlink.analysis_offline.sources.listed_recording import ListedRecording, marker_key
from dyadlink.analysis_offline.sources.shared_markers import find_marker_lag, times_by_text
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.timeline import ROUNDING_S
from dyadlink.signals import BRAIN_TYPES, Floats
from dyadlink.text import quote


def check_pair(one: ListedRecording, other: ListedRecording) -> list[str]:
    """Refuses what cannot be right of two rows. Returns a warning on what may be wrong."""
    if not one.entry.shares_file(other.entry):
        return _check_markers(one, other)
    return _check_shared_channels(one, other) or _check_offsets(one, other)


def _check_shared_channels(one: ListedRecording, other: ListedRecording) -> list[str]:
    """Refuses one brain for two people, unless one is shifted, as people do for a control.

    Whether two ranges overlap shows only once the file has named its channels.
    """
    channels = one.file.source.layout.channels
    rows = sorted(set(one.rows).intersection(other.rows))
    if one.file.stream_number != other.file.stream_number:
        return []
    shared = [channels[row].name for row in rows if channels[row].type in BRAIN_TYPES]
    if not shared:
        return []
    fault = f"{_both(one, other)} would share channel {quote(shared[0])} of {one.entry.brain}"
    shift_s = abs(one.alignment.offset_s - other.alignment.offset_s)
    if shift_s <= ROUNDING_S:
        raise DyadlinkError(f"{fault}. Give each channels of their own.")
    return [
        f"{fault}, {shift_s:.4g} s apart. That is guessed to be a control: it says nothing about "
        "two people."
    ]


def _check_offsets(one: ListedRecording, other: ListedRecording) -> list[str]:
    """Data in one clock need one offset, and streams of an XDF file in two clocks need two."""
    if one.entry.audio_copy and other.entry.audio_copy:
        return []
    shift_s = abs(one.alignment.offset_s - other.alignment.offset_s)
    if one.file.clock == other.file.clock:
        if shift_s <= ROUNDING_S:
            return []
        return [
            f"{_both(one, other)} are in one clock in {one.file.name}, but their offsets move them "
            f"{shift_s:.4g} s apart. Unless that is meant, give offset_s or audio_copy in one row "
            "only."
        ]
    if not shift_s and None not in (one.file.clock, other.file.clock):
        raise DyadlinkError(
            f"In {one.entry.brain}, the streams of {_both(one, other)} are timestamped in two "
            "clocks that nothing relates. Give each an audio_copy, or an offset_s of their own."
        )
    return []


def _check_markers(one: ListedRecording, other: ListedRecording) -> list[str]:
    """A marker that begins the turns of both rows is each file's own, and shows nothing."""
    if not (one.may_have_markers and other.may_have_markers):
        return []
    own_turns = set(map(marker_key, one.entry.turn_marker))
    other_turns = set(map(marker_key, other.entry.turn_marker))
    unshared = own_turns & other_turns
    lag = find_marker_lag(
        _marker_times(one, unshared),
        _marker_times(other, unshared),
        named=own_turns | other_turns,
        period_s=1 / min(one.sfreq, other.sfreq),
    )
    if lag is None:
        return []
    name = other.entry.participant
    amount = f"{abs(lag.lag_s):.3f} s {'later' if lag.lag_s > 0 else 'earlier'}"
    remedy = f"If {one.entry.participant} is aligned, add {lag.lag_s:.3f} to {name}'s offset_s."
    if other.entry.audio_copy:
        remedy = f"Check the alignment of {one.entry.participant}, and the audio_copy of {name}."
    if not lag.is_constant:
        amount = f"up to {amount}"
        remedy = "They drift, or one lost samples: give each an audio_copy, or list shorter parts."
    return [
        f"The files of {_both(one, other)} seem not to be aligned: both hold the same "
        f"{lag.n_shared:,} markers, but those of {name} come {amount}. {remedy}"
    ]


def _marker_times(recording: ListedRecording, unshared: set[str]) -> dict[str, Floats]:
    keyed = [(time_s, marker_key(text)) for time_s, text in recording.aligned_markers()]
    return times_by_text((time_s, key) for time_s, key in keyed if key not in unshared)


def _both(one: ListedRecording, other: ListedRecording) -> str:
    return f"{one.entry.participant} and {other.entry.participant}"
