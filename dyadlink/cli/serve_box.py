"""Simulates a trigger box, and prints what its trigger lines do."""

import contextlib
import math
import signal
import threading
import time
from pathlib import Path

from dyadlink.cli.terminal import echo

WAIT_S = 0.1


def serve_box(driver: str, link: Path | None, duration_s: float | None) -> None:
    """Opens a pseudo-terminal under the name `link`, and prints each code written to it."""
    from dyadlink.config.triggers import BOX_MODELS
    from dyadlink.hardware.simulators.trigger_box import BoxSimulator
    from dyadlink.runtime.threads import STOP_SIGNALS
    from dyadlink.text import quote

    link = (link or Path(f"{driver}.port")).absolute()
    stop = threading.Event()
    with contextlib.ExitStack() as stack:
        for number in STOP_SIGNALS:
            old_handler = signal.signal(number, lambda *_: stop.set())
            stack.callback(signal.signal, number, old_handler)
        box = stack.enter_context(BoxSimulator(driver, link, time.monotonic))
        echo(
            f"Simulating the {BOX_MODELS[driver].title}. Ctrl-C unplugs it. Under your site, write:"
        )
        echo(f'trigger_box = {{ driver = "{driver}", port = {quote(link)} }}')
        start_s = time.monotonic()
        until_s = start_s + (duration_s or math.inf)
        while not stop.is_set() and time.monotonic() < until_s:
            for time_s, word, length_s in box.read(WAIT_S):
                length = f"  for {1000 * length_s:g} ms" if word and length_s < math.inf else ""
                echo(f"{time_s - start_s:10.4f} s  {word:08b}  {word:3d}{length}")
