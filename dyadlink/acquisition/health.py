"""Warns the operator of a live amplifier that is silent, or sends wrong samples or timestamps."""

from collections.abc import Collection, Sequence

from dyadlink.acquisition.gaps import Discontinuity
from dyadlink.acquisition.packet_loss import QUIET_S, LossCount, PacketLossWatch, UncountedGaps
from dyadlink.assessment.incidents import MAX_PACKET_GAP_S, MIN_PACKET_GAPS
from dyadlink.notices import Code, Notices
from dyadlink.signals import Flags
from dyadlink.sync.device.plausibility import MAX_EARLY_S, MAX_LATE_S, RateWatch
from dyadlink.text import quote

# An amplifier that has sent nothing for this long has stalled.
STALL_S = 1.5
# A session in which an amplifier sent nothing for this long is incomplete.
INCOMPLETE_S = 3.0
# The amplifier's thread steps many times a second, unless the whole site is held up.
HELD_UP_S = 0.5
# The samples that have waited meanwhile are read at least this many times faster than they came.
CATCH_UP_SPEED = 4.0
# A driver whose every message differs must not flood the operator.
MAX_DRIVER_MESSAGES = 8


class AmplifierHealth:
    """Raises and clears the notices of one live amplifier, in that amplifier's thread.

    It checks chunks as they arrive, because the sample clock holds back the suspect ones.
    """

    def __init__(self, name: str, nominal_sfreq: float, notices: Notices, now_s: float) -> None:
        self._name = name
        self._label = f"Amplifier {quote(name)}"
        self._notices = notices
        self._nominal_sfreq = nominal_sfreq
        self._rate = RateWatch(nominal_sfreq)
        self._uncounted = UncountedGaps()
        self._packet_loss = PacketLossWatch()
        self._last_short_gap_s = now_s
        self._last_chunk_s = now_s
        self._last_step_s: float | None = None
        # Until then, late samples are this site's own backlog.
        self._catching_up_until_s = now_s
        # How many samples in a row have been no numbers, and how many since the last of those.
        self._n_missing = 0
        self._n_present = 0
        # Each maps a driver's message to the subject of its active alarm.
        self._disconnections: dict[str, str] = {}
        self._problems: dict[str, str] = {}
        # Whether a long loss was found since the chunk before, so that its alarm is to stay.
        self._is_loss_current = False
        # Whether the next gap is that of a silence which has been reported as too long.
        self._is_silence_reported = False
        # Whether the last chunk's timestamps were close to the present.
        self.is_on_time = False

    def note_step(self, now_s: float) -> None:
        """Notes that the amplifier is being read. Time in which it was not is not its fault."""
        unread_s = 0.0 if self._last_step_s is None else now_s - self._last_step_s
        self._last_step_s = now_s
        if unread_s < HELD_UP_S:
            return
        self._last_chunk_s += unread_s
        self._catching_up_until_s = now_s + STALL_S + unread_s / CATCH_UP_SPEED
        if unread_s > STALL_S:
            self._notices.warning(
                Code.AMPLIFIER_UNREAD,
                f"This site was held up for {unread_s:.1f} s, and did not read amplifier "
                f"{quote(self._name)}. The samples that have waited are recorded.",
                "Do not suspend the site, and close programs that fill the computer's memory.",
                subject=self._name,
            )

    def check_chunk(
        self, n_samples: int, last_timestamp_s: float, correction_s: float, now_s: float
    ) -> None:
        """Checks a chunk that has just arrived. `n_samples` includes those lost before it."""
        self._last_chunk_s = now_s
        self._clear(Code.AMPLIFIER_STALLED, f"{self._label} is sending again.")
        if not self._is_loss_current:
            self._notices.clear_alarm(Code.AMPLIFIER_INCOMPLETE, subject=self._name)
        self._is_loss_current = False
        while self._disconnections:
            _, subject = self._disconnections.popitem()
            text = None if self._disconnections else f"{self._label} is connected again."
            self._notices.clear_alarm(Code.AMPLIFIER_DISCONNECTED, text, subject=subject)
        self._check_latency(last_timestamp_s + correction_s - now_s, now_s)
        self._rate.add(n_samples, last_timestamp_s, now_s)
        self._check_rate(now_s)
        self._check_packet_loss_ended(now_s)

    def note_uncounted_step(self, step_s: float) -> None:
        """Notes how far the fitted timestamps step where no driver has counted a loss."""
        if 0 < step_s < MAX_PACKET_GAP_S:
            self._uncounted.add(self._last_chunk_s, step_s)

    def check_values(self, is_missing: Flags, recorded_for_s: float) -> None:
        """Checks a chunk's samples. `is_missing` is (samples,): which are NaN or infinite."""
        if not is_missing.any():
            self._n_missing = 0
            self._n_present += len(is_missing)
            if self._n_present > STALL_S * self._nominal_sfreq:
                self._clear(Code.AMPLIFIER_NOT_A_NUMBER, f"{self._label} sends numbers again.")
            return
        self._n_present = 0
        self._n_missing = self._n_missing + len(is_missing) if is_missing.all() else 0
        self._notices.raise_alarm(
            Code.AMPLIFIER_NOT_A_NUMBER,
            f"{self._label} sends NaN or infinity in place of samples, which leaves a gap.",
            "Check the amplifier's connection to the acquisition software.",
            subject=self._name,
        )
        if min(self._n_missing / self._nominal_sfreq, recorded_for_s) >= INCOMPLETE_S:
            self._report_incomplete()

    def check_stalled(self, now_s: float, recorded_for_s: float) -> bool:
        """Returns whether the amplifier has stalled, at a moment when nothing has arrived.

        `recorded_for_s` is how long the recording has been running.
        """
        silent_s = now_s - self._last_chunk_s
        if silent_s <= STALL_S:
            return False
        self._notices.raise_alarm(
            Code.AMPLIFIER_STALLED,
            f"{self._label} has stopped sending.",
            "Check the amplifier and the acquisition software.",
            subject=self._name,
        )
        if min(silent_s, recorded_for_s) >= INCOMPLETE_S:
            self._report_incomplete()
            self._is_silence_reported = True
        return True

    def report_disconnected(self, text: str) -> None:
        """Raises an alarm with the driver's error, which stays active until samples arrive."""
        if text in self._disconnections or len(self._disconnections) >= MAX_DRIVER_MESSAGES:
            return
        subject = self._unused_subject(self._disconnections.values())
        self._disconnections[text] = subject
        self._notices.raise_alarm(Code.AMPLIFIER_DISCONNECTED, text, subject=subject)

    def update_problems(self, problems: Sequence[str]) -> None:
        """Keeps one alarm active for each problem that the driver reports at present."""
        problems = problems[:MAX_DRIVER_MESSAGES]
        for text in list(self._problems):
            if text not in problems:
                self._notices.clear_alarm(
                    Code.AMPLIFIER_PROBLEM,
                    f"{self._label}, no longer: {text}",
                    subject=self._problems.pop(text),
                )
        for text in problems:
            if text not in self._problems:
                self._problems[text] = self._unused_subject(self._problems.values())
                self._notices.raise_alarm(
                    Code.AMPLIFIER_PROBLEM, f"{self._label}: {text}", subject=self._problems[text]
                )

    def report_discontinuity(self, discontinuity: Discontinuity, at_s: float) -> None:
        """Warns of a gap or a clock jump, `at_s` after the start of the session."""
        is_gap = discontinuity.kind == "gap"
        is_short = is_gap and discontinuity.step_s < MAX_PACKET_GAP_S
        if is_short:
            self._last_short_gap_s = self._last_chunk_s
            self._packet_loss.add(at_s, discontinuity.step_s)
        if is_short and self._packet_loss.count:
            self._report_packet_loss(self._packet_loss.count)
        else:
            self._notices.warning(
                Code.AMPLIFIER_GAP if is_gap else Code.AMPLIFIER_CLOCK_JUMP,
                f"{self._label} {_describe(discontinuity)} at {at_s:.2f} s.",
                "The recording shows the break; if it recurs, check the amplifier's connection.",
                subject=self._name,
            )
        is_long = is_gap and min(discontinuity.step_s, at_s) >= INCOMPLETE_S
        if is_long and not self._is_silence_reported:
            self._report_incomplete()
        self._is_silence_reported = False

    def report_invalid_timestamps(self) -> None:
        self._notices.warning(
            Code.AMPLIFIER_TIMESTAMPS_INVALID,
            f"{self._label} sends timestamps that are not numbers, so those samples are "
            "timestamped on arrival.",
            "Check the acquisition software.",
            subject=self._name,
        )

    def report_stray_markers(self) -> None:
        self._notices.warning(
            Code.AMPLIFIER_MARKERS_MISTIMED,
            f"{self._label} sends markers for samples that are far from the present, so they get "
            "the time at which they arrived.",
            "Check the program that writes them.",
            subject=self._name,
        )

    def _report_incomplete(self) -> None:
        """The alarm clears once a chunk has brought no further loss. The run stays incomplete."""
        self._is_loss_current = True
        self._notices.fail(
            Code.AMPLIFIER_INCOMPLETE,
            f"{self._label} sent no samples for {INCOMPLETE_S:g} s or more, so this session is "
            "incomplete. The recording goes on.",
            subject=self._name,
        )

    def _report_packet_loss(self, count: LossCount) -> None:
        """New words are a new line to read and acknowledge, so they come when the count doubles."""
        multiple, rest = divmod(count.n_gaps, MIN_PACKET_GAPS)
        if rest or multiple.bit_count() > 1:
            return
        self._notices.clear_alarm(Code.AMPLIFIER_PACKET_LOSS, subject=self._name)
        self._notices.raise_alarm(
            Code.AMPLIFIER_PACKET_LOSS,
            f"{self._label} keeps losing packets: {count}.",
            "Check its cable or, if it is wireless, its battery and the way to its receiver.",
            subject=self._name,
        )

    def _check_packet_loss_ended(self, now_s: float) -> None:
        count = self._packet_loss.count
        if count and now_s - self._last_short_gap_s > QUIET_S:
            self._packet_loss.end()
            text = f"{self._label} has stopped losing packets, after {count}."
            self._clear(Code.AMPLIFIER_PACKET_LOSS, text)

    def _check_latency(self, ahead_s: float, now_s: float) -> None:
        self.is_on_time = -MAX_LATE_S < ahead_s < MAX_EARLY_S
        if self.is_on_time:
            self._clear(Code.AMPLIFIER_TIMESTAMPS_OFF, f"{self._label} is on time again.")
            return
        if ahead_s < 0 and now_s < self._catching_up_until_s:
            return
        self._notices.raise_alarm(
            Code.AMPLIFIER_TIMESTAMPS_OFF,
            f"{self._label} sends samples timestamped {ahead_s:+.1f} s from the present, which "
            "cannot be analysed live.",
            "Check its connection, and that the acquisition software timestamps with LSL's clock.",
            subject=self._name,
        )

    def _check_rate(self, now_s: float) -> None:
        span_s = self._rate.wrong_span
        if span_s is None:
            self._clear(Code.AMPLIFIER_RATE, f"{self._label} is at its nominal rate again.")
            return
        if self._uncounted.explain(span_s, now_s):
            return
        self._notices.raise_alarm(
            Code.AMPLIFIER_RATE,
            f"{self._label} declares {self._nominal_sfreq:g} Hz, but the timestamps of that many "
            f"samples span {span_s:.3f} s, not 1 s.",
            "Check its connection, and the sampling rate set in the acquisition software.",
            subject=self._name,
        )

    def _unused_subject(self, used: Collection[str]) -> str:
        """Returns the amplifier's name, with a number if it has several such alarms at once."""
        subject = self._name
        number = 1
        while subject in used:
            number += 1
            subject = f"{self._name} #{number}"
        return subject

    def _clear(self, code: Code, text: str) -> None:
        self._notices.clear_alarm(code, text, subject=self._name)


def _describe(discontinuity: Discontinuity) -> str:
    """Returns what happened, as a predicate whose subject is the amplifier."""
    size = f"{abs(discontinuity.step_s) * 1000:.1f} ms"
    if discontinuity.lost:
        noun = "sample" if discontinuity.lost == 1 else "samples"
        return f"lost {discontinuity.lost} {noun} ({size})"
    if discontinuity.kind == "gap":
        return f"lost samples, or its clock jumped ahead, by {size}"
    direction = "ahead" if discontinuity.step_s > 0 else "back"
    return f"jumped {direction} by {size}"
