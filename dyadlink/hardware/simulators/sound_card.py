"""A simulated audio interface, with a loop-back cable from its first output to every input."""

import threading
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from dyadlink.config.sites import SiteAudio
from dyadlink.hardware.audio.sound_card import CallbackBuffers

# What its converters add in each direction, and its driver does not report.
UNREPORTED_S = 0.0015


class SimulatedCard:
    """A duplex stand-in for `SoundCard`, whose own thread calls `on_cycle` once a block.

    It reports one block of latency in each direction, and never drops a block.
    """

    def __init__(
        self,
        settings: SiteAudio,
        name: str,
        inputs: int,
        outputs: int,
        on_cycle: Callable[[CallbackBuffers], None],
    ) -> None:
        self.name = "(simulated)"
        self.error: Exception | None = None
        self.cycles = 0
        self._frames = settings.block
        self._inputs = inputs
        self._outputs = outputs
        self._block_s = settings.block / settings.sfreq
        self.stated_latency_s = (self._block_s, self._block_s)
        one_way_frames = settings.block + round(UNREPORTED_S * settings.sfreq)
        # The audio on its way from the output to the inputs, as (frames,), oldest first.
        self._cable = np.zeros(2 * one_way_frames, np.float32)
        self._on_cycle = on_cycle
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="simulated card", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        first_s = time.perf_counter()
        try:
            while True:
                due_s = first_s + self.cycles * self._block_s
                if self._stop.wait(due_s - time.perf_counter()):
                    return
                self._cycle()
        except Exception as error:
            self.error = error

    def _cycle(self) -> None:
        self.cycles += 1
        arrived, on_its_way = np.split(self._cable, [self._frames])
        captured = np.repeat(arrived[:, None], self._inputs, axis=1) if self._inputs else None
        to_play = np.zeros((self._frames, max(1, self._outputs)), np.float32)
        buffers = CallbackBuffers(
            captured=captured,
            to_play=to_play if self._outputs else None,
            capture_latency_s=self._block_s,
            play_latency_s=self._block_s,
            faulted=False,
        )
        self._on_cycle(buffers)
        self._cable = np.concatenate((on_its_way, to_play[:, 0]))
