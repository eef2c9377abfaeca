"""The keys that every amplifier has whatever its driver. docs/devices/ says what each one does."""

from collections.abc import Hashable
from typing import Annotated

from pydantic import Field

from dyadlink.config.amplifiers_channels import ChannelNames, ChannelTypes, Montage, Units
from dyadlink.config.table import ConfigTable
from dyadlink.config.triggers import TriggerChannel, Triggers

MAX_DELAY_MS = 1000.0
# Recordings hold 32-bit floats, which keep 24 bits of a whole number.
TRIGGER_BITS = 24

ChannelName = Annotated[str, Field(min_length=1, max_length=256)]
DelayMs = Annotated[float, Field(ge=-MAX_DELAY_MS, le=MAX_DELAY_MS)]


class TimecodeChannel(ConfigTable):
    """The channel that receives the site's timecode. With no `bit`, each one is tried."""

    channel: ChannelName
    bit: Annotated[int, Field(ge=0, lt=TRIGGER_BITS)] | None = None


class AudioCopy(ConfigTable):
    """An audio loop-back channel: an auxiliary input that carries one of the site's tracks."""

    channel: ChannelName
    sound: str


class AnyAmplifier(ConfigTable):
    """The keys that the tables of all drivers share."""

    delay_ms: DelayMs = 0.0
    timecode: TimecodeChannel | None = None
    audio_copy: AudioCopy | None = None
    triggers: Triggers = TriggerChannel()
    ch_names: ChannelNames | None = None
    ch_types: ChannelTypes = Field(default_factory=dict)
    units: Units = Field(default_factory=dict)
    montage: Montage | None = None

    @property
    def has_known_delay(self) -> bool:
        return "delay_ms" in self.model_fields_set

    @property
    def device(self) -> Hashable | None:
        """A key that is equal for two tables of a site that name the same live device."""
        return None
