"""What the recipes take from one session: cleaned data, speech features, and who speaks when."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from dyadlink.analysis_offline import features
from dyadlink.analysis_offline.cache import Cache, fingerprint
from dyadlink.analysis_offline.channel_info import choose_reference, complete_info
from dyadlink.analysis_offline.cleaning import (
    Cleaned,
    Preparation,
    check_cleanable,
    clean,
    known_gaps,
)
from dyadlink.analysis_offline.common_channels import Cap
from dyadlink.analysis_offline.settings import StudySettings
from dyadlink.analysis_offline.signal_quality import assess, with_found_quality
from dyadlink.analysis_offline.sources.blocks import without_replaced_blocks
from dyadlink.analysis_offline.study import DyadSource, Span, StudyDyad, StudyVoice, bridge_pauses
from dyadlink.analysis_online.speech.vad import LONGEST_PAUSE, VoiceActivityDetector
from dyadlink.assessment.quality import SignalQuality
from dyadlink.config.protocol import SPEAKER
from dyadlink.errors import DyadlinkError
from dyadlink.signals import BRAIN_TYPES, GRID_SFREQ, Flags, Floats, channels_of

T = TypeVar("T")

# How far filters smear a gap into the data beside it.
MARGIN_S = 1.0


class SpeechActivity(NamedTuple):
    """When a participant speaks, and when any of their partners does. Each is (points,)."""

    own: Flags
    partner: Flags


class SessionData:
    """One session's data, each step computed once and then cached on disk.

    It is cheap to make and to send to a worker. Its files are opened only on a cache miss.
    """

    def __init__(
        self, source: DyadSource, settings: StudySettings, preparation: Preparation, cache: Cache
    ) -> None:
        self.source = source
        self.settings = settings
        self._preparation = preparation
        self._cache = cache
        self._key = (source, fingerprint(source.files))

    def __getstate__(self) -> dict[str, object]:
        """Omits the open files from a pickle."""
        return {name: value for name, value in vars(self).items() if name != "dyad"}

    @cached_property
    def dyad(self) -> StudyDyad:
        sfreq = self._preparation.sfreq
        dyad = without_replaced_blocks(self.source.open(sfreq))
        if dyad.is_assessed:
            return dyad
        key = (*self._key, "quality", sfreq)
        quality = self._cache.get(key, list[SignalQuality], partial(assess, dyad))
        return with_found_quality(dyad, quality)

    def cached(self, key: tuple[object, ...], result_type: type[T], compute: Callable[[], T]) -> T:
        """Caches a step that depends on the cleaned data, and otherwise only on `key`."""
        cleaning = self.settings.cleaning
        seed = self.settings.seed if cleaning.is_on else None
        whole_key = (*self._key, self._preparation, cleaning, seed, *key)
        return self._cache.get(whole_key, result_type, compute)

    def check(self) -> None:
        """Raises at once for a participant whose data could not be cleaned or analysed."""
        for name, participant in self.dyad.participants.items():
            with _errors_naming(name):
                info, _ = complete_info(participant, self._preparation.sfreq)
                choose_reference(info, self.settings.cleaning, self._preparation.references)
                n_samples = participant.track.timebase.n_samples
                participant.track.read(n_samples - 1, n_samples)  # fails if the file is cut short
                if not participant.heard:
                    raise DyadlinkError("There is no audio that they heard. Both recipes need it.")

    def check_participant(self, name: str) -> Cap:
        """Raises if too much of their EEG or MEG is known to be bad. Else returns its channels."""
        participant = self.dyad.participants[name]
        if participant.unusable:
            raise DyadlinkError(f"Too little of {name} is usable. {participant.unusable}")
        info, _ = complete_info(participant, self._preparation.sfreq)
        try:
            check_cleanable(participant, info, self.settings.cleaning)
        except DyadlinkError as error:
            raise DyadlinkError(" ".join([str(error), *participant.losses])) from None
        return tuple(one for one in channels_of(info) if one.type in BRAIN_TYPES)

    def check_speaking(self, name: str) -> None:
        """Raises if there is no way to tell a participant's speech from their partner's."""
        if self.dyad.speech or not self._shares_microphone(name):
            return
        turns = self._marked_turns(name)
        if not turns.own.any() and not turns.partner.any():
            raise DyadlinkError(
                f"{name} and their partner share one audio track, and nothing says who speaks in "
                "it. Give each a sound_channel, or give turns or turn_marker."
            )

    def cleaned(self, name: str) -> Cleaned:
        """Returns a participant's cleaned EEG or MEG."""

        def compute() -> Cleaned:
            participant = self.dyad.participants[name]
            settings = self.settings
            with _errors_naming(name):
                return clean(participant, settings.cleaning, self._preparation, settings.seed)

        return self.cached(("cleaned", name), Cleaned, compute)

    def usable(self, name: str, cleaned: Cleaned | None = None) -> Flags:
        """Returns (points,): where neither a participant's EEG or MEG nor their audio is bad.

        With no `cleaned`, it goes by the gaps that are known before the cleaning.
        """
        participant = self.dyad.participants[name]
        gaps = cleaned.gaps if cleaned else known_gaps(participant)
        bad_spans = [*participant.bad_spans, *gaps]
        for voice in (participant.spoken, *participant.heard):
            if voice is not None:
                bad_spans += voice.bad_spans
        return ~self.dyad.mask(bad_spans, MARGIN_S)

    def describe_losses(self, name: str, usable: Flags) -> str:
        """Says how little of a participant's data is `usable`, which is (points,), and why."""
        left = (
            f"Of {self.dyad.seconds:.1f} s, {name} has {usable.sum() / GRID_SFREQ:.1f} s that are "
            f"over {MARGIN_S:g} s from any gap or bad stretch in their EEG or MEG and audio."
        )
        return " ".join([left, *self.dyad.participants[name].losses])

    def feature(self, voices: list[StudyVoice], feature: str) -> Floats:
        """Returns a speech feature of the mix of these voices, as (rows, points)."""
        extract = features.prosodic if feature in features.BY_PRAAT else features.spectral
        by_voice = []
        for voice in voices:
            key = (*self._key, extract.__name__, voice.name)
            compute = partial(extract, voice, self.dyad.n_points)
            extracted = self._cache.get(key, dict[str, Floats], compute)
            by_voice.append(extracted[feature])
        return features.mix(feature, by_voice)

    def speaking(self, name: str) -> SpeechActivity:
        """Returns who speaks when, by the labels or else by the live voice activity detector."""
        key = (*self._key, "speaking", name)
        return self._cache.get(key, SpeechActivity, partial(self._find_speech, name))

    def _find_speech(self, name: str) -> SpeechActivity:
        if self.dyad.speech:
            return self._labelled_speech(name, self.dyad.speech)
        participant = self.dyad.participants[name]
        heard = self.feature(participant.heard, "envelope")
        if participant.spoken is not None and not self._shares_microphone(name):
            spoken = self.feature([participant.spoken], "envelope")
            own, partner = VoiceActivityDetector(2).push(np.vstack([spoken, heard], dtype=float))
            return SpeechActivity(own, partner)
        (anyone,) = VoiceActivityDetector(1).push(heard.astype(float))
        if participant.spoken is None:
            return SpeechActivity(own=np.zeros_like(anyone), partner=anyone)
        turns = self._marked_turns(name)
        return SpeechActivity(own=anyone & turns.own, partner=anyone & turns.partner)

    def _labelled_speech(self, name: str, speech: dict[str, list[Span]]) -> SpeechActivity:
        """As for the live detector, a segment of speech ends only at a pause of over 100 ms."""
        partner_spans = [span for who, spans in speech.items() if who != name for span in spans]
        return SpeechActivity(
            own=bridge_pauses(self.dyad.mask(speech.get(name, [])), LONGEST_PAUSE),
            partner=bridge_pauses(self.dyad.mask(partner_spans), LONGEST_PAUSE),
        )

    def _shares_microphone(self, name: str) -> bool:
        participant = self.dyad.participants[name]
        heard_names = [voice.name for voice in participant.heard]
        return participant.spoken is not None and participant.spoken.name in heard_names

    def _marked_turns(self, name: str) -> SpeechActivity:
        """Returns whose turn it is to speak, by the experimental blocks."""
        own_spans = []
        partner_spans = []
        for label, spans, _ in self.dyad.blocks:
            speakers = {who for who, role in label.roles.items() if role == SPEAKER}
            if name in speakers:
                own_spans += spans
            if speakers - {name}:
                partner_spans += spans
        return SpeechActivity(self.dyad.mask(own_spans), self.dyad.mask(partner_spans))


@contextlib.contextmanager
def _errors_naming(participant: str) -> Iterator[None]:
    """Begins the message of any error with the participant whom it concerns."""
    try:
        yield
    except DyadlinkError as error:
        raise DyadlinkError(f"For {participant}: {error}") from None
