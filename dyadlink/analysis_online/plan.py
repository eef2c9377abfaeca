"""The analysis plan: which values the engine computes from what is on the grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dyadlink.analysis_online.regions import find_regions, region_notes
from dyadlink.config import Analysis
from dyadlink.signals import GRID_SFREQ, Floats, GridLayout, Signal

# A sound is the sum of one or more audio signals on the grid.
Sound = tuple[Signal, ...]

# The lags of `brain_audio`, in grid samples: about -200 to +400 ms. Positive means that the brain
# follows the sound.
LAGS = np.arange(-26, 52)
LAGS_S = LAGS / GRID_SFREQ


class Comparison(NamedTuple):
    """One measure between two participants' EEG or MEG, or from a voice to a participant's.

    `source` and `target` name participants. For `brain_audio`, the source is the speaker. Between
    two brains they are only the first and the second: no direction is meant.
    """

    measure: str
    source: str
    target: str


class Measure(NamedTuple):
    """The name of one value of each window. Without regions, the value is of all channels."""

    measure: str
    source: str
    target: str
    band: str
    source_region: str = ""
    target_region: str = ""

    def __str__(self) -> str:
        return " ".join(field for field in self if field)

    @property
    def comparison(self) -> Comparison:
        return Comparison(self.measure, self.source, self.target)

    @property
    def is_regional(self) -> bool:
        return bool(self.target_region)


@dataclass(frozen=True)
class AnalysisPlan:
    """What the engine computes, and from which signals. Participants go by their names.

    Attributes:
        brains: the EEG or MEG signal of each participant who has one.
        pairs: every two of those participants.
        voices: `voices[listener][speaker]` is the sound that stands for that voice at that
            listener. It includes the listener's own voice.
        heard: all that each participant hears.
        regions: `regions[participant][region]` are the positions of its channels.
        comparisons: everything that is compared.
        measures: the values of a window, in their order: first those of all channels, by
            comparison and band, and then those of regions.
        notes: warnings for the operator.
    """

    brains: dict[str, Signal]
    pairs: list[tuple[str, str]]
    voices: dict[str, dict[str, Sound]]
    heard: dict[str, Sound]
    regions: dict[str, dict[str, list[int]]]
    comparisons: list[Comparison]
    measures: list[Measure]
    notes: list[str]


def make_plan(analysis: Analysis, layout: GridLayout) -> AnalysisPlan:
    """Returns the plan for these settings and signals. It is the same at every site."""
    brains = {signal.participant: signal for signal in layout if signal.kind == "brain"}
    speakers = [signal.participant for signal in layout if signal.kind == "spoken"]
    voices: dict[str, dict[str, Sound]] = {}
    heard: dict[str, Sound] = {}
    for listener in brains:
        if speakers:
            voices[listener] = {name: (_voice_at(layout, name, listener),) for name in speakers}
        sound = _heard_by(layout, speakers, listener)
        if sound:
            heard[listener] = sound

    pairs = list(combinations(brains, 2))
    has_audio = voices.keys() | heard.keys()
    comparisons = [Comparison("interbrain", *pair) for pair in pairs]
    for pair in pairs:
        if has_audio.issuperset(pair):
            comparisons.append(Comparison("interbrain_partial", *pair))
    for listener in voices:
        comparisons += [Comparison("brain_audio", speaker, listener) for speaker in speakers]
    for measure in analysis.measures:
        comparisons += [Comparison(measure, *pair) for pair in pairs]

    ch_names = {name: [channel.name for channel in layout[brains[name]]] for name in brains}
    regions = {name: find_regions(analysis.regions, ch_names[name]) for name in brains}
    measures = _list_measures(comparisons, list(analysis.bands), regions)
    notes = region_notes(analysis.regions, ch_names)
    return AnalysisPlan(brains, pairs, voices, heard, regions, comparisons, measures, notes)


def sum_envelopes(sound: Sound, hop: Mapping[Signal, Floats]) -> Floats:
    """Returns a sound's envelope in one hop, as (samples,)."""
    first, *others = sound
    envelope: Floats = hop[first][0]
    for signal in others:
        envelope = envelope + hop[signal][0]
    return envelope


def _list_measures(
    comparisons: list[Comparison], bands: list[str], regions: Mapping[str, Mapping[str, list[int]]]
) -> list[Measure]:
    measures = [Measure(*comparison, band) for comparison in comparisons for band in bands]
    for comparison in comparisons:
        is_from_voice = comparison.measure == "brain_audio"
        source_regions = [""] if is_from_voice else list(regions[comparison.source])
        for source_region in source_regions:
            for target_region in regions[comparison.target]:
                for band in bands:
                    measures.append(Measure(*comparison, band, source_region, target_region))
    return measures


def _heard_by(layout: GridLayout, speakers: list[str], listener: str) -> Sound:
    """Returns all that a participant hears, which may be nothing."""
    earphones = Signal("heard", listener)
    if earphones in layout:
        return (earphones,)
    # With no audio interface, a participant is taken to hear the others with no delay.
    return tuple(Signal("spoken", speaker) for speaker in speakers if speaker != listener)


def _voice_at(layout: GridLayout, speaker: str, listener: str) -> Signal:
    """Returns the signal on the grid that is closest to how `speaker` sounded to `listener`."""
    if speaker != listener:
        for signal in (Signal("heard", listener, speaker), Signal("heard", listener)):
            if signal in layout:
                return signal
    return Signal("spoken", speaker)
