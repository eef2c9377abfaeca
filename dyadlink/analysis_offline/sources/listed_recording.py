"""The EEG or MEG file of one row of a study's table, aligned with the session's audio."""

import math
import re
from functools import cached_property

import numpy as np

from dyadlink.analysis_offline.sources import files
from dyadlink.analysis_offline.sources.alignment import Alignment, align
from dyadlink.analysis_offline.sources.cap import CapChannels
from dyadlink.analysis_offline.sources.table import ParticipantEntry
from dyadlink.analysis_offline.study import Span, StudyParticipant, StudyVoice
from dyadlink.config.channel_picks import rows_named
from dyadlink.errors import DyadlinkError
from dyadlink.export.dataset.timeline import Timebase
from dyadlink.hardware.files.source import FileUse
from dyadlink.hardware.files.timeline import LENGTH_TOLERANCE_S, ROUNDING_S
from dyadlink.hardware.interpretation import describe_source
from dyadlink.hardware.registry import source_remarks
from dyadlink.notices import Notices
from dyadlink.replaying.brain_file import BrainFile
from dyadlink.signals import BRAIN_TYPES
from dyadlink.text import fold, lookup, quote, suggest

MAX_SUGGESTED_MARKERS = 20
TRIGGER_REMEDY = "The columns triggers and trigger_mask choose the channel and its lines."


class ListedRecording:
    """One participant's file. The constructor opens it, and aligns it with `voices`.

    `seconds` is the session's length. `partners_alignment` is that of another row of this file.

    `description` says what was read, and `warnings` what may be wrong with it. `notes` are for the
    report.
    """

    def __init__(
        self,
        entry: ParticipantEntry,
        voices: list[StudyVoice],
        seconds: float,
        partners_alignment: Alignment | None,
    ) -> None:
        self.entry = entry
        has_other_start = partners_alignment is not None and partners_alignment.offset_s != 0
        begins_with_audio = not (entry.audio_copy or entry.offset_s or has_other_start)
        # A study need not keep up with its data, so any rate will do.
        use = FileUse(seconds if begins_with_audio else None, max_sfreq=math.inf)
        self._file = BrainFile(entry.amplifier(), use)
        self._seconds = seconds
        self._sfreq = self._file.source.layout.sfreq
        self._length_s = self._file.n_samples / self._sfreq
        self._ch_names = [channel.name for channel in self._file.source.layout.channels]
        self._loop_back_row = self._row_of(entry.audio_copy) if entry.audio_copy else None
        self._rows = self._own_rows()
        try:
            self._cap = CapChannels(self._file, self._rows, entry.montage)
        except DyadlinkError as error:
            raise DyadlinkError(f"In {entry.brain}: {error}") from None
        name = self._file.name
        if entry.stream is not None:
            name += f", stream {quote(entry.stream)}"
        described = describe_source(self._cap.layout, self._cap.interpretation)
        self.description = f"{entry.participant} is {name}. {described}"
        self.warnings = [f"For {entry.participant}: {text}" for text in source_remarks(self._cap)]
        self.notes: list[str] = []
        self.alignment = self._align(voices, partners_alignment)
        if self._time_of(self._file.n_samples) <= 0 or self._time_of(0) >= seconds:
            raise DyadlinkError(f"The audio lies outside {entry.brain}. Correct offset_s.")
        self._unaligned_spans = self._find_unaligned_spans()

    def to_participant(
        self, timebase: Timebase, spoken: StudyVoice | None, heard: list[StudyVoice]
    ) -> StudyParticipant:
        """Returns the row's channels in session time. What the file does not cover is bad."""
        first_s = self._time_of(0)
        last_s = self._time_of(self._file.n_samples - 1)
        bad_spans = [
            (self._time_of(start_s * self._sfreq), self._time_of(stop_s * self._sfreq))
            for start_s, stop_s in self._file.bad_spans_s
        ]
        if first_s > 0:
            bad_spans.append((0.0, first_s))
        bad_spans += [*self._unaligned_spans, (last_s, np.inf)]
        track = files.source_track(self._cap, timebase, self._time_of)
        return StudyParticipant(
            self._cap.info, track, bad_spans, spoken, heard, has_final_types=True
        )

    def check_against(self, other: "ListedRecording") -> None:
        """Refuses what cannot be right of two rows with one file."""
        if self.entry.shares_file(other.entry):
            self._check_shared_channels(other)
            self._check_one_clock(other)

    def _check_shared_channels(self, other: "ListedRecording") -> None:
        """Refuses one brain for two people, unless one is shifted, as people do for a control.

        Whether two ranges overlap shows only once the file has named its channels.
        """
        channels = self._file.source.layout.channels
        rows = sorted(set(self._rows).intersection(other._rows))
        shared = [channels[row].name for row in rows if channels[row].type in BRAIN_TYPES]
        if not shared or self._file.stream_number != other._file.stream_number:
            return
        fault = (
            f"{self.entry.participant} and {other.entry.participant} would share channel "
            f"{quote(shared[0])} of {self.entry.brain}"
        )
        shift_s = abs(self.alignment.offset_s - other.alignment.offset_s)
        if shift_s <= ROUNDING_S:
            raise DyadlinkError(f"{fault}. Give each channels of their own.")
        self.warnings.append(
            f"{fault}, {shift_s:.4g} s apart. That is guessed to be a control: it says nothing "
            "about two people."
        )

    def _check_one_clock(self, other: "ListedRecording") -> None:
        """One alignment cannot serve two streams of an XDF file that share no clock."""
        if self._file.clock == other._file.clock or None in (self._file.clock, other._file.clock):
            return
        are_measured = self.entry.audio_copy and other.entry.audio_copy
        if not are_measured and self.alignment.offset_s == other.alignment.offset_s:
            raise DyadlinkError(
                f"In {self.entry.brain}, the streams of {self.entry.participant} and "
                f"{other.entry.participant} are timestamped in two clocks that nothing relates. "
                "Give each an audio_copy, or an offset_s of their own."
            )

    def markers(self) -> list[tuple[float, str]]:
        """Returns the session time and the text of each annotation, or event of a marker stream."""
        return [(self._time_of(sample), text) for sample, text in self._file.source.markers]

    def times_of(self, names: tuple[str, ...]) -> list[float]:
        """Returns the session times of the markers and trigger codes that have these names."""
        if not names:
            return []
        markers = self.markers() + self.trigger_codes + self._codes_at_start(names)
        times_s = set()
        for name in names:
            found_s = {time_s for time_s, text in markers if _compact(name) in _spellings(text)}
            if not found_s:
                known = list(dict.fromkeys(text for _, text in markers))[:MAX_SUGGESTED_MARKERS]
                fault = f"{self.entry.brain} has no marker {quote(name)}. {suggest(name, known)}"
                raise DyadlinkError(" ".join([fault, *self.warnings]))
            times_s |= found_s
        return sorted(times_s)

    @cached_property
    def trigger_codes(self) -> list[tuple[float, str]]:
        """The session time and the text of each code. It takes a pass over the file."""
        notices = Notices()
        codes = self._file.trigger_markers(notices)
        for notice in notices.drain():  # its own remedy is for a session file
            self.warnings.append(f"For {self.entry.participant}: {notice.text} {TRIGGER_REMEDY}")
        return [(self._time_of(sample), text) for sample, text in codes]

    def _codes_at_start(self, names: tuple[str, ...]) -> list[tuple[float, str]]:
        """People cut a file to begin at a trigger. To a site, such a code has no known time."""
        codes = [code for code in self._file.first_codes() if code in map(_compact, names)]
        for code in codes:
            self.warnings.append(
                f"For {self.entry.participant}: the code {code} is there at the first sample of "
                f"{self._file.name}, and is guessed to begin there."
            )
        return [(self._time_of(0), code) for code in codes]

    def _align(self, voices: list[StudyVoice], partners: Alignment | None) -> Alignment:
        """Aligns by the loop-back channel, `offset_s`, a partner, or the files' equal lengths."""
        entry = self.entry
        if self._loop_back_row is not None:
            channel = f"Channel {quote(entry.audio_copy)} of {entry.brain}"
            chunks = [
                block.data[self._loop_back_row].astype(float) for block in self._file.blocks()
            ]
            alignment = align(np.concatenate(chunks), self._sfreq, voices, channel)
            self.notes.append(
                f"By its loop-back channel, the audio begins {alignment.offset_s:.4f} s into the "
                f"EEG or MEG file of {quote(entry.participant)}, and drifts by "
                f"{1e6 * alignment.drift:.1f} ppm; 95 % of the measurements lie within "
                f"{1000 * alignment.scatter_s:.2f} ms of that."
            )
            return alignment
        if entry.offset_s is not None:
            return Alignment(self._with_earlier_pauses(entry.offset_s))
        if partners is not None:
            return partners
        if not self._is_as_long_as_audio:
            raise DyadlinkError(
                f"{entry.brain} lasts {self._length_s:.0f} s and the audio {self._seconds:.0f} s, "
                "so they may not begin together. Give audio_copy or offset_s, which is 0 if they "
                "do."
            )
        return Alignment(0.0)

    def _with_earlier_pauses(self, offset_s: float) -> float:
        """`offset_s` counts the samples that the file holds, which MNE shows with no pauses."""
        paused_s = 0.0
        for start, stop in self._file.inserted:
            if offset_s > 0 and start / self._sfreq - paused_s <= offset_s + ROUNDING_S:
                paused_s += (stop - start) / self._sfreq
        if paused_s:
            self.warnings.append(
                f"For {self.entry.participant}: offset_s is taken to count the samples in "
                f"{self._file.name}, and not the {paused_s:.4g} s for which it was paused before "
                "that. If it counts those too, subtract them."
            )
        return offset_s + paused_s

    @property
    def _is_as_long_as_audio(self) -> bool:
        return abs(self._length_s - self._seconds) <= LENGTH_TOLERANCE_S

    def _find_unaligned_spans(self) -> list[Span]:
        """Returns the time after a pause of unknown length, and warns that it is left out.

        A loop-back channel would have shown a shift, and audio of the same length was cut alike.
        """
        is_cut_alike = self._is_as_long_as_audio and not self.alignment.offset_s
        is_measured = self.entry.audio_copy or self.alignment.scatter_s  # the partner's may be
        if is_measured or is_cut_alike:
            return []
        pauses = self._cap.interpretation.pauses
        starts_s = [pause.start_s for pause in pauses if pause.length_s is None]
        times_s = [self._time_of(start_s * self._sfreq) for start_s in starts_s]
        first_s = min((time_s for time_s in times_s if time_s > ROUNDING_S), default=np.inf)
        if first_s >= self._seconds:
            return []
        self.warnings.append(
            f"For {self.entry.participant}: {self._file.name} was paused {first_s:.1f} s into the "
            "audio and does not say for how long, so all after that is left out. To use it, cut "
            "both files there, and list the parts."
        )
        return [(first_s, np.inf)]

    def _time_of(self, sample: float) -> float:
        """Returns the session time of a sample of the file, which may be fractional."""
        return (sample / self._sfreq - self.alignment.offset_s) / (1 + self.alignment.drift)

    def _own_rows(self) -> list[int]:
        """Returns the channels that the row lists, or else all, without the loop-back channel."""
        rows: list[int] = []
        for item in self.entry.channels:  # a name, or a range such as Fp1..O2
            found = rows_named(item, self._ch_names)
            if not found:
                ends = [end for end in item.split("..") if not lookup(end, self._ch_names)]
                raise self._no_such_channel(ends[0] if ends else item)
            rows += found
        if not rows:
            rows += range(len(self._ch_names))
        return [row for row in dict.fromkeys(rows) if row != self._loop_back_row]

    def _row_of(self, name: str) -> int:
        match = lookup(name, self._ch_names)
        if match is None:
            raise self._no_such_channel(name)
        return self._ch_names.index(match)

    def _no_such_channel(self, name: str) -> DyadlinkError:
        return DyadlinkError(
            f"{self.entry.brain} has no channel {quote(name)}. {suggest(name, self._ch_names)}"
        )


def _compact(text: str) -> str:
    """Returns a marker's text without letter case and spaces."""
    return "".join(fold(text).split())


def _spellings(text: str) -> set[str]:
    """Returns the ways to name a marker: "Stimulus/S  1" is also S 1, and 1."""
    whole = _compact(text)
    last_part = whole.rpartition("/")[2]
    number = re.sub(r"^s(?=\d+$)", "", last_part)
    return {whole, last_part, number}
