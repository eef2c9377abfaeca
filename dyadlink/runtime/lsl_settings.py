"""The lab's own settings for liblsl, and how its log is kept off the operator's terminal."""

import contextlib
import os
import re
from pathlib import Path

# Fatal errors only. At the level of errors, liblsl reports every sender that closes.
QUIET = "[log]\nlevel = -3\n"
# Of liblsl's keys, only those of its log have these names.
LOG_LEVEL = re.compile(r"^[ \t]*level[ \t]*=[ \t]*(-?\d+).*$", re.MULTILINE)
LOG_FILE = re.compile(r"^[ \t]*file[ \t]*=", re.MULTILINE)


def lsl_settings_path() -> Path | None:
    """Returns the first file in liblsl's own order of search."""
    places = (
        os.environ.get("LSLAPICFG", ""),
        "lsl_api.cfg",
        os.path.expanduser("~/lsl_api/lsl_api.cfg"),
        "/etc/lsl_api/lsl_api.cfg",
    )
    return next(map(Path, filter(os.path.isfile, places)), None)


def quiet_settings(text: str) -> str | None:
    """Returns the settings with a silent log, or None if they ask for a log file or for detail."""
    if LOG_FILE.search(text) or any(int(level) > 0 for level in LOG_LEVEL.findall(text)):
        return None
    return f"{LOG_LEVEL.sub('', text)}\n{QUIET}"


def silence_liblsl() -> None:
    """Gives pylsl the lab's settings with a silent log. Call it before any stream is made.

    Whatever goes wrong here, liblsl reads the lab's file by itself.
    """
    import pylsl

    path = lsl_settings_path()
    with contextlib.suppress(OSError, UnicodeError, NotImplementedError):
        if settings := quiet_settings(path.read_text("utf-8") if path else ""):
            pylsl.set_config_content(settings)
