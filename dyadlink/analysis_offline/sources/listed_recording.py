"""The EEG or MEG file of one row of a study's table, aligned with the session's audio."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from dyadlink.analysis_offline.sources import files
from dyadlink.analysis_offline.sources.alignment import Alignment, align
from dyadlink.analysis_offline.sources.cap import CapChannels
from dyadlink.analysis_offline.sources.channel_annotations import with_channel_annotations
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
from dyadlink.text import counted, fold, lookup, quote, suggest

MAX_SUGGESTED_MARKERS = 20
# An EEG or MEG file that lacks more than this share of its audio may have a wrong offset.
MAX_UNCOVERED_SHARE = 0.1
TRIGGER_REMEDY = "The columns triggers and trigger_mask choose the channel and its lines."


class ListedRecording:
    """One participant's file. The constructor opens it, and aligns it with `voices`.

    `seconds` is the session's length. `partners_alignment` is that of another row of this file.

    `rows` are the participant's channels in `file`. `descriptions` say what was read, and
    `warnings` what may be wrong with it. `routine` is as for `StudyDyad`. `notes` are for the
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
        self.file = BrainFile(entry.amplifier(), use)
        self._seconds = seconds
        self.sfreq = self.file.source.layout.sfreq
        self._length_s = self.file.n_samples / self.sfreq
        self._ch_names = [channel.name for channel in self.file.source.layout.channels]
        self._loop_back_row = self._row_of(entry.audio_copy) if entry.audio_copy else None
        self.rows = self._own_rows()
        try:
            self._cap = CapChannels(self.file, self.rows, entry.montage)
        except DyadlinkError as error:
            raise DyadlinkError(f"In {entry.brain}: {error}") from None
        name = self.file.name
        if entry.stream is not None:
            name += f", stream {quote(entry.stream)}"
        described = describe_source(self._cap.layout, self._cap.interpretation)
        self.descriptions: list[str] = []
        self.routine: dict[str, str] = {}
        self._describe(f"{entry.participant} is {name}. {described}", described)
        remarks = source_remarks(self._cap, is_in_study=True)
        self.warnings = [f"For {entry.participant}: {text}" for text in remarks]
        self.notes: list[str] = []
        self.alignment = self._align(voices, partners_alignment)
        if self._time_of(self.file.n_samples) <= 0 or self._time_of(0) >= seconds:
            raise DyadlinkError(f"The audio lies outside {entry.brain}. Correct offset_s.")
        self._aligned_s: Span = (-math.inf, math.inf)

    @property
    def unaligned_from_s(self) -> float | None:
        """The session time from which a pause may have shifted it, unless that was measured."""
        if self.alignment.is_measured:
            return None
        if self._cap.interpretation.may_hide_pauses:
            return 0.0
        return min((at_s for at_s in self._unknown_pauses_s() if at_s > ROUNDING_S), default=None)

    def limit_to_aligned(self, others: Sequence["ListedRecording"]) -> None:
        """Leaves out what a pause of unknown length separates from where the file was aligned.

        `others` are the dyad's other files, which show whether all were paused alike.
        """
        self._check_unplaced_pauses()
        pauses_s = self._unknown_pauses_s()
        first_s, last_s = self.alignment.known_s
        start_s = max((at_s for at_s in pauses_s if at_s <= first_s), default=-math.inf)
        stop_s = min((at_s for at_s in pauses_s if at_s > max(first_s, last_s)), default=math.inf)
        name = self.entry.participant
        if stop_s < self._seconds and self._is_cut_alike(others):
            alike = "and the other files have its pauses" if others else "exactly"
            self.descriptions.append(
                f"The time after the pauses of {name} is used: the file is as long as the audio "
                f"{alike}, so all are guessed to have been paused or cut alike."
            )
            stop_s = math.inf
        self._aligned_s = (start_s, stop_s)
        if stop_s >= self._seconds:  # or else the pause explains why the file ends early
            self._check_coverage()
        for at_s, side in ((start_s, "before"), (stop_s, "after")):
            if ROUNDING_S < at_s < self._seconds:
                self.warnings.append(
                    f"For {name}: {self.file.name} was paused {at_s:.1f} s into the audio and "
                    f"nothing aligns it across that, so all {side} that is left out. To use it, "
                    "cut the files there, and list the parts."
                )

    def to_participant(
        self, timebase: Timebase, spoken: StudyVoice | None, heard: list[StudyVoice]
    ) -> StudyParticipant:
        """Returns the row's channels in session time. What the file does not cover is bad."""
        first_s = max(self._time_of(0), self._aligned_s[0])
        last_s = min(self._time_of(self.file.n_samples - 1), self._aligned_s[1])
        bad_spans = self._in_session_time(self.file.bad_spans_s)
        if first_s > 0:
            bad_spans.append((0.0, first_s))
        bad_spans.append((last_s, np.inf))
        track = files.source_track(self._cap, timebase, self._time_of)
        participant = StudyParticipant(
            self._cap.info, track, bad_spans, spoken, heard, has_final_types=True
        )
        channel_spans = {
            index: self._in_session_time(self.file.channel_bad_spans_s.get(row, []))
            for index, row in enumerate(self.rows)
        }
        participant, descriptions = with_channel_annotations(
            self.entry.participant, participant, channel_spans, self._seconds
        )
        self.descriptions += descriptions
        return participant

    def markers(self) -> list[tuple[float, str]]:
        """Returns the session time and the text of each annotation, or event of a marker stream."""
        return [(self._time_of(sample), text) for sample, text in self.file.source.markers]

    @property
    def may_have_markers(self) -> bool:
        """Tells without a pass over the file."""
        channels = self.file.source.layout.channels
        return bool(self.file.source.markers) or any(one.type == "stim" for one in channels)

    def aligned_markers(self) -> list[tuple[float, str]]:
        """Returns the markers and trigger codes but for those beyond a pause of unknown length."""
        start_s, stop_s = self._aligned_s
        codes, _ = self._decoded_triggers
        return [marker for marker in self.markers() + codes if start_s < marker[0] < stop_s]

    def times_of(self, column: Literal["turn_marker", "rest_marker"]) -> list[float]:
        """Returns the session times of the markers and trigger codes that a column names."""
        names: tuple[str, ...] = getattr(self.entry, column)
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
        matched = f"{column} matches {counted(len(times_s), 'marker')}"
        n_outside = sum(not -ROUNDING_S <= time_s < self._seconds for time_s in times_s)
        if n_outside:
            matched += f", {n_outside:,} of them outside the audio"
        self._describe(f"For {self.entry.participant}: {matched}.", f"{matched}.")
        return sorted(times_s)

    def _describe(self, text: str, routine: str) -> None:
        self.descriptions.append(text)
        self.routine[text] = routine

    @cached_property
    def trigger_codes(self) -> list[tuple[float, str]]:
        """The session time and the text of each code, for a row that names markers."""
        codes, problems = self._decoded_triggers
        for text in problems:  # a notice's own remedy is for a session file
            self.warnings.append(f"For {self.entry.participant}: {text} {TRIGGER_REMEDY}")
        return codes

    @cached_property
    def _decoded_triggers(self) -> tuple[list[tuple[float, str]], list[str]]:
        """The codes, and what is wrong with their channel. It takes a pass over the file."""
        notices = Notices()
        codes = self.file.trigger_markers(notices)
        problems = [notice.text for notice in notices.drain()]
        return [(self._time_of(sample), text) for sample, text in codes], problems

    def _codes_at_start(self, names: tuple[str, ...]) -> list[tuple[float, str]]:
        """People cut a file to begin at a trigger. To a site, such a code has no known time."""
        codes = [code for code in self.file.first_codes() if code in map(_compact, names)]
        for code in codes:
            self.warnings.append(
                f"For {self.entry.participant}: the code {code} is there at the first sample of "
                f"{self.file.name}, and is guessed to begin there."
            )
        return [(self._time_of(0), code) for code in codes]

    def _align(self, voices: list[StudyVoice], partners: Alignment | None) -> Alignment:
        """Aligns by the loop-back channel, `offset_s`, a partner, or the files' equal lengths."""
        entry = self.entry
        if self._loop_back_row is not None:
            channel = f"Channel {quote(entry.audio_copy)} of {entry.brain}"
            chunks = [block.data[self._loop_back_row].astype(float) for block in self.file.blocks()]
            alignment = align(np.concatenate(chunks), self.sfreq, voices, channel)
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
        for start, stop in self.file.inserted:
            if offset_s > 0 and start / self.sfreq - paused_s <= offset_s + ROUNDING_S:
                paused_s += (stop - start) / self.sfreq
        if paused_s:
            self.warnings.append(
                f"For {self.entry.participant}: offset_s is taken to count the samples in "
                f"{self.file.name}, and not the {paused_s:.4g} s for which it was paused before "
                "that. If it counts those too, subtract them."
            )
        return offset_s + paused_s

    @property
    def _is_as_long_as_audio(self) -> bool:
        return abs(self._length_s - self._seconds) <= LENGTH_TOLERANCE_S

    def _check_coverage(self) -> None:
        """Says how much of the audio lies before the file's start or after its end."""
        before_s = max(0.0, self._time_of(0))
        after_s = max(0.0, self._seconds - self._time_of(self.file.n_samples))
        lacking_s = before_s + after_s
        if lacking_s <= LENGTH_TOLERANCE_S:
            return
        text = (
            f"For {self.entry.participant}: with the audio beginning {self.alignment.offset_s:.4g} "
            f"s into {self.file.name}, which lasts {self._length_s:.0f} s, {lacking_s:.0f} s of "
            f"the audio's {self._seconds:.0f} s have no EEG or MEG, and are left out."
        )
        if self.alignment.is_measured or lacking_s <= MAX_UNCOVERED_SHARE * self._seconds:
            self.descriptions.append(text)
        else:
            self.warnings.append(f"{text} Check offset_s.")

    def _unknown_pauses_s(self) -> list[float]:
        """Returns the session time of each pause that was not put back as a gap."""
        pauses = self._cap.interpretation.pauses
        return [self._time_of(one.start_s * self.sfreq) for one in pauses if one.length_s is None]

    def _is_cut_alike(self, others: Sequence["ListedRecording"]) -> bool:
        """Whether the audio seems to lack the time that this file lacks.

        A short pause hides in the difference between files that were stopped by hand, so that is
        allowed only if other files have the same pauses.
        """
        if self.alignment.offset_s or self.alignment.is_measured:
            return False
        if not others:
            return abs(self._length_s - self._seconds) <= ROUNDING_S
        return self._is_as_long_as_audio and all(
            any(abs(own_s - other_s) <= ROUNDING_S for other_s in other._unknown_pauses_s())
            for other in others
            for own_s in self._unknown_pauses_s()
            if own_s < self._seconds
        )

    def _check_unplaced_pauses(self) -> None:
        """If a file does not say where it was paused, only its length can tell that it was."""
        if not self._cap.interpretation.may_hide_pauses or self.alignment.is_measured:
            return
        lacking_s = self._seconds - self._time_of(self.file.n_samples)
        if lacking_s > ROUNDING_S:
            raise DyadlinkError(
                f"{self.entry.brain} may have pauses but does not say where, and it ends "
                f"{lacking_s:.1f} s before the audio, so no part of it is known to be aligned. "
                "Export it with its records' times, or give audio_copy."
            )
        self.descriptions.append(
            f"All of {self.file.name} is used: it lasts to the audio's end, so it is guessed to "
            "have no pause."
        )

    def _in_session_time(self, spans: list[Span]) -> list[Span]:
        return [
            (self._time_of(start_s * self.sfreq), self._time_of(stop_s * self.sfreq))
            for start_s, stop_s in spans
        ]

    def _time_of(self, sample: float) -> float:
        """Returns the session time of a sample of the file, which may be fractional."""
        return (sample / self.sfreq - self.alignment.offset_s) / (1 + self.alignment.drift)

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


def marker_key(text: str) -> str:
    """Returns the shortest way to name a marker, which is the same in any format."""
    return re.sub(r"^s(?=\d+$)", "", _compact(text).rpartition("/")[2])


def _spellings(text: str) -> set[str]:
    """Returns the ways to name a marker: "Stimulus/S  1" is also S 1, and 1."""
    whole = _compact(text)
    return {whole, whole.rpartition("/")[2], marker_key(text)}
