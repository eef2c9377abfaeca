"""A window without its large arrays: what the tables, the live outputs and the displays show."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dyadlink.analysis_online.plan import AnalysisPlan
from dyadlink.analysis_online.speech.window_states import state_names
from dyadlink.analysis_online.trf.by_condition import Speech, trf_keys
from dyadlink.analysis_online.trf.conditions import CONDITIONS
from dyadlink.analysis_online.window import EngineWindow, Scores
from dyadlink.config import Analysis
from dyadlink.signals import Floats, GridLayout

# What follows a measure's name in the label of each field of `Scores`.
LABEL_SUFFIXES = ("", " chance", " p", " left_out")

# Names a number about the dialogue: what it is, then whose, as in ("r", "p1", "listening").
DialogueKey = tuple[str, ...]


@dataclass(frozen=True)
class WindowScores:
    """The scores of the window that ends at `end_s`, and what was going on in the dialogue.

    `state` is the dialogue state that fills most of the window, if any does. `dialogue` describes
    the window's last hop, and omits the numbers that are missing.
    """

    end_s: float
    scores: Scores[Floats]
    state: str | None = None
    dialogue: dict[DialogueKey, float] = field(default_factory=dict)

    @classmethod
    def of(cls, window: EngineWindow, state: str | None = None) -> Self:
        return cls(window.end_s, window.scores, state, _dialogue_numbers(window.speech))

    @classmethod
    def missing(cls, end_s: float, n_measures: int) -> Self:
        """Returns a window with no values."""
        return cls.of(EngineWindow.missing(end_s, n_measures))


def _dialogue_numbers(speech: Speech) -> dict[DialogueKey, float]:
    numbers: dict[DialogueKey, float] = {}
    for name, is_speaking in speech.speaking.items():
        numbers["speaking", name] = np.count_nonzero(is_speaking) / len(is_speaking)
    for name, condition in speech.conditions.items():
        numbers["condition", name] = CONDITIONS.index(condition)
    for name, prediction in speech.predictions.items():
        numbers["running_r", name] = prediction.r
    for name, r_by_trf in speech.r.items():
        for key, r in r_by_trf.items():
            numbers["r", name, key] = r
    for name, suppression in speech.suppression.items():
        numbers["suppression", name] = suppression.contrast
        numbers["suppression_se", name] = suppression.standard_error
    return numbers


class ScoreLabels:
    """The names of all numbers that a session's `WindowScores` can hold, known from its start.

    `speakers` are the participants with a microphone, and `with_trf` those whose TRFs are fitted.
    """

    def __init__(self, analysis: Analysis, layout: GridLayout, plan: AnalysisPlan) -> None:
        self.measures = plan.measures
        self.speakers = [signal.participant for signal in layout if signal.kind == "spoken"]
        self.states = state_names(self.speakers)
        keys_by_participant = trf_keys(analysis, layout, plan)
        self.with_trf = list(keys_by_participant)

        self.dialogue: list[DialogueKey] = [("speaking", name) for name in self.speakers]
        for name, keys in keys_by_participant.items():
            self.dialogue += [("condition", name), ("running_r", name)]
            self.dialogue += [("r", name, key) for key in keys]
            if "listening" in keys and "speaking" in keys:
                self.dialogue += [("suppression", name), ("suppression_se", name)]

    def labels(self) -> list[str]:
        """Returns a label for each element of `vector`."""
        scores = [f"{measure}{suffix}" for suffix in LABEL_SUFFIXES for measure in self.measures]
        dialogue = [" ".join(key) for key in self.dialogue]
        return [*scores, "state", *dialogue]

    def vector(self, window: WindowScores) -> Floats:
        """Returns all of a window's numbers in one vector, with NaN for what is missing."""
        dialogue = [window.dialogue.get(key, math.nan) for key in self.dialogue]
        return np.concatenate([*window.scores, [self.state_code(window)], dialogue])

    def state_code(self, window: WindowScores) -> float:
        """Returns the index of the window's state in `states`, or NaN if it has none."""
        if window.state is None:
            return math.nan
        return float(self.states.index(window.state))
