"""The `[participants.NAME]` and `[experimenters.NAME]` tables."""

from typing import Annotated

from pydantic import Field

from dyadlink.config.cleaning import Cleaning
from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import ChannelNumbers, Names, OptionalChannelNumber

MAX_PARTICIPANTS = 16


class Participant(ConfigTable):
    """A person whose EEG or MEG, speech, or both are recorded and analysed."""

    site: str
    amplifier: str | None = None
    channels: Annotated[Names, Field(min_length=1)] | None = None
    microphone: OptionalChannelNumber = 1
    earphones: ChannelNumbers = (1, 2)
    cleaning: Cleaning = Cleaning()


class Experimenter(ConfigTable):
    """A person with a microphone and earphones, who is not analysed."""

    site: str
    microphone: OptionalChannelNumber = 2
    earphones: ChannelNumbers = (3, 4)
