"""Every key of the session file. docs/session-file.md says what each one does."""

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
    name: Name
    format_version: Literal[1] = 1
    start: Literal["automatic", "manual"] = "automatic"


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
