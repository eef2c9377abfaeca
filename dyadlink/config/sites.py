"""The `[sites.NAME]` table, with its `audio`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dyadlink.config.amplifiers import Amplifier
from dyadlink.config.results import SiteResults
from dyadlink.config.table import ConfigTable
from dyadlink.config.triggers import Timecode, TriggerBox
from dyadlink.config.value_types import (
    ChannelNumber,
    ChannelNumbers,
    FilePath,
    HostAndPort,
    Name,
    Names,
    NtpServers,
)

MAX_SITES = 8


class SiteAudio(ConfigTable):
    """A site's `audio`: an audio interface (`device`), a file, or a simulation."""

    device: Annotated[str, Field(min_length=1)] | None = None
    output_device: Annotated[str, Field(min_length=1)] | None = None
    host_api: str | None = None
    block: Annotated[int, Field(ge=16, le=4096)] = 128
    sfreq: Annotated[int, Field(ge=8000, le=192_000)] = 48_000
    unreported_ms: Annotated[float, Field(ge=-1000, le=1000)] = 0.0
    file: FilePath | None = None
    simulated: bool = False

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        sources = [self.device is not None, self.file is not None, self.simulated]
        if sources.count(True) != 1:
            raise ValueError("needs exactly one of device, file and simulated = true.")
        device_keys = self.model_fields_set & {
            "output_device",
            "host_api",
            "sfreq",
            "unreported_ms",
        }
        if self.device is None and device_keys:
            raise ValueError(f"has {min(device_keys)}, which only a device can have. Take it out.")
        return self


class Site(ConfigTable):
    """One lab's computer, and the devices attached to it."""

    address: HostAndPort | None = None
    public_key: str | None = None
    share: Literal["analysis", "full", "none"] = "analysis"
    audio: SiteAudio | None = None
    amplifiers: dict[Name, Amplifier] = Field(default_factory=dict)
    markers: Names | None = None
    inputs: dict[Name, ChannelNumber] = Field(default_factory=dict)
    outputs: dict[Name, ChannelNumbers] = Field(default_factory=dict)
    ntp: NtpServers = ()
    trigger_box: TriggerBox | None = None
    timecode: Timecode | None = None
    calibration: FilePath | None = None
    results: SiteResults = SiteResults()

    @property
    def has_sound_card(self) -> bool:
        return self.audio is not None and self.audio.device is not None
