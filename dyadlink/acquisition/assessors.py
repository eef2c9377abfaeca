"""The assessors of one site's raw EEG, MEG and audio, whether it runs or is replayed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from dyadlink.assessment.assessor import SignalAssessor
from dyadlink.assessment.brain import BrainAssessor
from dyadlink.assessment.duplicates import DuplicateFinder, SecondSpectrum
from dyadlink.assessment.quality import SignalFault, SignalKind, SignalQuality
from dyadlink.assessment.sound import SoundAssessor
from dyadlink.config import Session, pick_channels
from dyadlink.signals import Block, Layout, Signal
from dyadlink.text import lookup

# The other sites are told of so many seconds at a time, in case they miss some news.
SHARED_SECONDS = 3
SOUND_KINDS = {"spoken": SignalKind.VOICE, "heard": SignalKind.HEARD}

SignalKey = tuple[str, SignalKind]


@dataclass(frozen=True)
class SignalReport:
    """The signals' quality in the session's first `seconds`, and their faults at that moment.

    By `spectra` the other sites can tell whether they have the same samples.
    """

    seconds: float = 0.0
    qualities: tuple[SignalQuality, ...] = ()
    faults: Mapping[SignalKey, tuple[SignalFault, ...]] = field(default_factory=dict)
    spectra: tuple[SecondSpectrum, ...] = ()


class SiteAssessors:
    """An assessor for each signal of each participant at a site. It belongs to one thread.

    `amplifiers` has each one's layout. Blocks are in session time, which `start_s` is in too.
    Sites that one thread assesses share their `duplicates`.
    """

    def __init__(
        self,
        session: Session,
        site: str,
        amplifiers: Mapping[str, Layout],
        start_s: float,
        duplicates: DuplicateFinder | None = None,
    ) -> None:
        self._start_s = start_s
        self._participants = [name for name, p in session.participants.items() if p.site == site]
        self._duplicates = duplicates or DuplicateFinder()
        # By amplifier: each participant's rows in it, and their assessor.
        self._brains: dict[str, list[tuple[list[int], BrainAssessor]]] = {}
        # Each is made with its first block, which tells the sampling rate.
        self._sounds: dict[SignalKey, SoundAssessor] = {}
        for name in self._participants:
            amplifier = session.participants[name].amplifier
            if amplifier is None:
                continue
            layout = amplifiers[amplifier]
            rows = pick_channels(session, name, layout.channels)
            names = [channel.name for channel in layout.channels]
            listed = {
                lookup(one, names) for one in session.participants[name].cleaning.bad_channels
            }
            channels = [replace(layout.channels[row], bad=names[row] in listed) for row in rows]
            assessor = BrainAssessor(name, channels, layout.sfreq, self._duplicates)
            self._brains.setdefault(amplifier, []).append((rows, assessor))

    def push_brain(self, amplifier: str, block: Block) -> None:
        """Takes all of an amplifier's channels, as (channels, samples) with no gap."""
        for rows, assessor in self._brains.get(amplifier, []):
            assessor.push(block.data[rows], float(block.times_s[0]) - self._start_s)

    def add_mistimed(self, amplifier: str, start_s: float, stop_s: float) -> None:
        """Takes the next span in which an amplifier's samples may be misplaced."""
        for _, assessor in self._brains.get(amplifier, []):
            assessor.add_mistimed(start_s - self._start_s, stop_s - self._start_s)

    def push_audio(self, track: Signal, sfreq: float, block: Block) -> None:
        if track.participant not in self._participants or track.voice:
            return
        key = (track.participant, SOUND_KINDS[track.kind])
        if key not in self._sounds:
            self._sounds[key] = SoundAssessor(*key, sfreq, self._duplicates)
        self._sounds[key].push(block.data[0], float(block.times_s[0]) - self._start_s)

    def compare(self, spectra: Sequence[SecondSpectrum]) -> None:
        """Takes the spectra of another site's report."""
        self._duplicates.add_from_elsewhere(spectra)

    def finish(self) -> None:
        """Judges the last second of every signal."""
        for assessor in self._all():
            assessor.finish()

    def report(self, seconds: float) -> SignalReport:
        qualities = tuple(assessor.quality(seconds) for assessor in self._all())
        faults = {(one.participant, one.kind): one.faults() for one in self._all()}
        spectra = self._duplicates.latest(self._participants, SHARED_SECONDS)
        return SignalReport(seconds, qualities, faults, spectra)

    def _all(self) -> list[SignalAssessor]:
        brains = [assessor for pairs in self._brains.values() for _, assessor in pairs]
        return [*brains, *self._sounds.values()]
