"""Decides, from what is on the grid, which values the engine gives and what each compares."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dyadlink.analysis_online.regions import find_regions, region_notes
from dyadlink.config import Analysis
from dyadlink.signals import GRID_SFREQ, GridLayout, Signal

# A sound is the sum of one or more envelopes on the grid.
Sound = tuple[Signal, ...]

# From -200 to +400 ms. Positive means that the brain follows the sound.
LAGS = np.arange(-26, 52)
LAGS_S = LAGS / GRID_SFREQ


class Comparison(NamedTuple):
    """One measure between two brains, or from a voice to a brain."""

    measure: str
    source: str
    target: str


class Measure(NamedTuple):
    """Names one value of each window. Without regions, it is of all channels."""

    measure: str
    source: str
    target: str
    band: str
    source_region: str = ""
    target_region: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, self))

    @property
    def comparison(self) -> Comparison:
        return Comparison(self.measure, self.source, self.target)

    @property
    def is_regional(self) -> bool:
        return bool(self.target_region)


@dataclass(frozen=True)
class AnalysisPlan:
    """`voices[target][source]` is the sound that stands for that voice at that brain.

    `regions[participant][region]` are the positions of its channels. `notes` are warnings for the
    operator.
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
    brains = {signal.participant: signal for signal in layout if signal.kind == "brain"}
    spoken = {signal.participant: signal for signal in layout if signal.kind == "spoken"}
    voices: dict[str, dict[str, Sound]] = {}
    heard: dict[str, Sound] = {}
    for target in brains:
        ears = Signal("heard", target)
        others = tuple(signal for source, signal in spoken.items() if source != target)
        if ears in layout or others:
            # With no sound card, a participant is taken to hear the others with no delay.
            heard[target] = (ears,) if ears in layout else others
        if spoken:
            voices[target] = {source: (_voice(layout, source, target),) for source in spoken}
    pairs = list(combinations(brains, 2))
    with_sound = [pair for pair in pairs if all(name in voices or name in heard for name in pair)]
    links = [
        *(Comparison("interbrain", *pair) for pair in pairs),
        *(Comparison("interbrain_partial", *pair) for pair in with_sound),
        *(
            Comparison("brain_audio", source, target)
            for target in voices
            for source in voices[target]
        ),
        *(Comparison(measure, *pair) for measure in analysis.measures for pair in pairs),
    ]
    names = {name: [c.name for c in layout[signal]] for name, signal in brains.items()}
    regions = {name: find_regions(analysis.regions, own) for name, own in names.items()}
    measures = [Measure(*link, band) for link in links for band in analysis.bands] + [
        Measure(*link, band, source_region, target_region)
        for link in links
        for source_region in ([""] if link.measure == "brain_audio" else regions[link.source])
        for target_region in regions[link.target]
        for band in analysis.bands
    ]
    notes = region_notes(analysis.regions, names)
    return AnalysisPlan(brains, pairs, voices, heard, regions, links, measures, notes)


def _voice(layout: GridLayout, source: str, target: str) -> Signal:
    """The closest thing on the grid to how `source` sounded to `target`."""
    heard = (Signal("heard", target, source), Signal("heard", target)) if source != target else ()
    return next((signal for signal in heard if signal in layout), Signal("spoken", source))
