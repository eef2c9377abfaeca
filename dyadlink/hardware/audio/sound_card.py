"""Sound cards, through PortAudio. A card is chosen by name, once, and never replaced."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Self

from dyadlink.config.sites import SiteAudio
from dyadlink.errors import DyadlinkError
from dyadlink.hardware.audio.jack_cycle import JackCycle
from dyadlink.signals import Floats
from dyadlink.text import fold, quote

INSTALL_PORTAUDIO = {
    "linux": "sudo apt install libportaudio2 (on Fedora: sudo dnf install portaudio)",
    "darwin": "brew install portaudio",
}


class CallbackBuffers(NamedTuple):
    """One callback. Arrays are (frames, channels), and None for a direction that is not open.

    The two latencies are the host's word, and may be nonsense.
    """

    captured: Floats | None
    to_play: Floats | None
    capture_latency_s: float
    play_latency_s: float
    faulted: bool
    # How long the host had been at this cycle when it called, if it says.
    late_s: float = 0.0


class SoundCard:
    """One PortAudio stream on one device: duplex, or one direction only."""

    def __init__(
        self,
        settings: SiteAudio,
        name: str,
        inputs: int,
        outputs: int,
        on_cycle: Callable[[CallbackBuffers], None],
    ) -> None:
        self._sounddevice = sounddevice = _portaudio()
        self._on_cycle = on_cycle
        self.error: Exception | None = None
        self.cycles = 0
        device = choose_device(_devices(sounddevice), name, settings.host_api, inputs, outputs)
        self.name = f"{quote(device['name'])} ({device['host_api']})"
        options = {
            "device": device["index"],
            "samplerate": settings.sfreq,
            # JACK sets the period itself. Told any size, even that one, PortAudio puts a further
            # block of buffering in between.
            "blocksize": 0 if "JACK" in device["host_api"] else settings.block,
            "dtype": "float32",
            "latency": "low",
            "dither_off": True,
        }
        try:
            if inputs and outputs:
                self._stream = sounddevice.Stream(
                    channels=(inputs, outputs), callback=self._callback, **options
                )
            elif inputs:
                self._stream = sounddevice.InputStream(
                    channels=inputs, callback=self._capture_callback, **options
                )
            else:
                self._stream = sounddevice.OutputStream(
                    channels=outputs, callback=self._play_callback, **options
                )
        except sounddevice.PortAudioError as error:
            raise DyadlinkError(
                f"Sound card {self.name} does not open at {settings.sfreq} Hz ({error.args[0]}). "
                "Close other programs that use it, or set sfreq under audio to a rate that it "
                f"has; it prefers {device['default_samplerate']:g}."
            ) from None
        self._jack = JackCycle(settings.sfreq) if "JACK" in device["host_api"] else None
        stated = self._stream.latency
        self.stated_latency_s = stated if isinstance(stated, tuple) else (stated, stated)

    def __enter__(self) -> Self:
        try:
            self._stream.start()
        except self._sounddevice.PortAudioError as error:
            raise DyadlinkError(
                f"Sound card {self.name} does not start ({error.args[0]}). Plug it in again."
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close(ignore_errors=True)
        if self._jack:
            self._jack.close()

    def _callback(self, captured: Any, to_play: Any, frames: int, time: Any, status: Any) -> None:
        late_s = self._jack.late_s(frames) if self._jack else 0.0
        self.cycles += 1
        # With no current time, the other two fields cannot be placed.
        now = time.currentTime
        capture_s = now - time.inputBufferAdcTime if now and time.inputBufferAdcTime else 0.0
        play_s = time.outputBufferDacTime - now if now else 0.0
        try:
            self._on_cycle(
                CallbackBuffers(captured, to_play, capture_s, play_s, bool(status), late_s)
            )
        except Exception as error:  # PortAudio would print it and end the stream unnoticed
            self.error = error
            if to_play is not None:
                to_play.fill(0)

    def _capture_callback(self, captured: Any, frames: int, time: Any, status: Any) -> None:
        self._callback(captured, None, frames, time, status)

    def _play_callback(self, to_play: Any, frames: int, time: Any, status: Any) -> None:
        self._callback(None, to_play, frames, time, status)


def sound_cards() -> list[dict[str, Any]]:
    """PortAudio's description of each device, with the name of its `host_api`."""
    return _devices(_portaudio())


def choose_device(
    devices: list[dict[str, Any]], name: str, host_api: str | None, inputs: int, outputs: int
) -> dict[str, Any]:
    """The one device that a name, or a part of one, stands for."""
    named = [
        device
        for device in devices
        if fold(name) in fold(device["name"]) and fold(host_api or "") in fold(device["host_api"])
    ]
    named = [device for device in named if fold(device["name"]) == fold(name)] or named
    if not named:
        wanted = quote(name) + (f" under {host_api}" if host_api else "")
        raise DyadlinkError(
            f"There is no sound card {wanted}; this computer has {_listed(devices) or 'none'}. "
            "Plug it in, or correct device under audio."
        )
    able = [
        device
        for device in named
        if device["max_input_channels"] >= inputs and device["max_output_channels"] >= outputs
    ]
    if not able:
        raise DyadlinkError(
            f"The session needs {inputs} inputs and {outputs} outputs of {_listed(named)}. Change "
            "the microphone and earphones numbers, or name an output_device under audio."
        )
    if len(able) > 1:
        raise DyadlinkError(
            f"{quote(name)} could be {_listed(able)}. Give device in full, and host_api, under "
            "audio."
        )
    return able[0]


def _listed(devices: list[dict[str, Any]]) -> str:
    return ", ".join(
        f"{quote(device['name'])} ({device['host_api']}, {device['max_input_channels']} in, "
        f"{device['max_output_channels']} out)"
        for device in devices
    )


def _devices(sounddevice: ModuleType) -> list[dict[str, Any]]:
    apis = sounddevice.query_hostapis()
    return [
        device | {"host_api": apis[device["hostapi"]]["name"]}
        for device in sounddevice.query_devices()
    ]


def _portaudio() -> ModuleType:
    try:
        import sounddevice  # fails without the library, which a site with no card does not need
    except OSError:
        command = INSTALL_PORTAUDIO.get(sys.platform, "pip install --force-reinstall sounddevice")
        raise DyadlinkError(
            f"A sound card needs the PortAudio library, which is missing. Run: {command}"
        ) from None
    module: ModuleType = sounddevice
    return module
