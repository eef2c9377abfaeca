"""The EEG or MEG file of one row of a study's table, aligned with the session's audio."""

import re

import mne
import numpy as np

from dyadlink.analysis_offline.sources import files
from dyadlink.analysis_offline.sources.alignment import Alignment, align
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.analysis_offline.study import StudyParticipant, StudyVoice
from dyadlink.errors import DyadlinkError
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.hardware.montages import read_montage
from dyadlink.text import fold, lookup, quote, suggest

# With nothing to align them by, files whose lengths differ by more hardly began together.
LENGTH_TOLERANCE_S = 2.0
# BioSemi keeps its own flags above the sixteenth bit of the trigger channel.
TRIGGER_BITS = 0xFFFF
MAX_SUGGESTED_MARKERS = 20
# Two caps in one file are told apart as Cz_1 and Cz_2, or as 1-Cz and 2-Cz.
CAP_MARKS = (r"_\d$", r"^\d-")


class ListedRecording:
    """One participant's file. The constructor opens it, and aligns it with `voices`.

    `seconds` is the session's length. `notes` are for the report.
    """

    def __init__(self, entry: ParticipantEntry, voices: list[StudyVoice], seconds: float) -> None:
        assert entry.brain is not None
        self.entry = entry
        self._raw, self.notes = files.open_raw(entry.brain)
        self._loop_back_pick = self._pick(entry.audio_copy) if entry.audio_copy else None
        self._alignment = self._align(voices, seconds)
        if self._to_session(self._raw.duration) <= 0 or self._to_session(0) >= seconds:
            raise DyadlinkError(f"The audio lies outside {entry.brain}. Correct offset_s.")

    def to_participant(
        self, timebase: Timebase, spoken: StudyVoice | None, heard: list[StudyVoice]
    ) -> StudyParticipant:
        """Returns the row's channels in session time. What the file does not cover is bad."""
        raw = self._raw
        picks = self._row_picks()
        info = mne.pick_info(raw.info, picks, verbose="error")
        mne.rename_channels(info, _without_cap_marks(info["ch_names"]), verbose="error")
        if self.entry.montage:
            montage = read_montage(self.entry.montage)
            info.set_montage(montage, match_case=False, on_missing="ignore", verbose="error")
        first_s = self._to_session(0.0)
        last_s = self._to_session((raw.n_times - 1) / raw.info["sfreq"])
        bad_spans = [
            (self._to_session(start_s), self._to_session(stop_s))
            for start_s, stop_s in files.bad_spans(raw)
        ]
        if first_s > 0:
            bad_spans.append((0.0, first_s))
        bad_spans.append((last_s, np.inf))
        track = files.open_track(raw, picks, timebase, (first_s, last_s))
        return StudyParticipant(info, track, bad_spans, spoken, heard)

    def markers(self) -> list[tuple[float, str]]:
        """Returns the session time and the text of each annotation."""
        annotations = files.annotations(self._raw)
        return [(self._to_session(start_s), text) for (start_s, _), text in annotations]

    def times_of(self, names: tuple[str, ...]) -> list[float]:
        """Returns the session times of the annotations and trigger codes that have these names."""
        if not names:
            return []
        markers = self.markers() + self._trigger_codes()
        times_s = set()
        for name in names:
            found_s = {time_s for time_s, text in markers if _compact(name) in _spellings(text)}
            if not found_s:
                known = list(dict.fromkeys(text for _, text in markers))[:MAX_SUGGESTED_MARKERS]
                raise DyadlinkError(
                    f"{self.entry.brain} has no marker {quote(name)}. {suggest(name, known)}"
                )
            times_s |= found_s
        return sorted(times_s)

    def _align(self, voices: list[StudyVoice], seconds: float) -> Alignment:
        """Aligns by the loop-back channel, by `offset_s`, or else by the files' equal lengths."""
        entry = self.entry
        raw = self._raw
        if self._loop_back_pick is not None:
            channel = f"Channel {quote(entry.audio_copy)} of {entry.brain}"
            (loop_back,) = raw.get_data([self._loop_back_pick], verbose="error")
            alignment = align(loop_back, raw.info["sfreq"], voices, channel)
            self.notes.append(
                f"By its loop-back channel, the audio begins {alignment.offset_s:.4f} s into the "
                f"EEG or MEG file of {quote(entry.participant)}, and drifts by "
                f"{1e6 * alignment.drift:.1f} ppm; 95 % of the measurements lie within "
                f"{1000 * alignment.scatter_s:.2f} ms of that."
            )
            return alignment
        if entry.offset_s is not None:
            return Alignment(entry.offset_s)
        if abs(raw.duration - seconds) > LENGTH_TOLERANCE_S:
            raise DyadlinkError(
                f"{entry.brain} lasts {raw.duration:.0f} s and the audio {seconds:.0f} s, so they "
                "may not begin together. Give audio_copy or offset_s, which is 0 if they do."
            )
        return Alignment(0.0)

    def _trigger_codes(self) -> list[tuple[float, str]]:
        raw = self._raw
        if "stim" not in raw.get_channel_types():
            return []
        events = mne.find_events(raw, shortest_event=1, initial_event=True, verbose="error")
        codes = []
        for sample, _, code in events:
            file_s = (sample - raw.first_samp) / raw.info["sfreq"]
            codes.append((self._to_session(file_s), str(code & TRIGGER_BITS)))
        return codes

    def _to_session(self, file_s: float) -> float:
        return (file_s - self._alignment.offset_s) / (1 + self._alignment.drift)

    def _row_picks(self) -> list[int]:
        """Returns the channels that the row lists, or else all, without the loop-back channel."""
        picks: list[int] = []
        for item in self.entry.channels:  # a name, or a range such as Fp1..O2
            first, _, last = item.partition("..")
            low, high = sorted([self._pick(first), self._pick(last or first)])
            picks += range(low, high + 1)
        if not picks:
            picks += range(len(self._raw.ch_names))
        return [pick for pick in dict.fromkeys(picks) if pick != self._loop_back_pick]

    def _pick(self, name: str) -> int:
        ch_names: list[str] = self._raw.ch_names
        match = lookup(name, ch_names)
        if match is None:
            raise DyadlinkError(
                f"{self.entry.brain} has no channel {quote(name)}. {suggest(name, ch_names)}"
            )
        return ch_names.index(match)


def _compact(text: str) -> str:
    """Returns a marker's text without letter case and spaces."""
    return "".join(fold(text).split())


def _spellings(text: str) -> set[str]:
    """Returns the ways to name a marker: "Stimulus/S  1" is also S 1, and 1."""
    whole = _compact(text)
    last_part = whole.rpartition("/")[2]
    number = re.sub(r"^s(?=\d+$)", "", last_part)
    return {whole, last_part, number}


def _without_cap_marks(ch_names: list[str]) -> dict[str, str]:
    """Returns new names for the channels, if they carry the mark of just one cap."""
    for pattern in CAP_MARKS:
        marks = {match[0] for name in ch_names if (match := re.search(pattern, name))}
        renamed = {name: re.sub(pattern, "", name) for name in ch_names}
        are_unique = len(set(renamed.values())) == len(ch_names)
        if len(marks) == 1 and are_unique:
            return renamed
    return {}
