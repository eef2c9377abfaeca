"""`dyadlink doctor` and `dyadlink --version`: what a bug report needs.

This module loads with the standard library alone, because any dependency may be what is broken.
"""

import configparser
import datetime
import json
import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from pathlib import Path

from dyadlink.cli.terminal import echo
from dyadlink.runtime.log_file import FILE_PREFIX, describe_system, installed_version, log_folders
from dyadlink.runtime.lsl_settings import lsl_settings_path

# A probe imports MNE at most, which takes seconds on a slow computer.
PROBE_TIMEOUT_S = 30.0
N_NEWEST_LOGS = 5
LABEL_WIDTH = 26
# Only these are printed, since others may hold passwords.
VARIABLES = (
    "LSLAPICFG",
    "PYLSL_LIB",
    "MNE_LSL_LIB",
    "SD_ENABLE_ASIO",
    "JACK_DEFAULT_SERVER",
    "PIPEWIRE_LATENCY",
    "PIPEWIRE_QUANTUM",
    "LD_LIBRARY_PATH",
    "LD_PRELOAD",
    "DYLD_LIBRARY_PATH",
    "PYTHONPATH",
    "PYTHONUTF8",
    "VIRTUAL_ENV",
    "CONDA_PREFIX",
    "XDG_STATE_HOME",
    "LANG",
    "LC_ALL",
)
DEVELOPMENT_EXTRAS = ("test", "benchmarks", "lint")

# A line's label, and the function that finds its value.
Row = tuple[str, Callable[[], str]]


def print_version() -> None:
    echo(f"dyadlink {installed_version()}")


def doctor() -> None:
    """Print the versions and settings that a bug report needs."""
    sections: dict[str, Callable[[], Iterator[Row]]] = {
        "This computer": _computer,
        "Native libraries": _native_libraries,
        "Packages": _packages,
        "LSL configuration": _lsl_configuration,
        "Environment": _environment,
        "Logs": _logs,
    }
    for title, rows in sections.items():
        echo(title)
        try:
            for label, find in rows():
                echo(f"  {label:{LABEL_WIDTH}} {_value_of(find)}")
        except Exception as error:
            echo(f"  {_unavailable(error)}")


def _value_of(find: Callable[[], str]) -> str:
    try:
        return find()
    except Exception as error:
        return _unavailable(error)


def _unavailable(error: Exception) -> str:
    return f"unavailable ({type(error).__name__}: {' '.join(str(error).split())})"


def _computer() -> Iterator[Row]:
    yield "dyadlink", _installation
    yield "Python", lambda: f"{platform.python_version()} at {sys.executable}"
    yield "system", _system
    yield "cores", lambda: str(os.cpu_count())
    yield "memory", _memory
    yield "disk", _disk
    yield "real-time priority", partial(_probe, "priority")


def _installation() -> str:
    """The version, with what pip recorded of its origin. Not the URL: it may hold a password."""
    distribution = metadata.distribution("dyadlink")
    origin = json.loads(distribution.read_text("direct_url.json") or "{}")
    if commit := origin.get("vcs_info", {}).get("commit_id"):
        return f"{distribution.version}, commit {commit}"
    if origin.get("dir_info", {}).get("editable"):
        return f"{distribution.version}, editable"
    return distribution.version


def _system() -> str:
    if sys.platform == "linux" and Path("/etc/os-release").exists():
        release = platform.freedesktop_os_release()["PRETTY_NAME"]
    else:
        release = platform.mac_ver()[0] or platform.version()
    return f"{describe_system()} ({release})"


def _memory() -> str:
    import psutil

    memory = psutil.virtual_memory()
    return f"{memory.available / 1e9:.1f} GB available of {memory.total / 1e9:.1f} GB"


def _disk() -> str:
    folder = Path.cwd()
    return f"{shutil.disk_usage(folder).free / 1e9:.1f} GB free at {folder}"


def _native_libraries() -> Iterator[Row]:
    yield "liblsl of pylsl", partial(_probe, "pylsl")
    yield "liblsl of mne-lsl", partial(_probe, "mne_lsl")
    yield "libzmq", partial(_probe, "zmq")
    yield "PortAudio", partial(_probe, "portaudio")
    yield "libsndfile", partial(_probe, "sndfile")


def _probe(name: str) -> str:
    """Runs a probe in a process of its own, since a broken native library can crash or hang."""
    # -P: a file in the current folder must not stand in for a package.
    command = [sys.executable, "-P", "-m", "dyadlink.cli.doctor_probes", name]
    try:
        ended = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=PROBE_TIMEOUT_S
        )
    except subprocess.TimeoutExpired:
        return f"unavailable (no answer in {PROBE_TIMEOUT_S:g} s)"
    if ended.returncode not in (0, 1):
        return f"unavailable (it crashed with exit code {ended.returncode})"
    last_line = ended.stdout.strip().rpartition("\n")[2]
    return f"unavailable ({last_line})" if ended.returncode else last_line


def _packages() -> Iterator[Row]:
    """The dependencies, those of the extras, and packages that add a driver."""
    for requirement in metadata.requires("dyadlink") or []:
        name = re.split(r"[^\w.-]", requirement)[0]
        marker = re.search(r"""extra == ['"](.+?)['"]""", requirement)
        extra = marker[1] if marker else None
        if extra not in DEVELOPMENT_EXTRAS:
            yield name, partial(_package_version, name, extra)
    for point in metadata.entry_points(group="dyadlink.amplifiers"):
        if point.dist:
            yield point.dist.name, partial(str, f"{point.dist.version} (driver {point.name})")


def _package_version(name: str, extra: str | None) -> str:
    try:
        version = metadata.version(name)
    except metadata.PackageNotFoundError:
        version = "not installed"
    return f"{version} (extra {extra})" if extra else version


def _lsl_configuration() -> Iterator[Row]:
    """The first file in liblsl's own order of search, and its settings."""
    path = lsl_settings_path()
    if path is None:
        yield "file", lambda: "none, so liblsl's defaults hold"
        return
    yield "file", partial(os.path.abspath, path)
    settings = configparser.ConfigParser(interpolation=None, strict=False)
    try:
        settings.read_string(path.read_text("utf-8-sig", errors="replace"))
    except configparser.Error:  # its text would quote the file
        yield "settings", lambda: "unavailable (the file is not in INI format)"
        return
    for section in settings.sections():
        for key, value in settings.items(section):
            # Some labs rely on the session id to keep their streams private.
            shown = "(set, not shown)" if key == "sessionid" else value
            yield f"{section}.{key}", partial(str, shown)


def _environment() -> Iterator[Row]:
    for name in VARIABLES:
        if name in os.environ:
            yield name, partial(str, os.environ[name])


def _logs() -> Iterator[Row]:
    yield "of a site", lambda: "<site>.log in its output folder"
    folders = log_folders()
    yield "of other commands", lambda: ", or else ".join(map(str, folders))
    paths = [path for folder in folders for path in folder.glob(f"{FILE_PREFIX}*.log")]
    paths += Path("recordings").absolute().glob("*/*.log")
    newest_first = sorted(((path.lstat().st_mtime, path) for path in paths), reverse=True)
    for modified_s, path in newest_first[:N_NEWEST_LOGS]:
        modified = datetime.datetime.fromtimestamp(modified_s)
        yield f"{modified:%Y-%m-%d %H:%M:%S}", partial(str, path)
