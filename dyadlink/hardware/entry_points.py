"""Opens an amplifier with a plugin: a driver that another package provides by entry point."""

import inspect
import threading
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from pydantic import ValidationError, create_model
from pydantic_core import ErrorDetails

from dyadlink.config.amplifiers import BUILT_IN, ENTRY_POINTS, PluginAmplifier, plugin_drivers
from dyadlink.config.amplifiers_common import AnyAmplifier
from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import FilePath
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.device import Device
from dyadlink.runtime.log import log_error
from dyadlink.signals import Layout
from dyadlink.text import fold, quote, suggest

# A driver's paths are read like our own: from the session file's folder.
PATH_TYPES = {Path: FilePath, Path | None: FilePath | None}


def open_plugin(settings: PluginAmplifier, stop: threading.Event) -> Device:
    """Calls what the entry point names, with the table's own keys as its arguments."""
    point = _find_entry_point(settings.driver)
    driver = f"The driver {quote(settings.driver)} ({point.value})"
    try:
        factory = point.load()
        device = factory(**_arguments(factory, settings, stop))
    except (DyadlinkError, InterruptedError):
        raise
    except Exception as error:  # third-party code can raise anything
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


def _find_entry_point(driver: str) -> EntryPoint:
    by_target = {
        point.value: point
        for point in entry_points(group=ENTRY_POINTS)
        if fold(point.name) == driver
    }
    if not by_target:
        raise DyadlinkError(
            f"There is no driver {quote(driver)} on this computer. Install the package that "
            f"provides it, or correct driver. {suggest(driver, [*BUILT_IN, *plugin_drivers()])}"
        )
    if len(by_target) > 1:
        raise DyadlinkError(
            f"The driver {quote(driver)} is provided by {' and by '.join(sorted(by_target))}. "
            "Uninstall all but one."
        )
    (point,) = by_target.values()
    return point


def _arguments(
    factory: Callable[..., object], settings: PluginAmplifier, stop: threading.Event
) -> dict[str, Any]:
    """Returns the table's own keys, validated by the factory's signature, and `stop` if wanted."""
    parameters = inspect.signature(factory, eval_str=True).parameters
    fields: dict[str, Any] = {
        name: _as_field(parameter)
        for name, parameter in parameters.items()
        if name != "stop"
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    for key in settings.own_keys:
        if key not in fields:
            known = [*fields, *AnyAmplifier.model_fields]
            raise DyadlinkError(f"Its table has an unknown key {quote(key)}. {suggest(key, known)}")
    table_class = create_model("Keys", __base__=ConfigTable, **fields)
    try:
        table = table_class.model_validate(settings.own_keys, context={"folder": settings.folder})
    except ValidationError as errors:
        raise DyadlinkError(_describe(errors.errors()[0])) from None
    arguments = dict(table)
    if "stop" in parameters:
        arguments["stop"] = stop
    return arguments


def _as_field(parameter: inspect.Parameter) -> tuple[Any, Any]:
    """Returns the type and default of a pydantic field. A default of `...` makes it required."""
    default = ... if parameter.default is parameter.empty else parameter.default
    if parameter.annotation is parameter.empty:
        return Any, default
    return PATH_TYPES.get(parameter.annotation, parameter.annotation), default


def _describe(error: ErrorDetails) -> str:
    key = str(error["loc"][0]) if error["loc"] else "Its table"
    if error["type"] == "missing":
        return f"The key {key} is missing. Add it to its table."
    if error["type"] == "value_error":
        return f"{key} {error['ctx']['error']}"
    return f"{key} is {quote(error['input'])}. {error['msg']}."
