"""Audio interfaces, through PortAudio. One is chosen by name, once, and never replaced."""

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
    """What one audio callback is given.

    Arrays are (frames, channels), and None for a direction that is not open. The two latencies are
    as the host API reports them, and may be nonsense. `faulted` is an overflow or an underflow.
    """

    captured: Floats | None
    to_play: Floats | None
    capture_latency_s: float
    play_latency_s: float
    faulted: bool
    # How long the host had been in this cycle when it called, if it says.
    late_s: float = 0.0


class SoundCard:
    """One PortAudio stream on one device, duplex or in one direction. It runs within `with`.

    PortAudio's thread calls `on_cycle` for each audio block. Other threads may read `cycles`, which
    counts those calls, and `error`, the last exception in one.
    """

    def __init__(
        self,
        settings: SiteAudio,
        name: str,
        inputs: int,
        outputs: int,
        on_cycle: Callable[[CallbackBuffers], None],
    ) -> None:
        self._sounddevice = _import_sounddevice()
        self._on_cycle = on_cycle
        self.error: Exception | None = None
        self.cycles = 0
        device = choose_device(sound_cards(), name, settings.host_api, inputs, outputs)
        self.name = f"{quote(device['name'])} ({device['host_api']})"
        is_jack = "JACK" in device["host_api"]
        options = {
            "device": device["index"],
            "samplerate": settings.sfreq,
            # JACK sets the period itself. Given any size, even that one, PortAudio adds a further
            # block of buffering.
            "blocksize": 0 if is_jack else settings.block,
            "dtype": "float32",
            "latency": "low",
            "dither_off": True,
        }
        try:
            self._stream = self._open_stream(inputs, outputs, options)
        except self._sounddevice.PortAudioError as error:
            raise DyadlinkError(
                f"Audio interface {self.name} does not open at {settings.sfreq} Hz "
                f"({error.args[0]}). Close other programs that use it, or set sfreq under audio to "
                f"a rate that it has; it prefers {device['default_samplerate']:g}."
            ) from None
        self._jack = JackCycle(settings.sfreq) if is_jack else None
        latency_s = self._stream.latency
        # Of capture and of playback.
        self.stated_latency_s = (
            latency_s if isinstance(latency_s, tuple) else (latency_s, latency_s)
        )

    def __enter__(self) -> Self:
        try:
            self._stream.start()
        except self._sounddevice.PortAudioError as error:
            raise DyadlinkError(
                f"Audio interface {self.name} does not start ({error.args[0]}). Plug it in again."
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close(ignore_errors=True)
        if self._jack:
            self._jack.close()

    def _open_stream(self, inputs: int, outputs: int, options: dict[str, Any]) -> Any:
        if inputs and outputs:
            return self._sounddevice.Stream(
                channels=(inputs, outputs), callback=self._callback, **options
            )
        if inputs:
            return self._sounddevice.InputStream(
                channels=inputs, callback=self._capture_callback, **options
            )
        return self._sounddevice.OutputStream(
            channels=outputs, callback=self._play_callback, **options
        )

    def _callback(self, captured: Any, to_play: Any, frames: int, time: Any, status: Any) -> None:
        late_s = self._jack.late_s(frames) if self._jack else 0.0
        self.cycles += 1
        capture_s = 0.0
        play_s = 0.0
        now_s = time.currentTime
        if now_s:  # some host APIs report 0, and then the other two times mean nothing
            play_s = time.outputBufferDacTime - now_s
            if time.inputBufferAdcTime:
                capture_s = now_s - time.inputBufferAdcTime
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
    """Returns PortAudio's description of each device, with the name of its `host_api`."""
    sounddevice = _import_sounddevice()
    apis = sounddevice.query_hostapis()
    return [
        device | {"host_api": apis[device["hostapi"]]["name"]}
        for device in sounddevice.query_devices()
    ]


def choose_device(
    devices: list[dict[str, Any]], name: str, host_api: str | None, inputs: int, outputs: int
) -> dict[str, Any]:
    """Returns the one device that has this name, or a name that contains it, and the channels."""
    containing = [
        device
        for device in devices
        if fold(name) in fold(device["name"]) and fold(host_api or "") in fold(device["host_api"])
    ]
    named = [device for device in containing if fold(device["name"]) == fold(name)] or containing
    if not named:
        wanted = f"{quote(name)} under {host_api}" if host_api else quote(name)
        raise DyadlinkError(
            f"There is no audio interface {wanted}; this computer has "
            f"{_list_devices(devices) or 'none'}. Plug it in, or correct device under audio."
        )
    suitable = [
        device
        for device in named
        if device["max_input_channels"] >= inputs and device["max_output_channels"] >= outputs
    ]
    if not suitable:
        raise DyadlinkError(
            f"The session needs {inputs} inputs and {outputs} outputs of {_list_devices(named)}. "
            "Change the microphone and earphones numbers, or name an output_device under audio."
        )
    if len(suitable) > 1:
        raise DyadlinkError(
            f"{quote(name)} could be {_list_devices(suitable)}. Give device in full, and "
            "host_api, under audio."
        )
    return suitable[0]


def _list_devices(devices: list[dict[str, Any]]) -> str:
    return ", ".join(
        f"{quote(device['name'])} ({device['host_api']}, {device['max_input_channels']} in, "
        f"{device['max_output_channels']} out)"
        for device in devices
    )


def _import_sounddevice() -> ModuleType:
    try:
        import sounddevice  # fails without PortAudio, which a site with no audio does not need
    except OSError:
        command = INSTALL_PORTAUDIO.get(sys.platform, "pip install --force-reinstall sounddevice")
        raise DyadlinkError(
            f"An audio interface needs the PortAudio library, which is missing. Run: {command}"
        ) from None
    module: ModuleType = sounddevice
    return module
