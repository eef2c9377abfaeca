"""Which LSL streams carry markers, and which markers their samples make: live and in XDF files."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from dyadlink.hardware.lsl.resolve import LslStream, is_this_computer
from dyadlink.text import as_it_looks, fold, quote

# Each of these matches a whole type, in lower case and without what is no letter.
MARKER_TYPE = re.compile(r".*(marker|event|trigger).*|trig|stims?|ttl|annotations?")
# With a sampling rate, these may as well be a waveform.
IRREGULAR_MARKER_TYPE = re.compile(r"|stimul.*|respons.*|key.*|button.*|codes?|cues?|labels?")
SIGNAL_TYPE = re.compile(
    r".*(gaze|pupil|eye|mocap|position|audio|video|heart|quality|impedance|battery).*"
    r"|.*(track|frame|counter).*"
    r"|e[ceomkx]g|meg|f?nirs|eda|gsr|ppg|hrv?|rri?|ibi|bpm|acc.*|gyro.*|temp.*|resp(iration)?"
)
# Some headsets type the contact of each electrode as "Markers". A sampled code needs no more
# channels than this.
MAX_SAMPLED_CHANNELS = 3

# Many scripts declare a rate, and yet send only when something happens. Below this rate, a sampled
# stream could not be told from theirs.
MIN_SAMPLED_SFREQ = 10.0
# The next sample of a sampled stream comes within so many periods, or within its chunks' jitter.
MAX_STEP_PERIODS = 1.5
MAX_JITTER_S = 0.05
# Once so many samples have told nothing new, the stream counts as sampled across a stall too.
SAMPLED_AFTER = 3
MAX_STALL_S = 1.0
# What a sampled stream sends between its codes.
IDLE_TEXTS = ("", "0", "-1")

LIST_IT = "To record it as markers, list it as markers under this site in the session file."

CONFIRM_IT = "If one should, list the stream as markers under this site in the session file."


class StreamMarker(NamedTuple):
    """A marker's text, and the timestamp of its sample."""

    timestamp_s: float
    text: str


def carries_markers(stream: LslStream) -> bool:
    """Whether a stream's samples are events, and no signal. docs/files.md has the rule."""
    kind = _letters(stream.type)
    if stream.is_ours:
        return stream.is_text and kind == "markers"
    if MARKER_TYPE.fullmatch(kind):
        return not stream.is_regular or stream.n_channels <= MAX_SAMPLED_CHANNELS
    if stream.is_text:
        # "EEG" is the type in LSL's examples, which some scripts leave as it is.
        return kind == "eeg" or not SIGNAL_TYPE.fullmatch(kind)
    if stream.is_regular or stream.n_channels != 1 or SIGNAL_TYPE.fullmatch(kind):
        return False
    return stream.is_integer or bool(IRREGULAR_MARKER_TYPE.fullmatch(kind))


def declares_markers(stream: LslStream) -> bool:
    """Whether it has LSL's own type for markers. That any other stream carries them is a guess."""
    return fold(stream.type) in ("markers", "marker")


def guess_note(stream: LslStream, names: tuple[str, ...] | None) -> str | None:
    """Returns a sentence on a live stream that is recorded, if that rests on a guess."""
    if names is not None or declares_markers(stream) or why_not_recorded(stream, names):
        return None
    return (
        f"The LSL stream {quote(stream.name)} ({stream.content}) is guessed to hold markers, and "
        "is recorded. No trigger box takes its numbers for codes."
    )


def why_not_recorded(stream: LslStream, names: tuple[str, ...] | None) -> str | None:
    """Returns why a site whose `markers` are `names` passes over a live stream, or else None."""
    if names is not None:
        is_listed = as_it_looks(stream.name) in map(as_it_looks, names)
        return None if is_listed else "the session file lists other marker streams"
    if stream.is_ours:
        return "it is dyadlink's own"
    if not carries_markers(stream):
        return f"it looks like a signal ({stream.content})"
    if not is_this_computer(stream.host):
        return "it is on another computer"
    return None


def passed_over_note(stream: LslStream, names: tuple[str, ...] | None) -> str | None:
    """Returns a sentence on a live stream that might be taken for markers, and is not recorded."""
    cause = why_not_recorded(stream, names)
    if cause is None or stream.is_ours or not _resembles_markers(stream):
        return None
    return f"The LSL stream {quote(stream.name)} on {stream.host} is not recorded: {cause}."


class MarkerDecoder:
    """Turns the samples of one stream, which declares the rate `sfreq`, into markers.

    Each sample that is not empty is a marker, unless the stream is sampled. Then a code is one
    marker for as long as it is held, and what lies between the codes is none.
    """

    def __init__(self, sfreq: float) -> None:
        self._may_be_sampled = sfreq >= MIN_SAMPLED_SFREQ
        self._max_step_s = max(MAX_JITTER_S, MAX_STEP_PERIODS / max(sfreq, MIN_SAMPLED_SFREQ))
        self._last: StreamMarker | None = None
        # A first sample such as 0, until the second shows whether the stream is sampled.
        self._undecided: list[StreamMarker] = []
        self._n_without_news = 0

    def add(self, timestamp_s: float, values: Iterable[object]) -> list[StreamMarker]:
        """Takes the next sample, with a value for each channel. Returns the markers it decides."""
        values = list(values)
        # Sites compare fingerprints of this text, so every version must make the same.
        sample = StreamMarker(timestamp_s, "\t".join(map(_to_text, values)))
        as_event = [sample] if sample.text.strip("\t") else []
        if not self._may_be_sampled:
            return as_event

        last = self._last
        self._last = sample
        is_idle = all(map(_is_idle, values))
        if last is None:
            self._undecided = as_event if is_idle else []
            return [] if is_idle else as_event
        undecided = self.finish()
        max_step_s = MAX_STALL_S if self._n_without_news >= SAMPLED_AFTER else self._max_step_s
        if abs(timestamp_s - last.timestamp_s) > max_step_s:
            self._n_without_news = 0
            return undecided + as_event
        if is_idle or sample.text == last.text:
            self._n_without_news += 1
            return []
        return as_event

    def finish(self) -> list[StreamMarker]:
        """Returns a first sample that no second one has followed."""
        undecided = self._undecided
        self._undecided = []
        return undecided


def _resembles_markers(stream: LslStream) -> bool:
    return not stream.is_regular or bool(MARKER_TYPE.fullmatch(_letters(stream.type)))


def _letters(stream_type: str) -> str:
    return "".join(filter(str.isalpha, fold(stream_type)))


def _to_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if not isinstance(value, bytes):
        return str(value).removesuffix(".0")
    try:
        return value.decode()
    except UnicodeDecodeError:  # older Windows programs; Latin-1 at least keeps every byte
        return value.decode("latin-1")


def _is_idle(value: object) -> bool:
    """Whether a sampled value is no code. NaN is none, nor is the fraction of an analog input."""
    text = _to_text(value)
    if text.strip().removesuffix(".0") in IDLE_TEXTS:
        return True
    return not isinstance(value, str | bytes) and not float(text).is_integer()
