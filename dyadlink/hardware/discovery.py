"""What is attached to this computer, and the text that names each in a session file."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pylsl
from serial.tools import list_ports

from dyadlink.hardware.lsl.driver import SEARCH_ROUND_S
from dyadlink.hardware.lsl.resolve import SOURCE_ID_PREFIX, LslStream, own_keys, stream_of
from dyadlink.runtime.clock import now
from dyadlink.text import fold, quote

# By USB vendor and product.
BOXES = {(0x1103, 0x0021): "triggerbox", (0x2341, 0x8037): "mmbt-s"}
DEV = Path("/dev")


class DiscoveredDevice(NamedTuple):
    """`keys` go under a site's heading. What cannot be used has a comment in their place."""

    description: str
    keys: str


class StreamSearch:
    """Searches LSL for as long as it lives, and answers once it has for `first_s`."""

    def __init__(self, first_s: float = SEARCH_ROUND_S) -> None:
        self._resolver = pylsl.ContinuousResolver()
        self._ready_s = now() + first_s

    def streams(self) -> list[LslStream]:
        time.sleep(max(0, self._ready_s - now()))
        found = map(stream_of, self._resolver.results())
        return sorted(found, key=lambda stream: (stream.name, stream.host, stream.source_id))


def stream_entries(streams: list[LslStream]) -> list[DiscoveredDevice]:
    entries = []
    for stream in streams:
        picked = own_keys(stream, streams)
        table = "meg" if fold(stream.type) == "meg" else "eeg"
        keys = f"amplifiers.{table} = {_table({'driver': 'lsl'} | picked)}"
        if stream.source_id.startswith(SOURCE_ID_PREFIX):
            keys = "# a running dyadlink's own"
        elif not stream.is_regular:
            keys = f"markers = [{_text(stream.name)}]"
        elif "uid" in picked:
            keys += "  # uid changes at each start: better give the stream its own name"
        entries.append(DiscoveredDevice(f"{stream.name}: {stream.content}, on {stream.host}", keys))
    return entries


def card_entries(cards: Iterable[dict[str, Any]]) -> list[DiscoveredDevice]:
    entries = []
    for card in cards:
        n_in = card["max_input_channels"]
        n_out = card["max_output_channels"]
        sfreq = round(card["default_samplerate"])
        keys = {"device": card["name"], "host_api": card["host_api"]}
        keys |= {} if sfreq == 48_000 else {"sfreq": sfreq}
        text = f"audio = {_table(keys)}"
        if not n_in:
            text = f"# in audio, beside a device with inputs: output_device = {_text(card['name'])}"
        what = f"{card['name']} ({card['host_api']}): {n_in} in, {n_out} out, {sfreq} Hz"
        entries.append(DiscoveredDevice(what, text))
    return entries


def port_entries() -> list[DiscoveredDevice]:
    """Serial and parallel ports. None is opened."""
    # Linux numbers USB ports in the order in which they were plugged in.
    lasting = {str(link.resolve()): str(link) for link in DEV.glob("serial/by-id/*")}
    entries = []
    for port in sorted(list_ports.comports(), key=lambda port: port.device):
        driver = BOXES.get((port.vid, port.pid))
        keys = {"driver": driver or "triggerbox", "port": lasting.get(port.device, port.device)}
        others = "" if driver else "  # or biosemi, mmbt-s, cedrus"
        what = "a serial port" if port.description in (None, "n/a") else port.description
        entries.append(
            DiscoveredDevice(f"{port.device}: {what}", f"trigger_box = {_table(keys)}{others}")
        )
    for path in sorted(DEV.glob("parport*")):
        keys = {"driver": "parallel", "port": str(path)}
        entries.append(
            DiscoveredDevice(f"{path}: a parallel port", f"trigger_box = {_table(keys)}")
        )
    return entries


def _table(keys: dict[str, Any]) -> str:
    return f"{{ {', '.join(f'{key} = {_text(value)}' for key, value in keys.items())} }}"


def _text(value: object) -> str:
    """As TOML has it, with an escape for whatever a terminal would not show."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in quote(value))
