"""Names that users chose, spelled so that every file system takes them."""

import hashlib
import re

# What some file system refuses or gives a meaning to, and the escape itself.
UNSAFE = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*%]|^[. ]|[. ]$')
WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
# A file name holds 255 bytes, and some of ours hold two names.
MAX_NAME_BYTES = 100


def file_name(name: str) -> str:
    """A user's name as part of a file name. Different names stay different."""
    safe = UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", name)
    if WINDOWS_DEVICES.fullmatch(safe):
        safe = f"%{ord(safe[0]):02X}{safe[1:]}"
    if len(safe.encode()) > MAX_NAME_BYTES:
        start = safe.encode()[: MAX_NAME_BYTES - 9].decode(errors="ignore")
        safe = f"{start}~{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return safe
