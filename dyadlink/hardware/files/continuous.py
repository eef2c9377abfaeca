"""A continuous recording on its true time axis: at one rate, and with its pauses as gaps."""

import bisect
from typing import NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from dyadlink.assessment.spans import union
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files.edf import EdfRecords, has_mixed_rates, has_records
from dyadlink.hardware.files.edf_codes import with_whole_codes
from dyadlink.hardware.files.mixed_rates import MixedRateReader
from dyadlink.hardware.files.pauses import FILLED, find_cuts, is_one_file, plain_text
from dyadlink.hardware.files.timeline import (
    ONSET_TOLERANCE,
    Cut,
    Timeline,
    is_cut_alike,
    nearest_sample,
)
from dyadlink.hardware.interpretation import Pause
from dyadlink.signals import Floats
from dyadlink.text import counted, join_names

PLAYED_ON = "It is played on as if no time had passed, so it may not stay aligned with other files."


class AnnotatedSpan(NamedTuple):
    """An annotation, from `start` to `stop` in samples from the first.

    `ch_names` are the channels that it is about, or none if it is about all.
    """

    start: float
    stop: float
    text: str
    ch_names: tuple[str, ...] = ()


class ContinuousRecording:
    """The samples and annotations of an MNE Raw, from a file or in memory, which it leaves alone.

    Samples that are missing are NaN, but for a trigger channel's. `name` is for the remarks.
    `audio_s` is the length of the audio that begins with it.
    """

    def __init__(self, raw: mne.io.BaseRaw, name: str, audio_s: float | None) -> None:
        self._name = name
        is_mixed = has_mixed_rates(raw)
        # Joined files and projections need MNE's own reading, which has no seams if it is whole.
        if is_mixed and not raw.preload and (raw.proj or not is_one_file(raw)):
            raw = raw.copy().load_data(verbose="error")
        raw, self.remarks = with_whole_codes(raw, name)
        records = EdfRecords(raw) if has_records(raw) and is_one_file(raw) else None
        self._raw = self._at_true_rate(raw, records) if records and is_mixed else raw
        self.info = self._raw.info
        self._sfreq = float(self.info["sfreq"])
        cuts = find_cuts(self._raw, records)
        self._mixed = None
        if records and is_mixed and not raw.preload:
            inner_cuts = [sample for sample in cuts if 0 < sample < raw.n_times]
            self._mixed = MixedRateReader(self._raw, records, inner_cuts)
        self._timeline = self._lay_out(cuts, audio_s)
        self.n_samples = self._timeline.n_samples
        self.inserted = self._timeline.gaps
        self.annotations = self._read_annotations(records)

        # A FIF file may have both a skip and its annotation.
        gaps = union(self._timeline.gaps + self._annotated_gaps())
        filled = [(int(start), int(stop)) for start, stop in gaps]
        # The step at a cut would be common to two participants, and pass for synchrony.
        self._gaps = filled + [(sample, sample + 1) for sample in self._timeline.unfilled]
        pauses = [
            Pause(start / self._sfreq, (stop - start) / self._sfreq) for start, stop in filled
        ]
        pauses += [Pause(sample / self._sfreq, None) for sample in self._timeline.unfilled]
        self.pauses = sorted(pauses, key=lambda pause: pause.start_s)
        self.may_hide_pauses = bool(
            records and records.is_discontinuous and records.times_s is None
        )
        if records:
            self._remark_on_records(records)

    def read(self, start: int, stop: int, is_trigger: NDArray[np.bool_]) -> Floats:
        """Returns (channels, samples). `is_trigger` is (channels,): those keep their last code."""
        stop = min(stop, self.n_samples)
        if stop <= start:
            return np.zeros((len(is_trigger), 0))
        if self._timeline.gaps:
            stored = self._timeline.stored_samples(start, stop)
            data = self._read_stored(int(stored[0]), int(stored[-1]) + 1, is_trigger)
            data = data[:, stored - stored[0]]
        else:
            data = self._read_stored(start, stop, is_trigger)
        for gap_start, gap_stop in self._gaps:
            if gap_start < stop and gap_stop > start:
                data[~is_trigger, max(0, gap_start - start) : gap_stop - start] = np.nan
        return data

    def _lay_out(self, cuts: dict[int, Cut], audio_s: float | None) -> Timeline:
        """Puts the pauses back, unless the audio lacks them too."""
        n_stored = self._count_readable()
        timeline = Timeline(cuts, n_stored, self._sfreq)
        stored_s = n_stored / self._sfreq
        filled_s = timeline.n_samples / self._sfreq
        if audio_s is not None and is_cut_alike(stored_s, filled_s, audio_s):
            self.remarks.append(
                f"{self._name} is as long as the audio only without its pauses, so the audio is "
                "guessed to have been paused or cut alike."
            )
            self._remark_on_cuts(cuts, {})
            return timeline.without_gaps(cuts, self._sfreq)
        self._remark_on_cuts(cuts, timeline.unfilled)
        return timeline

    def _read_stored(self, start: int, stop: int, is_trigger: NDArray[np.bool_]) -> Floats:
        if self._mixed:
            return self._mixed.read(start, stop, is_trigger)
        return np.asarray(self._raw.get_data(start=start, stop=stop, verbose="error"))

    def _at_true_rate(self, raw: mne.io.BaseRaw, records: EdfRecords) -> mne.io.BaseRaw:
        """Beside a faster trigger channel, MNE gives that one's samples and the others' rate."""
        sfreq = records.played_length / records.record_s
        is_trigger = np.isin(range(len(records.lengths)), raw._raw_extras[0]["stim_channel_idxs"])
        is_mislabelled = records.played_length not in records.lengths[~is_trigger]
        if is_mislabelled and not is_trigger.all():
            if raw.preload and raw.n_times != records.n_records * records.played_length:
                raise DyadlinkError(
                    f"{self._name} has the wrong rate, as MNE gives an EDF file whose trigger "
                    "channel is faster than the rest. Read it with that channel in exclude."
                )
            raw = raw.copy()
            with raw.info._unlock():
                raw.info["sfreq"] = sfreq
        if not raw.preload:
            rates = (f"{length / records.record_s:g}" for length in np.unique(records.lengths))
            self.remarks.append(
                f"{self._name} has channels at different rates ({join_names(rates)} Hz). All are "
                f"brought to {sfreq:g} Hz."
            )
        return raw

    def _count_readable(self) -> int:
        """Returns how many stored samples there are, which a header may overstate."""
        n_stated = int(self._raw.n_times)
        if self._raw.preload or self._is_readable(n_stated - 1):
            return n_stated
        n_readable = bisect.bisect(range(n_stated), False, key=lambda at: not self._is_readable(at))
        if not n_readable:
            self._read_stored(0, 1, np.zeros(len(self._raw.ch_names), bool))  # raises the cause
            raise DyadlinkError(f"{self._name} holds no samples. Give a whole recording.")
        self.remarks.append(
            f"{self._name} was cut short: it holds {n_readable / self._sfreq:.1f} s of the "
            f"{n_stated / self._sfreq:.1f} s in its header. Copy it again if you can."
        )
        return n_readable

    def _is_readable(self, sample: int) -> bool:
        try:
            data = self._read_stored(sample, sample + 1, np.zeros(len(self._raw.ch_names), bool))
        except Exception:  # each of MNE's readers fails in its own way
            return False
        return bool(data.size)

    def _read_annotations(self, records: EdfRecords | None) -> list[AnnotatedSpan]:
        given = self._raw.annotations
        texts = map(str, given.description)
        columns = (given.onset.tolist(), given.duration.tolist(), texts, given.ch_names)
        entries = list(zip(*columns, strict=True))
        spans = []
        if records and records.is_discontinuous and records.times_s is not None:
            spans = self._annotations_in(records, records.times_s)
            # What remains was added in memory, and so is on the time axis of the stored samples.
            first_s = records.times_s[0]
            in_file = {(round(one.onset_s - first_s, 4), one.text) for one in records.annotations()}
            entries = [entry for entry in entries if (round(entry[0], 4), entry[2]) not in in_file]
        for onset_s, duration_s, text, ch_names in entries:
            stored = _snapped((onset_s - self._raw.first_time) * self._sfreq)
            start = self._timeline.position(stored)
            stop = self._timeline.position(_snapped(stored + duration_s * self._sfreq), is_end=True)
            spans.append(AnnotatedSpan(start, max(start, stop), text, tuple(ch_names)))
        return sorted(spans, key=lambda span: span.start)

    def _annotations_in(self, records: EdfRecords, times_s: Floats) -> list[AnnotatedSpan]:
        """In an EDF+D file, an annotation's time counts the pauses before it already."""
        is_ascending = bool((np.diff(times_s) > 0).all())
        spans = []
        for record, onset_s, duration_s, text in records.annotations():
            if is_ascending:
                record = max(0, int(np.searchsorted(times_s, onset_s, "right")) - 1)
            stored = (np.array([record, record + 1]) * records.record_s) - self._raw.first_time
            first, following = (
                self._timeline.position(_snapped(at)) for at in stored * self._sfreq
            )
            start = _snapped(first + (onset_s - times_s[record]) * self._sfreq)
            if is_ascending and record + 1 < records.n_records:  # it may lie in an unfilled pause
                start = min(start, following)
            spans.append(AnnotatedSpan(start, start + duration_s * self._sfreq, text))
        inside = [span for span in spans if span.stop >= 0 and span.start <= self.n_samples]
        is_whole = self._raw.duration > (records.n_records - 0.5) * records.record_s
        if is_whole and len(inside) < len(spans):
            n_outside = counted(len(spans) - len(inside), "annotation")
            self.remarks.append(f"{self._name} has {n_outside} outside its data, left out.")
        return [span._replace(start=max(0.0, span.start)) for span in inside]

    def _annotated_gaps(self) -> list[tuple[int, int]]:
        """Returns the first and the after-last sample of each span that was filled in."""
        # MNE begins a Blackrock file's annotation one sample after the zeros.
        n_early = int(type(self._raw).__name__ == "RawNSX")
        return [
            (nearest_sample(start) - n_early, nearest_sample(stop))
            for start, stop, text, _ in self.annotations
            if plain_text(text).upper() in FILLED
        ]

    def _remark_on_cuts(self, cuts: dict[int, Cut], unfilled: dict[int, Cut]) -> None:
        if unfilled:
            first = min(unfilled)
            self.remarks.append(
                f"{self._name} was paused or cut in {counted(len(unfilled), 'place')}, the first "
                f"at {first / self._sfreq:.1f} s ({_why_unfilled(unfilled[first])}). {PLAYED_ON}"
            )
        # People cut two recordings to a common start, which putting that time back would undo.
        if 0 in cuts and cuts[0].length_s and not self._raw.first_samp:
            self.remarks.append(
                f"{self._name} had {cuts[0].length_s:.1f} s cut from its start ({cuts[0].sign}). "
                "Time counts from the first sample that is left: check that the others begin there."
            )

    def _remark_on_records(self, records: EdfRecords) -> None:
        cuts = records.time_cuts()
        if self.may_hide_pauses:
            self.remarks.append(
                f"{self._name} may have pauses (EDF+D), but does not say when each of its records "
                f"began. {PLAYED_ON}"
            )
        elif records.is_discontinuous and not cuts:
            self.remarks.append(f"{self._name} is marked as EDF+D, but its records have no pause.")
        elif cuts and not records.is_discontinuous:
            self.remarks.append(
                f"{self._name} is marked as continuous, but the times of its records jump, first "
                f"at {cuts[0].at_s:.1f} s. {PLAYED_ON}"
            )


def _snapped(position: float) -> float:
    nearest = round(position)
    return float(nearest if abs(position - nearest) < ONSET_TOLERANCE else position)


def _why_unfilled(cut: Cut) -> str:
    if cut.length_s is None:
        return f"{cut.sign}, of unknown length"
    if cut.length_s < 0:
        return f"{cut.sign}, where its clock steps back by {-cut.length_s:,.6g} s"
    return f"{cut.sign}, of {cut.length_s / 3600:,.1f} hours, which is too long to fill"
