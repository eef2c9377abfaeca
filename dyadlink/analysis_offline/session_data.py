"""What the recipes take from one session, each step worked out once and then cached."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from dyadlink.analysis_offline import features
from dyadlink.analysis_offline.cleaning import Cleaned, Preparation, clean, described, reference_of
from dyadlink.analysis_offline.jobs import Cache, fingerprint
from dyadlink.analysis_offline.settings import StudySettings
from dyadlink.analysis_offline.study import DyadSource, StudyDyad, StudyVoice, runs
from dyadlink.analysis_online.speech.vad import LONGEST_PAUSE, VoiceActivityDetector
from dyadlink.config.protocol import SPEAKER
from dyadlink.errors import DyadlinkError
from dyadlink.signals import Flags, Floats

T = TypeVar("T")

# What filters smear from a gap into the data beside it.
MARGIN_S = 1.0


class SessionData:
    """It is cheap to make and to send to a worker. Files are opened only on a miss."""

    def __init__(
        self, source: DyadSource, settings: StudySettings, how: Preparation, cache: Cache
    ) -> None:
        self.source = source
        self.settings = settings
        self._how = how
        self._cache = cache
        self._key = (source, fingerprint(source.files))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "dyad"}

    @cached_property
    def dyad(self) -> StudyDyad:
        return self.source.open(self._how.sfreq)

    def step(self, key: tuple[object, ...], compute: Callable[[], T]) -> T:
        """For what depends on the cleaned data, and besides only on `key`."""
        cleaning = self.settings.cleaning
        seed = self.settings.seed if cleaning.is_on else None
        return self._cache.get((*self._key, self._how, cleaning, seed, *key), compute)

    def check(self) -> None:
        """Refuses at once what the long work would."""
        for name, person in self.dyad.people.items():
            try:
                info = described(person, self._how.sfreq)
                reference_of(info, self.settings.cleaning, self._how)
                last = person.track.timebase.n_samples
                person.track.read(last - 1, last)
                if not person.heard:
                    raise DyadlinkError("There is no sound that they heard. Both recipes need it.")
            except DyadlinkError as error:
                raise DyadlinkError(f"For {name}: {error}") from None

    def cleaned(self, name: str) -> Cleaned:
        def compute() -> Cleaned:
            person = self.dyad.people[name]
            try:
                return clean(person, self.settings.cleaning, self._how, self.settings.seed)
            except DyadlinkError as error:
                raise DyadlinkError(f"For {name}: {error}") from None

        return self.step(("cleaned", name), compute)

    def usable(self, name: str, cleaned: Cleaned) -> Flags:
        """Where neither their brain data nor their sounds have anything bad."""
        person = self.dyad.people[name]
        voices = filter(None, [person.spoken, *person.heard])
        spans = [*person.bad_spans, *cleaned.lost, *(s for v in voices for s in v.bad_spans)]
        return ~self.dyad.flags(spans, MARGIN_S)

    def feature(self, voices: list[StudyVoice], feature: str) -> Floats:
        """(rows, points)."""
        extract = features.prosodic if feature in features.BY_PRAAT else features.spectral
        each = (
            self._cache.get(
                (*self._key, extract.__name__, voice.name),
                partial(extract, voice, self.dyad.n_points),
            )
            for voice in voices
        )
        return features.mixed(feature, [found[feature] for found in each])

    def speaking(self, name: str) -> Flags:
        """(2, points): whether they speak, and whether a partner does."""
        return self._cache.get((*self._key, "speaking", name), partial(self._speaking, name))

    def check_speaking(self, name: str) -> None:
        if self._has_one_microphone(name) and not self.dyad.speech and not self._turns(name).any():
            raise DyadlinkError(
                f"{name} and their partner have one sound, and nothing says who speaks in it. "
                "Give each a sound_channel, or give turns or turn_marker."
            )

    def _speaking(self, name: str) -> Flags:
        dyad = self.dyad
        person = self.dyad.people[name]
        if dyad.speech:
            others = [span for who, own in dyad.speech.items() if who != name for span in own]
            return np.array([_joined(dyad.flags(s)) for s in (dyad.speech.get(name, []), others)])
        heard = self.feature(person.heard, "envelope")
        if person.spoken is None or self._has_one_microphone(name):
            turns = self._turns(name) if person.spoken else np.array([[False], [True]])
            return VoiceActivityDetector(1).push(heard.astype(float)) & turns
        spoken = self.feature([person.spoken], "envelope")
        return VoiceActivityDetector(2).push(np.vstack([spoken, heard], dtype=float))

    def _has_one_microphone(self, name: str) -> bool:
        person = self.dyad.people[name]
        return any(person.spoken and person.spoken.name == voice.name for voice in person.heard)

    def _turns(self, name: str) -> Flags:
        own = []
        others = []
        for label, spans in self.dyad.blocks:
            speakers = {who for who, role in label.roles.items() if role == SPEAKER}
            own += spans * (name in speakers)
            others += spans * bool(speakers - {name})
        return np.array([self.dyad.flags(own), self.dyad.flags(others)])


def _joined(speaking: Flags) -> Flags:
    """A stretch of speech ends only at a pause of more than 100 ms."""
    for start, stop in runs(~speaking):
        speaking[start:stop] = stop - start <= LONGEST_PAUSE and 0 < start < stop < len(speaking)
    return speaking
