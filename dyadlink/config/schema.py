"""Every key of the session file. docs/session-file.md says what each one does."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dyadlink.config.amplifiers import Amplifier
from dyadlink.config.analysis import Analysis
from dyadlink.config.calibration import CalibrationSettings
from dyadlink.config.cleaning import Cleaning
from dyadlink.config.fields import (
    ChannelNumber,
    ChannelNumbers,
    ConfigTable,
    FilePath,
    Gain,
    HostAndPort,
    Name,
    Names,
    NtpServers,
    OptionalChannelNumber,
)
from dyadlink.config.protocol import Protocol
from dyadlink.config.relay import ListeningEnd, RelaySettings
from dyadlink.config.results import SiteResults
from dyadlink.config.triggers import Timecode, TriggerBox

MAX_SITES = 8
MAX_PARTICIPANTS = 16
MAX_STIMULUS_S = 1800.0
MAX_ADDED_DELAY_MS = 5000.0
# The mixer's name for the input on which stimuli play.
STIMULI = "stimuli"


class SessionHeader(ConfigTable):
    name: Name
    format_version: Literal[1] = 1
    start: Literal["automatic", "manual"] = "automatic"


class SiteAudio(ConfigTable):
    device: Annotated[str, Field(min_length=1)] | None = None
    output_device: Annotated[str, Field(min_length=1)] | None = None
    host_api: str | None = None
    block: Annotated[int, Field(ge=16, le=4096)] = 128
    sfreq: Annotated[int, Field(ge=8000, le=192_000)] = 48_000
    unreported_ms: Annotated[float, Field(ge=-1000, le=1000)] = 0.0
    file: FilePath | None = None
    simulated: bool = False

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if [self.device is not None, self.file is not None, self.simulated].count(True) != 1:
            raise ValueError("needs exactly one of device, file and simulated = true.")
        card_keys = self.model_fields_set & {"output_device", "host_api", "sfreq", "unreported_ms"}
        if self.device is None and card_keys:
            raise ValueError(f"has {min(card_keys)}, which only a device can have. Take it out.")
        return self


class Site(ConfigTable):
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


class Participant(ConfigTable):
    site: str
    amplifier: str | None = None
    channels: Annotated[Names, Field(min_length=1)] | None = None
    microphone: OptionalChannelNumber = 1
    earphones: ChannelNumbers = (1, 2)
    cleaning: Cleaning = Cleaning()


class Experimenter(ConfigTable):
    site: str
    microphone: OptionalChannelNumber = 2
    earphones: ChannelNumbers = (3, 4)


class Route(ConfigTable):
    source: str = Field(alias="from")
    to: Names
    gain_db: Gain = 0.0


class AudioSettings(ConfigTable):
    delay_ms: Annotated[float, Field(gt=0, le=1000)] | None = None
    added_delay_ms: Annotated[float, Field(ge=0, le=MAX_ADDED_DELAY_MS)] = 0.0
    sidetone_db: Gain = -math.inf
    limit_db: Annotated[float, Field(ge=-60, le=0)] = -3.0
    lanes: Annotated[int, Field(ge=1, le=8)] = 3
    routes: tuple[Route, ...] = ()


class Stimulus(ConfigTable):
    file: FilePath | None = None
    tone_hz: Annotated[float, Field(ge=20, le=20_000)] | None = None
    duration_s: Annotated[float, Field(ge=0.001, le=MAX_STIMULUS_S)] = 0.05
    ramp_s: Annotated[float, Field(ge=0)] = 0.01
    gain_db: Gain = 0.0

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.tone_hz is None):
            raise ValueError("needs either file or tone_hz.")
        if self.file and (tone_keys := self.model_fields_set & {"duration_s", "ramp_s"}):
            raise ValueError(f"has {min(tone_keys)}, which only a tone can have. Take it out.")
        return self


class Simulation(ConfigTable):
    seed: Annotated[int, Field(ge=0)] = 0
    response: Annotated[float, Field(ge=0, le=100)] = 1.0
    suppression: Annotated[float, Field(ge=0, le=1)] = 1.0
    coupling_band: str | None = None
    coupling: Annotated[float, Field(ge=0, le=100)] = 1.0
    coupling_period_s: Annotated[float, Field(ge=1)] | None = None


class Session(ConfigTable):
    """A checked session file."""

    session: SessionHeader
    sites: Annotated[dict[Name, Site], Field(min_length=1, max_length=MAX_SITES)]
    participants: Annotated[
        dict[Name, Participant], Field(min_length=1, max_length=MAX_PARTICIPANTS)
    ]
    experimenters: dict[Name, Experimenter] = Field(default_factory=dict)
    relay: RelaySettings | None = None
    audio: AudioSettings = AudioSettings()
    stimuli: dict[Name, Stimulus] = Field(default_factory=dict)
    protocol: Protocol | None = None
    analysis: Analysis = Analysis()
    simulation: Simulation = Simulation()
    calibration: CalibrationSettings = CalibrationSettings()

    @property
    def reference(self) -> str:
        """The site whose clock is session time."""
        return next(iter(self.sites))

    def peers(self, site: str) -> list[str]:
        return [other for other in self.sites if other != site]

    def listener(self, one: str, other: str) -> ListeningEnd | None:
        """Where two sites meet: at the earlier in the file that has an address, or the relay."""
        for name, site in self.sites.items():
            if name in (one, other) and site.address:
                return ListeningEnd(name, ("sites", name), site.address)
        return ListeningEnd("the relay", ("relay",), self.relay.address) if self.relay else None

    def microphones(self, site: str) -> dict[str, int]:
        """Who or what is on which input at a site."""
        if self.sites[site].audio is None:
            return {}
        people = self._people(site)
        named = {name: p.microphone for name, p in people.items() if p.microphone is not None}
        return named | self.sites[site].inputs

    def earphones(self, site: str) -> dict[str, tuple[int, ...]]:
        """Who or what is on which outputs at a site."""
        if not self.sites[site].has_sound_card:
            return {}
        named = {name: person.earphones for name, person in self._people(site).items()}
        return {name: jacks for name, jacks in (named | self.sites[site].outputs).items() if jacks}

    def sounds(self, site: str) -> list[str]:
        """The names of the sounds that a site records."""
        spoken = [f"spoken by {name}" for name in self.microphones(site)]
        heard = [f"heard by {name}" for name in self.earphones(site)]
        others = (name for peer in self.peers(site) for name in self.microphones(peer))
        return spoken + (heard or [f"heard from {name}" for name in others])

    @property
    def all_microphones(self) -> list[str]:
        return [name for site in self.sites for name in self.microphones(site)]

    @property
    def all_earphones(self) -> list[str]:
        return [name for site in self.sites for name in self.earphones(site)]

    def _people(self, site: str) -> dict[str, Participant | Experimenter]:
        people: dict[str, Participant | Experimenter] = {**self.participants, **self.experimenters}
        return {name: person for name, person in people.items() if person.site == site}
