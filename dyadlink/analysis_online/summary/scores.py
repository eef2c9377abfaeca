"""A window's few numbers, as the tables, the live outputs and the displays take them."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dyadlink.analysis_online.plan import AnalysisPlan
from dyadlink.analysis_online.speech.window_states import state_names
from dyadlink.analysis_online.trf.by_condition import trf_keys
from dyadlink.analysis_online.trf.conditions import CONDITIONS
from dyadlink.analysis_online.window import EngineWindow, Scores
from dyadlink.config import Analysis
from dyadlink.signals import Floats, GridLayout

SCORES = ("", "chance", "p", "left_out")

# What a number is, and whose; as in ("r", "p1", "listening").
Path = tuple[str, ...]


@dataclass(frozen=True)
class WindowScores:
    """`scores` is (value, chance, p, share left out; `AnalysisPlan.measures`), NaN if missing.

    `state` is that of the whole window. `dialogue` is of its last hop, and lacks what is missing.
    """

    end_s: float
    scores: Scores[Floats]
    state: str | None = None
    dialogue: dict[Path, float] = field(default_factory=dict)

    @classmethod
    def of(cls, window: EngineWindow, state: str | None = None) -> Self:
        speech = window.speech
        dialogue: dict[Path, float] = {}
        for name, flags in speech.speaking.items():
            dialogue["speaking", name] = np.count_nonzero(flags) / len(flags)
        for name, condition in speech.conditions.items():
            dialogue["condition", name] = CONDITIONS.index(condition)
        for name, prediction in speech.predictions.items():
            dialogue["running_r", name] = prediction.r
        for name, by_key in speech.r.items():
            dialogue |= {("r", name, key): r for key, r in by_key.items()}
        for name, suppression in speech.suppression.items():
            dialogue["suppression", name] = suppression.contrast
            dialogue["suppression_se", name] = suppression.standard_error
        return cls(window.end_s, window.scores, state, dialogue)


class ScoreLabels:
    """Names every number that a session's readouts can hold, before there is any."""

    def __init__(self, analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> None:
        self.measures = plan.measures
        self.speakers = [signal.participant for signal in layout if signal.kind == "spoken"]
        self.states = state_names(self.speakers)
        keys = trf_keys(analysis, layout, plan)
        self.predicted = list(keys)
        self.dialogue: list[Path] = [("speaking", name) for name in self.speakers]
        for name, own in keys.items():
            self.dialogue += [("condition", name), ("running_r", name)]
            self.dialogue += [("r", name, key) for key in own]
            if {"listening", "speaking"} <= set(own):
                self.dialogue += [("suppression", name), ("suppression_se", name)]

    def labels(self) -> list[str]:
        scores = [
            f"{measure} {score}".removesuffix(" ") for score in SCORES for measure in self.measures
        ]
        return [*scores, "state", *map(" ".join, self.dialogue)]

    def vector(self, readout: WindowScores) -> Floats:
        """In the order of `labels`."""
        dialogue = [readout.dialogue.get(path, np.nan) for path in self.dialogue]
        return np.concatenate([*readout.scores, [self.state_code(readout)], dialogue])

    def state_code(self, readout: WindowScores) -> float:
        return np.nan if readout.state is None else float(self.states.index(readout.state))
