"""What a user can choose for a study's analysis. docs/studies.md explains each setting."""

from dataclasses import dataclass
from typing import Literal

RECIPES = ("entrainment", "suppression")
FEATURES = ("envelope", "mel", "pitch", "shimmer")
MAX_PERMUTATIONS = 100_000


@dataclass(frozen=True)
class StudyCleaning:
    """The settings of the cleaning.

    `reference` names channels, or is "average" or "none". If it is empty, the recipe chooses.
    `line_hz` is the mains frequency.
    """

    is_on: bool = True
    reference: tuple[str, ...] = ()
    line_hz: float | None = None


@dataclass(frozen=True)
class StudySettings:
    """The settings of one analysis. What is None or empty takes the recipe's default."""

    recipe: str
    permutations: int | None = None
    seed: int = 0
    cleaning: StudyCleaning = StudyCleaning()
    unit: Literal["dyad", "case"] = "dyad"
    bands: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    tested_bands: tuple[str, ...] = ()
