"""The whole session file, and its `[session]` table."""

from typing import Annotated, Literal

from pydantic import Field

from dyadlink.config.analysis import Analysis
from dyadlink.config.audio import AudioSettings
from dyadlink.config.calibration import CalibrationSettings
from dyadlink.config.participants import MAX_PARTICIPANTS, Experimenter, Participant
from dyadlink.config.protocol import Protocol
from dyadlink.config.relay import ListeningEnd, RelaySettings
from dyadlink.config.simulation import Simulation
from dyadlink.config.sites import MAX_SITES, Site
from dyadlink.config.stimuli import Stimulus
from dyadlink.config.table import ConfigTable
from dyadlink.config.value_types import Name


class SessionHeader(ConfigTable):
    """The `[session]` table."""

    name: Name
    format_version: Literal[1] = 1
    start: Literal["automatic", "manual"] = "automatic"


class Session(ConfigTable):
    """A checked session file. Each attribute is one of its tables."""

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
        """Returns the other sites."""
        return [other for other in self.sites if other != site]

    def listener(self, one: str, other: str) -> ListeningEnd | None:
        """Returns where two sites connect: the first of them that has an address, or the relay."""
        for name, site in self.sites.items():
            if name in (one, other) and site.address:
                return ListeningEnd(name, ("sites", name), site.address)
        if self.relay:
            return ListeningEnd("the relay", ("relay",), self.relay.address)
        return None

    def microphones(self, site: str) -> dict[str, int]:
        """Returns the input number, from 1, of each person and named input at a site."""
        if self.sites[site].audio is None:
            return {}
        people = self._people(site)
        named = {name: p.microphone for name, p in people.items() if p.microphone is not None}
        return named | self.sites[site].inputs

    def earphones(self, site: str) -> dict[str, tuple[int, ...]]:
        """Returns the output numbers, from 1, of each person and named output at a site."""
        if not self.sites[site].has_sound_card:
            return {}
        outputs = {name: person.earphones for name, person in self._people(site).items()}
        outputs |= self.sites[site].outputs
        return {name: numbers for name, numbers in outputs.items() if numbers}

    def sounds(self, site: str) -> list[str]:
        """Returns the names of the audio tracks that a site records.

        With no outputs, it records what it receives from each of the other sites' microphones.
        """
        spoken = [f"spoken by {name}" for name in self.microphones(site)]
        heard = [f"heard by {name}" for name in self.earphones(site)]
        if not heard:
            for peer in self.peers(site):
                heard += [f"heard from {name}" for name in self.microphones(peer)]
        return spoken + heard

    @property
    def all_microphones(self) -> list[str]:
        return [name for site in self.sites for name in self.microphones(site)]

    @property
    def all_earphones(self) -> list[str]:
        return [name for site in self.sites for name in self.earphones(site)]

    def _people(self, site: str) -> dict[str, Participant | Experimenter]:
        people: dict[str, Participant | Experimenter] = {**self.participants, **self.experimenters}
        return {name: person for name, person in people.items() if person.site == site}
