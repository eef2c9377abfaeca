"""One message for the operator."""

import enum

import msgspec

from dyadlink.notices.codes import Area, Code


class Severity(enum.StrEnum):
    """How much a notice matters, and whether it has an end to wait for."""

    INFO = "info"  # nothing is wrong, or an alarm of the same code has cleared
    WARNING = "warning"  # something went wrong once
    ALARM = "alarm"  # something is wrong, and stays active until it is cleared
    FAILURE = "failure"  # an alarm that leaves the run incomplete


class Notice(msgspec.Struct, frozen=True):
    """Something that has happened, whom it concerns, and what to do about it.

    `text` says what happened and `remedy` what to do; `message` is both. `site` is where the
    notice arose. `subject` tells apart notices of one code: it names the amplifier, stream, other
    site or process that is concerned.
    """

    code: Code
    severity: Severity
    text: str
    remedy: str = ""
    site: str | None = None
    participant: str | None = None
    subject: str = ""

    def __post_init__(self) -> None:
        # A path can hold bytes that are not UTF-8, which no recording, link or page could carry.
        for name in ("text", "remedy", "subject"):
            escaped = getattr(self, name).encode(errors="backslashreplace").decode()
            msgspec.structs.force_setattr(self, name, escaped)

    def told_by(self, site: str) -> "Notice":
        """Returns it as the other sites show it."""
        return msgspec.structs.replace(self, text=f"At {site}: {self.text}")

    @property
    def area(self) -> Area:
        return self.code.area

    @property
    def identity(self) -> tuple[Code, str, str | None]:
        """What tells a site's alarms apart. An alarm whose words change keeps it."""
        return self.code, self.subject, self.participant

    @property
    def is_problem(self) -> bool:
        return self.severity is not Severity.INFO

    @property
    def is_alarm(self) -> bool:
        """Whether it stays active until it is cleared."""
        return self.severity in (Severity.ALARM, Severity.FAILURE)

    @property
    def message(self) -> str:
        """What the operator reads."""
        return f"{self.text} {self.remedy}" if self.remedy else self.text
