"""Typed notices: how anything worth knowing reaches the operator.

Code, tests and other programs decide by a notice's `code`, `area` and `severity`. Its words are
for people, and may change.
"""

from dyadlink.notices.codes import Area, Code
from dyadlink.notices.collector import MAX_REMEMBERED, Notices
from dyadlink.notices.notice import Notice, Severity

__all__ = ["MAX_REMEMBERED", "Area", "Code", "Notice", "Notices", "Severity"]
