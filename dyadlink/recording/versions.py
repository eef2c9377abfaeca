"""The software that made a recording."""

import functools
import platform
import re
from importlib import metadata

from dyadlink.config.amplifiers import ENTRY_POINTS


@functools.cache
def software_versions() -> dict[str, str]:
    """Versions of dyadlink, Python, the system, and the packages that a site or driver uses."""
    requirements = [line for line in metadata.requires("dyadlink") or [] if "extra" not in line]
    names = {re.split(r"[^\w.-]", requirement)[0] for requirement in requirements}
    versions = {"python": platform.python_version(), "system": platform.platform()}
    for name in ("dyadlink", *sorted(names), "brainflow"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    for driver in metadata.entry_points(group=ENTRY_POINTS):
        if driver.dist:
            versions[driver.dist.name] = driver.dist.version
    return versions
