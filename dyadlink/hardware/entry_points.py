"""Opens an amplifier with a driver that another package provides by entry point."""

import inspect
import threading
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from pydantic import ValidationError, create_model

from dyadlink.config.amplifiers import BUILT_IN, ENTRY_POINTS, PluginAmplifier, plugin_drivers
from dyadlink.config.amplifiers_common import AnyAmplifier
from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import FilePath
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device
from dyadlink.runtime.log import log_error
from dyadlink.signals import Layout
from dyadlink.text import fold, quote, suggest

PATHS = {Path: FilePath, Path | None: FilePath | None}


def open_plugin(settings: PluginAmplifier, stop: threading.Event) -> Device:
    """Calls what the entry point names, with the table's own keys as its arguments."""
    point = _entry_point(settings.driver)
    driver = f"The driver {quote(settings.driver)} ({point.value})"
    try:
        make = point.load()
        device = make(**_arguments(make, settings, stop))
    except (DyadlinkError, InterruptedError):
        raise
    except Exception as error:  # somebody else's code
        log = log_error(error, f"{driver} failed")
        details = f" The details are in {log}." if log else ""
        raise DyadlinkError(
            f"{driver} failed ({type(error).__name__}: {error}). Check the device, and that the "
            f"driver's package is properly installed.{details}"
        ) from None
    if not isinstance(device, Device) or not isinstance(device.layout, Layout):
        raise DyadlinkError(
            f"{driver} gave no device with a layout, poll() and close(). Tell its author."
        )
    return device


def _entry_point(driver: str) -> EntryPoint:
    found = {p.value: p for p in entry_points(group=ENTRY_POINTS) if fold(p.name) == driver}
    if not found:
        raise DyadlinkError(
            f"There is no driver {quote(driver)} on this computer. Install the package that "
            f"provides it, or correct driver. {suggest(driver, [*BUILT_IN, *plugin_drivers()])}"
        )
    if len(found) > 1:
        raise DyadlinkError(
            f"The driver {quote(driver)} is provided by {' and by '.join(sorted(found))}. "
            "Uninstall all but one."
        )
    return found.popitem()[1]


def _arguments(
    make: Callable[..., object], settings: PluginAmplifier, stop: threading.Event
) -> dict[str, Any]:
    """The keys, checked against the driver's signature. It is given `stop` if it takes that."""
    parameters = inspect.signature(make, eval_str=True).parameters
    fields: dict[str, Any] = {
        name: (
            Any if p.annotation is p.empty else PATHS.get(p.annotation, p.annotation),
            ... if p.default is p.empty else p.default,
        )
        for name, p in parameters.items()
        if name != "stop" and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }
    for key in settings.own_keys.keys() - fields.keys():
        known = [*fields, *AnyAmplifier.model_fields]
        raise DyadlinkError(f"Its table has an unknown key {quote(key)}. {suggest(key, known)}")
    table = create_model("Keys", __base__=ConfigTable, **fields)
    try:
        checked = table.model_validate(settings.own_keys, context={"folder": settings.folder})
    except ValidationError as errors:
        error = errors.errors()[0]
        key = str(error["loc"][0]) if error["loc"] else "Its table"
        if error["type"] == "missing":
            raise DyadlinkError(f"The key {key} is missing. Add it to its table.") from None
        if error["type"] == "value_error":
            raise DyadlinkError(f"{key} {error['ctx']['error']}") from None
        raise DyadlinkError(f"{key} is {quote(error['input'])}. {error['msg']}.") from None
    return dict(checked) | ({"stop": stop} if "stop" in parameters else {})
