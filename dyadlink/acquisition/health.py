"""Tells the operator, by name, of a live amplifier that is silent or whose stamps are wrong."""

from collections.abc import Collection, Sequence

from dyadlink.notices import Code, Notices
from dyadlink.sync.device.plausibility import MAX_EARLY_S, MAX_LATE_S, RateWatch
from dyadlink.text import quote

STALL_S = 1.5
# A session in which an amplifier gave nothing for this long is incomplete.
INCOMPLETE_S = 3.0
# A driver whose every sentence differs must not flood the operator.
MAX_SENTENCES = 8


class AmplifierHealth:
    """Judges samples as they arrive, because the sample clock holds back the doubtful ones."""

    def __init__(self, name: str, nominal_sfreq: float, notices: Notices, now_s: float) -> None:
        self._name = name
        self._label = f"Amplifier {quote(name)}"
        self._notices = notices
        self._nominal_sfreq = nominal_sfreq
        self._rate = RateWatch(nominal_sfreq)
        self._heard_s = now_s
        # Each maps a driver's sentence to the subject of its alarm.
        self._away: dict[str, str] = {}
        self._problems: dict[str, str] = {}
        self.is_on_time = False

    def heard(self, count: int, last_stamp_s: float, correction_s: float, now_s: float) -> None:
        self._heard_s = now_s
        self._clear(Code.AMPLIFIER_STALLED, f"{self._label} is sending again.")
        while self._away:
            _, subject = self._away.popitem()
            again = None if self._away else f"{self._label} is connected again."
            self._notices.clear_alarm(Code.AMPLIFIER_DISCONNECTED, again, subject=subject)
        self._check_age(last_stamp_s + correction_s - now_s)
        self._rate.add(count, last_stamp_s, now_s)
        if (span := self._rate.wrong_span) is None:
            self._clear(Code.AMPLIFIER_RATE, f"{self._label} keeps its rate again.")
            return
        self._notices.raise_alarm(
            Code.AMPLIFIER_RATE,
            f"{self._label} declares {self._nominal_sfreq:g} Hz, but the stamps of that many "
            f"samples span {span:.3f} s, not 1 s.",
            "Check the rate set in its program, and its connection.",
            subject=self._name,
        )

    def is_stalled(self, now_s: float, recorded_for_s: float) -> bool:
        """Takes a moment at which nothing came, and how long the recording has been running."""
        silent_s = now_s - self._heard_s
        if silent_s <= STALL_S:
            return False
        self._notices.raise_alarm(
            Code.AMPLIFIER_STALLED,
            f"{self._label} has stopped sending.",
            "Check the amplifier and its program.",
            subject=self._name,
        )
        if min(silent_s, recorded_for_s) >= INCOMPLETE_S:
            self._incomplete()
        return True

    def is_away(self, text: str) -> None:
        """Takes the sentence on why it cannot be read, which stands until samples come."""
        if text not in self._away and len(self._away) < MAX_SENTENCES:
            self._away[text] = self._free_subject(self._away.values())
            self._notices.raise_alarm(Code.AMPLIFIER_DISCONNECTED, text, subject=self._away[text])

    def has_problems(self, problems: Sequence[str]) -> None:
        """Takes all that its driver finds wrong at present."""
        problems = problems[:MAX_SENTENCES]
        for text in list(self._problems):
            if text not in problems:
                self._notices.clear_alarm(
                    Code.AMPLIFIER_PROBLEM,
                    f"{self._label}, no longer: {text}",
                    subject=self._problems.pop(text),
                )
        for text in problems:
            if text not in self._problems:
                self._problems[text] = self._free_subject(self._problems.values())
                self._notices.raise_alarm(
                    Code.AMPLIFIER_PROBLEM, f"{self._label}: {text}", subject=self._problems[text]
                )

    def broke(self, step_s: float, is_gap: bool, lost: int, at_s: float) -> None:
        what = "lost samples, or its clock jumped ahead,"
        what = what if is_gap else "jumped ahead" if step_s > 0 else "jumped back"
        size = f"{abs(step_s) * 1000:.1f} ms"
        what = f"lost {lost} sample{'s' * (lost > 1)} ({size})" if lost else f"{what} by {size}"
        self._notices.warning(
            Code.AMPLIFIER_GAP if is_gap else Code.AMPLIFIER_CLOCK_JUMP,
            f"{self._label} {what} at {at_s:.2f} s.",
            "The recording shows the break; if it recurs, check the amplifier's connection.",
            subject=self._name,
        )
        if is_gap and min(step_s, at_s) >= INCOMPLETE_S:
            self._incomplete()

    def has_no_stamps(self) -> None:
        self._notices.warning(
            Code.AMPLIFIER_TIMESTAMPS_INVALID,
            f"{self._label} sends stamps that are not numbers, so those samples are dated by their "
            "arrival.",
            "Check its program.",
            subject=self._name,
        )

    def has_stray_markers(self) -> None:
        self._notices.warning(
            Code.AMPLIFIER_MARKERS_MISTIMED,
            f"{self._label} sends markers for samples that are far from the present, so they get "
            "the time at which they came.",
            "Check the program that writes them.",
            subject=self._name,
        )

    def _free_subject(self, taken: Collection[str]) -> str:
        """The amplifier's name, with a number if its driver has several complaints at once."""
        subject = self._name
        number = 1
        while subject in taken:
            number += 1
            subject = f"{self._name} #{number}"
        return subject

    def _clear(self, code: Code, text: str) -> None:
        self._notices.clear_alarm(code, text, subject=self._name)

    def _incomplete(self) -> None:
        self._notices.fail(
            Code.AMPLIFIER_INCOMPLETE,
            f"{self._label} gave no samples for {INCOMPLETE_S:g} s or more, so this session is "
            "incomplete. The recording goes on.",
            subject=self._name,
        )

    def _check_age(self, ahead_s: float) -> None:
        self.is_on_time = -MAX_LATE_S < ahead_s < MAX_EARLY_S
        if self.is_on_time:
            self._clear(Code.AMPLIFIER_TIMESTAMPS_OFF, f"{self._label} is on time again.")
            return
        self._notices.raise_alarm(
            Code.AMPLIFIER_TIMESTAMPS_OFF,
            f"{self._label} sends samples stamped {ahead_s:+.1f} s from the present, which cannot "
            "be analysed live.",
            "Check its connection, and that its program stamps with LSL's clock.",
            subject=self._name,
        )
