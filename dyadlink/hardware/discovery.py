"""Lists the devices attached to this computer, each with its line for a session file."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pylsl
from serial.tools import list_ports

from dyadlink.config.sites import SiteAudio
from dyadlink.hardware.lsl.driver import SEARCH_ROUND_S
from dyadlink.hardware.lsl.marker_streams import carries_markers, why_not_recorded
from dyadlink.hardware.lsl.resolve import LslStream, own_keys, stream_of
from dyadlink.runtime.clock import now
from dyadlink.text import fold, quote

# The drivers of trigger boxes, by USB vendor and product.
BOX_DRIVERS = {(0x1103, 0x0021): "triggerbox", (0x2341, 0x8037): "mmbt-s"}
DEV = Path("/dev")
DEFAULT_AUDIO_SFREQ = SiteAudio.model_fields["sfreq"].default


class DiscoveredDevice(NamedTuple):
    """A device, and the `keys` to paste under a site's heading (a comment if it is of no use)."""

    description: str
    keys: str


class StreamSearch:
    """A search for LSL streams, which goes on in the background for as long as the object lives."""

    def __init__(self, first_s: float = SEARCH_ROUND_S) -> None:
        self._resolver = pylsl.ContinuousResolver()
        self._ready_s = now() + first_s

    def streams(self) -> list[LslStream]:
        """Returns the streams found so far, after waiting until the search has run `first_s`."""
        time.sleep(max(0, self._ready_s - now()))
        found = map(stream_of, self._resolver.results())
        return sorted(found, key=lambda stream: (stream.name, stream.host, stream.source_id))


def stream_entries(streams: list[LslStream]) -> list[DiscoveredDevice]:
    """Describes LSL streams, each with keys that tell it from the others."""
    return [
        DiscoveredDevice(
            f"{stream.name}: {stream.content}, on {stream.host}", _stream_keys(stream, streams)
        )
        for stream in streams
    ]


def _stream_keys(stream: LslStream, streams: list[LslStream]) -> str:
    if stream.is_ours:
        return "# a running dyadlink's own"
    if carries_markers(stream) or not stream.is_regular:
        return _marker_keys(stream)
    keys = own_keys(stream, streams)
    name = "meg" if fold(stream.type) == "meg" else "eeg"
    line = f"amplifiers.{name} = {_toml_table({'driver': 'lsl'} | keys)}"
    if "uid" in keys:
        line += "  # uid changes at each start: better give the stream its own name"
    return line


def _marker_keys(stream: LslStream) -> str:
    line = f"markers = [{_toml_value(stream.name)}]"
    if why_not_recorded(stream, None) is None:
        return f"{line}  # recorded also if the site has no markers key"
    cause = "is on another computer" if carries_markers(stream) else "looks like a signal"
    return f"{line}  # recorded only if listed, as it {cause}"


def card_entries(cards: Iterable[dict[str, Any]]) -> list[DiscoveredDevice]:
    """Describes audio interfaces, as `sound_cards` returns them."""
    return [_card_entry(card) for card in cards]


def _card_entry(card: dict[str, Any]) -> DiscoveredDevice:
    name = card["name"]
    n_inputs = card["max_input_channels"]
    n_outputs = card["max_output_channels"]
    sfreq = round(card["default_samplerate"])
    description = f"{name} ({card['host_api']}): {n_inputs} in, {n_outputs} out, {sfreq} Hz"
    if not n_inputs:
        comment = f"# in audio, beside a device with inputs: output_device = {_toml_value(name)}"
        return DiscoveredDevice(description, comment)
    keys = {"device": name, "host_api": card["host_api"]}
    if sfreq != DEFAULT_AUDIO_SFREQ:
        keys["sfreq"] = sfreq
    return DiscoveredDevice(description, f"audio = {_toml_table(keys)}")


def port_entries() -> list[DiscoveredDevice]:
    """Describes the serial and parallel ports, without opening any."""
    # Linux numbers USB ports in the order in which they were plugged in. These links do not change.
    stable_names = {str(link.resolve()): str(link) for link in DEV.glob("serial/by-id/*")}
    entries = []
    for port in sorted(list_ports.comports(), key=lambda port: port.device):
        driver = BOX_DRIVERS.get((port.vid, port.pid))
        line = _trigger_box_line(driver or "triggerbox", stable_names.get(port.device, port.device))
        if driver is None:
            line += "  # or biosemi, mmbt-s, cedrus"
        description = "a serial port" if port.description in (None, "n/a") else port.description
        entries.append(DiscoveredDevice(f"{port.device}: {description}", line))
    for path in sorted(DEV.glob("parport*")):
        line = _trigger_box_line("parallel", str(path))
        entries.append(DiscoveredDevice(f"{path}: a parallel port", line))
    return entries


def _trigger_box_line(driver: str, port: str) -> str:
    return f"trigger_box = {_toml_table({'driver': driver, 'port': port})}"


def _toml_table(keys: dict[str, Any]) -> str:
    pairs = ", ".join(f"{key} = {_toml_value(value)}" for key, value in keys.items())
    return "{ " + pairs + " }"


def _toml_value(value: object) -> str:
    """Returns a value in TOML, with an escape for whatever a terminal would not show."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in quote(value))
